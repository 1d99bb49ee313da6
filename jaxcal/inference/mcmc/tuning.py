"""Warm-up that the samplers share: BlackJAX's dual averaging for step sizes, and shapes pooled over the chains."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

_FIELDS = ("log_step", "log_step_mean", "tuning_count", "tuning_error", "tuning_anchor")


def fresh_steps(log_step: np.ndarray) -> dict[str, np.ndarray]:
    """The state of dual averaging, which starts again whenever the shape changes."""
    zero = np.zeros_like(log_step)
    return dict(zip(_FIELDS, (log_step, log_step + zero, zero + 1, zero, log_step + np.log(2))))


def tuned_steps(state: dict[str, Any], acceptance: Any, target: Any, adapting: Any) -> dict[str, Any]:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

    old = DualAveragingAdaptationState(*(state[name] for name in _FIELDS))
    new = dual_averaging_adaptation(target, gamma=0.1)[1](old, jnp.nan_to_num(acceptance))
    return {name: jnp.where(adapting, after, before) for name, after, before in zip(_FIELDS, new, old)}


def pooled_steps(state: dict[str, Any]) -> dict[str, np.ndarray]:
    """Every chain gets the median of their averaged step sizes."""
    means = state["log_step_mean"]
    return fresh_steps(np.broadcast_to(np.median(means, axis=0), means.shape).copy())


def within_chain_cov(values: Float[np.ndarray, "chain step dim"], effective: float) -> Float[np.ndarray, "dim dim"]:
    """About each chain's own mean, so that chains far apart do not inflate it; shrunk towards its diagonal."""
    values = np.asarray(values, dtype=float)
    centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[2])
    cov = centred.T @ centred / len(centred)
    weight = effective / (effective + 3 * len(cov))
    return weight * cov + (1 - weight) * np.diag(np.diag(cov))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** power) @ vectors.T


def fisher_metric(positions: np.ndarray, gradients: np.ndarray, dense: bool) -> np.ndarray | None:
    """The geometric mean of the draws' covariance and the inverse of their gradients' (Seyboldt et al., nutpie).

    For a Gaussian it is exact from a few draws, however poorly they have explored. None if the chains did not move.
    """
    size, dimension = positions.shape[0] * positions.shape[1], positions.shape[2]
    # Few draws say little about correlations; many should not be shrunk at all, or narrow ridges are lost.
    effective = size * (size / (5 * dimension)) ** 2 if dense else 0.0
    if not dense:
        spreads = [np.mean(np.var(values, axis=1, dtype=float), axis=0) for values in (positions, gradients)]
        return np.sqrt(spreads[0] / spreads[1]) if np.all(np.array(spreads) > 0) else None
    draws, slopes = within_chain_cov(positions, effective), within_chain_cov(gradients, effective)
    if not (np.all(np.diag(draws) > 0) and np.all(np.diag(slopes) > 0) and np.isfinite(slopes).all()):
        return None
    scale = (np.diag(draws) / np.diag(slopes)) ** 0.25
    outer = np.outer(scale, scale)
    root, inverse_root = _power(slopes * outer, 0.5), _power(slopes * outer, -0.5)
    return inverse_root @ _power(root @ (draws / outer) @ root, 0.5) @ inverse_root * outer
