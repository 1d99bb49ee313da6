"""Pareto-smoothed importance weights (Vehtari et al. 2024), by BlackJAX."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.runtime.jit.compile import host_jit

PARETO_LIMIT = 0.7


@host_jit
def _psis(log_ratios: Any) -> Any:
    from blackjax.diagnostics import psis_weights

    return psis_weights(log_ratios)


def smoothed_weights(log_ratios: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], float]:
    """Weights that sum to one, and the shape k of their tail; they are unreliable above `PARETO_LIMIT`."""
    shifted = np.maximum(log_ratios - log_ratios.max(), -1e30)
    log_weights, shape = _psis(shifted)
    weights = np.exp(np.asarray(log_weights, dtype=float) if np.isfinite(shape) else shifted)
    return weights / weights.sum(), float(shape) if np.ptp(shifted) > 1e-6 else 0.0


def resampled(weights: Float[np.ndarray, " n"], rng: np.random.Generator, size: int | None = None) -> np.ndarray:
    """Indices by systematic resampling, in order."""
    marks = (rng.random() + np.arange(size or len(weights))) / (size or len(weights))
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)
