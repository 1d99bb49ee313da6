"""Cross-validation, for surfaces that have no formula for leaving a site out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcal.gp.design import Design
from jaxcal.gp.surface import PredictiveMoments, Surface

_FOLDS = 10  # each costs a fit, and keeps nine tenths of the sites, so that errors are only a little overstated


class HeldOut(NamedTuple):
    """Predictions of sites that were made without their runs."""

    moments: PredictiveMoments
    method: str  # as `Validation.method` names it


def cross_validate(
    fit: Callable[[Design, np.random.Generator], Surface], design: Design, sites: Int[np.ndarray, " s"]
) -> HeldOut:
    """Predict these sites, each from a fit without its fold.

    The whole fit is repeated. What a model estimates may be the predictor itself, such as a regression's coefficients,
    and to keep that would be to score the runs that it had learnt from.
    """
    rng = np.random.default_rng(0)  # an emulator validates alike each time
    folds = min(_FOLDS, design.size)
    fold_of_site = rng.permutation(design.size) % folds
    moments = np.empty((len(PredictiveMoments._fields), len(sites)))
    for fold in np.unique(fold_of_site[sites]):
        surface = fit(design.rows(np.flatnonzero(fold_of_site != fold)), rng)
        wanted = fold_of_site[sites] == fold
        moments[:, wanted] = surface.predict(np.asarray(design.points[sites[wanted]]))
    return HeldOut(PredictiveMoments(*moments), f"{folds}-fold cross-validation")
