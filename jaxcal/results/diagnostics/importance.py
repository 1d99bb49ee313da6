"""Pareto-smoothed importance weights (Vehtari et al. 2024), by BlackJAX."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.runtime.arrays import Array
from jaxcal.runtime.jit.compile import host_jit

PARETO_LIMIT = 0.7  # above this shape, Vehtari et al. find that no practical number of draws is enough

_LOWEST_LOG_RATIO = -1e30  # in place of minus infinity, and finite in 32 bits too
_EQUAL_LOG_RATIOS = 1e-6  # within this range the weights are equal but for rounding, and have no tail to fit


class SmoothedWeights(NamedTuple):
    weights: Float[np.ndarray, " n"]  # they sum to one
    pareto_k: float  # the shape of their tail; they are unreliable above `PARETO_LIMIT`


def smoothed_weights(log_ratios: Float[np.ndarray, " n"]) -> SmoothedWeights:
    """From the logs of target over proposal, up to a constant. If no tail can be fitted, they are left unsmoothed."""
    shifted = np.maximum(log_ratios - log_ratios.max(), _LOWEST_LOG_RATIO)
    smoothed, pareto_k = _pareto_smoothed(shifted)
    log_weights = np.asarray(smoothed, dtype=float) if np.isfinite(pareto_k) else shifted
    weights = np.exp(log_weights)
    has_tail = np.ptp(shifted) > _EQUAL_LOG_RATIOS
    return SmoothedWeights(weights / weights.sum(), float(pareto_k) if has_tail else 0.0)


@host_jit
def _pareto_smoothed(log_ratios: Float[Array, " n"]) -> tuple[Float[jax.Array, " n"], Float[jax.Array, ""]]:
    from blackjax.diagnostics import psis_weights

    return psis_weights(log_ratios)


def resampled(
    weights: Float[np.ndarray, " n"], rng: np.random.Generator, size: int | None = None
) -> Int[np.ndarray, " draws"]:
    """Indices by systematic resampling, in order: `size` of them, or as many as there are weights."""
    size = size or len(weights)
    marks = (rng.random() + np.arange(size)) / size
    indices = np.searchsorted(np.cumsum(weights), marks)
    return np.minimum(indices, len(weights) - 1)  # rounding may leave the weights' sum under the last mark
