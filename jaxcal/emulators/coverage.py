"""Whether the runs cover the region in which a problem will use their emulator."""

from typing import Any

import numpy as np

from jaxcal.data.field import Field
from jaxcal.data.runs import Runs
from jaxcal.priors.distributions import central_range, is_prior
from jaxcal.runtime.arrays import traced
from jaxcal.runtime.errors import warn

_MARGIN = 0.25  # of the runs' range


def warn_if_outside(runs: Runs, field: Field, priors: dict[str, Any]) -> None:
    if traced(runs, field.x, priors):
        return
    matrix, x = np.asarray(runs.matrix()), np.asarray(field.matrix(runs.x_names))
    ranges = [(x.min(axis=0), x.max(axis=0))]
    ranges += [central_range(p) if is_prior(p) else (p, p) for p in (priors[name] for name in runs.theta_names)]
    lows, highs = (np.concatenate([np.ravel(ends[side]) for ends in ranges]) for side in (0, 1))
    for i, (name, low, high) in enumerate(zip(runs.input_names, matrix.min(axis=0), matrix.max(axis=0))):
        margin = _MARGIN * (high - low) + 1e-9 * abs(high)
        if lows[i] < low - margin or highs[i] > high + margin:
            what, fix = (
                ("The field's", "Add runs there")
                if i < len(runs.x_names)
                else ("The prior of", "Add runs, or narrow it")
            )
            warn(
                f'{what} "{name}" reaches from {lows[i]:.4g} to {highs[i]:.4g}, well outside the runs\' range of '
                f"{low:.4g} to {high:.4g}, where the emulator can only extrapolate. {fix}."
            )
