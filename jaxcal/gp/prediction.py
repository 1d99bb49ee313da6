"""Predictions with their uncertainty, and how well they did against known outputs."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxcal.runtime.arrays import Array, backend, spread
from jaxcal.runtime.checks import check_fraction


class Prediction(eqx.Module):
    """`variance` is that of the predicted quantity; `noise_variance` is what one simulator run would add to it."""

    mean: Float[Array, "n *d"]
    variance: Float[Array, "n *d"]
    noise_variance: Float[Array, "n *d"]
    support: Array | None = None
    # The means and variances of the Gaussians that a posterior averages over.
    mixture: tuple[Float[Array, "draws n *d"], Float[Array, "draws n *d"]] | None = None

    @property
    def sd(self) -> Float[Array, "n *d"]:
        return backend(self.variance).sqrt(self.variance)

    def interval(self, level: float = 0.95, *, noise: bool = True) -> tuple[Array, Array]:
        """The lower and upper ends of a central interval: for one new run, or without `noise` for the mean surface."""
        tail = (1 - check_fraction("level", level)) / 2
        if self.mixture is not None:
            means, variances = self.mixture[0], self.mixture[1] + noise * self.noise_variance
            return _mixture_quantile(means, variances, tail), _mixture_quantile(means, variances, 1 - tail)
        reach = -ndtri(tail) * backend(self.variance).sqrt(self.variance + noise * self.noise_variance)
        return self.mean - reach, self.mean + reach

    def __repr__(self) -> str:
        return f"Prediction(shape {self.mean.shape}; .mean, .variance, .noise_variance, .interval(0.95))"


def _mixture_quantile(means: Any, variances: Any, level: float) -> np.ndarray:
    """Newton's method, kept inside a bracket."""
    sds = np.sqrt(variances)
    own = means + ndtri(level) * sds
    guess = np.quantile(own, level, axis=0)
    if not np.any(sds > 0):
        return guess
    low, high, scale = own.min(axis=0), own.max(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    sds = np.maximum(sds, 1e-9 * scale[None] + 1e-150)
    for _ in range(40):
        z = np.clip((guess[None] - means) / sds, -30, 30)
        excess, slope = ndtr(z).mean(axis=0) - level, (np.exp(-z * z / 2) / sds).mean(axis=0) / np.sqrt(2 * np.pi)
        if not np.any((np.abs(excess) > 1e-7) & (high - low > 1e-6 * scale)):
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        step = guess - excess / np.maximum(slope, 1e-300)
        guess = np.where((step >= low) & (step <= high), step, (low + high) / 2)
    return guess


class Validation(eqx.Module):
    """Predictions for runs that the emulator did not use, beside their `actual` outputs."""

    actual: Float[Array, "m *d"]
    prediction: Prediction
    method: str = eqx.field(static=True)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.actual - self.prediction.mean) ** 2)))

    @property
    def relative_rmse(self) -> float:
        """RMSE over the sd of the outputs: their mean over named outputs, or pooled along a curve."""
        squares, sds = np.mean((self.actual - self.prediction.mean) ** 2, axis=0), spread(self.actual, 0.0, axis=0)
        if self.prediction.support is not None:
            squares, sds = np.mean(squares), np.sqrt(np.mean(sds**2))
        return float(np.mean(np.sqrt(squares) / np.where(sds > 0, sds, np.inf)))

    @property
    def residuals(self) -> Float[np.ndarray, "m *d"]:
        """In predictive sds."""
        variance = self.prediction.variance + self.prediction.noise_variance
        return np.asarray(self.actual - self.prediction.mean) / np.sqrt(np.maximum(variance, 1e-300))

    @property
    def coverage(self) -> float:
        """The share of outputs inside their 95% intervals."""
        return float(np.mean(np.abs(self.residuals) <= ndtri(0.975)))

    def __repr__(self) -> str:
        return (
            f"Validation({self.method}, {len(self.actual)} runs: RMSE {self.rmse:.4g}, "
            f"which is {self.relative_rmse:.1%} "
            f"of the outputs' sd; 95% intervals cover {self.coverage:.1%})"
        )
