"""Subset simulation (Au and Beck 2001): points spread over a region of the prior, however small it is.

The threshold is lowered in stages, and each time the survivors are spread out again by Metropolis steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.priors.base import Priors
from jaxcal.runtime.arrays import take
from jaxcal.runtime.errors import InputError

Implausibility = Callable[[np.ndarray], np.ndarray]  # of a batch of positions

_SURVIVING = 0.25  # at each level: fewer would leave too few distinct points to spread from
_SMALLEST = 1e-30  # a region with less of the prior counts as empty
_STALLED = 1e-4  # a level that falls by less than this share of what is left to the cut-off has found its floor

# The Metropolis steps.
_REACH_LOG_SD = 0.7  # a spread of step sizes suits a region whose parts differ in width
_ACCEPTANCE = 0.35  # between the optimal rates in one dimension and in many
_TUNING_GAIN = 2  # the change in log reach for each unit by which the rate misses that
_LEAST_MOVES = 3  # accepted for each point, and one more for each dimension, after which copies have parted
_UNMOVED_SHARE = 0.005  # of points that may still be copies
_MOST_STEPS = 30  # and this many for each dimension: about three times what that takes at the tuned rate
_MOST_STEPS_PER_DIMENSION = 10


class Region(NamedTuple):
    """If `fraction` is zero, the positions are the least implausible that were found."""

    positions: Float[np.ndarray, "size dim"]
    fraction: float  # of the prior


class _Points(NamedTuple):
    positions: Float[np.ndarray, "size dim"]
    implausibility: Float[np.ndarray, " size"]


def explore(
    priors: Priors, implausibility: Implausibility, cutoff: float, size: int, rng: np.random.Generator
) -> Region:
    """`size` draws from the prior, restricted to where the implausibility is at most `cutoff`."""
    positions = priors.draw(rng, size)
    points = _Points(positions, implausibility(positions))
    fraction = 1.0
    level = np.inf
    while level > cutoff:
        finite = points.implausibility[np.isfinite(points.implausibility)]
        if not len(finite):
            raise InputError(f"The simulator gives NaN at all {size} draws from the prior. Check it, and the priors.")
        before = level
        level = max(cutoff, float(np.quantile(finite, _SURVIVING)))
        stalled = before - level < _STALLED * (level - cutoff)
        if level > cutoff and (stalled or fraction < _SMALLEST):
            return Region(points.positions, 0.0)
        inside = np.flatnonzero(points.implausibility <= level)
        fraction *= len(inside) / size
        if len(inside) < size:
            copies = take(points, np.resize(rng.permutation(inside), size))
            points = _spread(priors, implausibility, copies, level, rng)
    return Region(points.positions, fraction)


def _spread(
    priors: Priors, implausibility: Implausibility, points: _Points, level: float, rng: np.random.Generator
) -> _Points:
    """Steps are along the differences between the starting points, which follow a thin or broken region."""
    guides = points.positions
    size, dimension = guides.shape
    reach = 1.0 / np.sqrt(dimension)
    log_prior = priors.log_prior(guides)
    moves = np.zeros(size)
    for _ in range(_MOST_STEPS + _MOST_STEPS_PER_DIMENSION * dimension):
        differences = guides[rng.integers(size, size=size)] - guides[rng.integers(size, size=size)]
        proposal = points.positions + reach * np.exp(_REACH_LOG_SD * rng.standard_normal((size, 1))) * differences
        new_log_prior = priors.log_prior(proposal)
        new_implausibility = implausibility(proposal)
        accept = (new_implausibility <= level) & (rng.standard_exponential(size) > log_prior - new_log_prior)
        points = _Points(
            np.where(accept[:, None], proposal, points.positions),
            np.where(accept, new_implausibility, points.implausibility),
        )
        log_prior = np.where(accept, new_log_prior, log_prior)
        moves += accept
        reach *= np.exp(_TUNING_GAIN * (accept.mean() - _ACCEPTANCE))
        if moves.mean() > _LEAST_MOVES + dimension and np.mean(moves == 0) < _UNMOVED_SHARE:
            break
    return points
