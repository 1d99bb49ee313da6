"""A Gaussian process conditioned on its runs, which are factored once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.gp.marginal import scatter_log_density
from jaxcal.gp.process import Covariance
from jaxcal.gp.surface import CoefficientMoments, PredictiveMoments, Surface, with_theta
from jaxcal.gp.trend import Trend
from jaxcal.linalg.dense import LOG_2PI, add_diagonal, inverse_root
from jaxcal.linalg.factored import Factored
from jaxcal.linalg.inverted import Inverted
from jaxcal.linalg.lapack import cholesky, solve_lower
from jaxcal.runtime.arrays import Array, take, to_host
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.precision import is_64_bit

_FEW = 8


class Kriging(Surface):
    covariance: Covariance
    trend: Trend
    points: Float[Array, "m D"]
    noise: Float[Array, ""] | Float[Array, " m"]  # the variance of one run
    factor: Factored
    weights: Float[Array, " m"]  # K^-1 (y - H b)
    coefficients: Float[Array, " p"]  # b
    trend_root: Float[Array, "p p"]  # R, with R R' the covariance of b
    trend_span: Float[Array, "m p"]  # L^-1 H R, which is orthonormal
    trend_weights: Float[Array, "m p"]  # K^-1 H R
    shortcut: Inverted | None

    def __init__(self, covariance: Covariance, noise: Array, trend: Trend, design: Design) -> None:
        self.covariance, self.trend, self.points, self.noise = covariance, trend, design.points, noise
        lower = cholesky(add_diagonal(covariance(design.points, design.points), noise / design.counts))
        self.factor, self.shortcut = Factored(lower), None
        whitened = solve_lower(lower, jnp.column_stack([design.means - trend.offset, trend.basis(design.points)]))
        y, basis = whitened[:, 0], whitened[:, 1:]
        self.trend_root = inverse_root(basis.T @ basis)[1] if trend.terms else jnp.zeros((0, 0))
        self.trend_span = basis @ self.trend_root
        self.coefficients = self.trend_root @ (y @ self.trend_span)
        solved = solve_lower(lower, jnp.column_stack([y - basis @ self.coefficients, self.trend_span]), transpose=True)
        self.weights, self.trend_weights = solved[:, 0], solved[:, 1:]

    @property
    def footprint(self) -> float:
        return 4.0 * self.points.shape[-2]

    def with_shortcut(self, design: Design) -> "Kriging":
        """Faster at a few points at a time, if it has many runs and is well enough conditioned."""
        if not (512 <= design.size <= 3000 and is_64_bit() and np.min(self.noise) > 1e-6 * self.covariance.variance):
            return self
        shortcut = to_host(_inverted(self, design))
        return eqx.tree_at(lambda k: k.shortcut, self, shortcut, is_leaf=lambda leaf: leaf is None)

    def parts(self, points: Float[Array, "n D"], cross: Float[Array, "n m"]) -> tuple[Any, Any, Any]:
        """The mean, and C and G such that the covariance is the prior's - C K^-1 C' + G G'."""
        basis = self.trend.basis(points)
        mean = self.trend.offset + basis @ self.coefficients + cross @ self.weights
        return mean, cross, basis @ self.trend_root - cross @ self.trend_weights

    def parts_at(self, x: Array, theta: Array) -> tuple[Any, Any, Any]:
        return self.parts(with_theta(x, theta), self.covariance.at_theta(x, theta, self.points))

    def _belief(self, mean: Array, cov: Array) -> PredictiveMoments:
        return PredictiveMoments(mean, cov, jnp.broadcast_to(jnp.mean(self.noise), mean.shape))

    def _marginals(self, mean: Array, cross: Array, gap: Array) -> PredictiveMoments:
        unexplained = jnp.maximum(self.covariance.variance - jnp.sum(self.factor.whiten(cross) ** 2, axis=1), 0)
        return self._belief(mean, unexplained + jnp.sum(gap**2, axis=1))

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        return self._marginals(*self.parts(points, self.covariance(points, self.points)))

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> PredictiveMoments:
        mean, cross, gap = self.parts_at(x, theta)
        if not joint:
            return self._marginals(mean, cross, gap)
        if self.shortcut is not None and len(x) <= _FEW:
            explained = self.shortcut.forms(cross)
        else:
            explained = (whitened := self.factor.whiten(cross)) @ whitened.T
        return self._belief(mean, self.covariance.given_theta(x, x, theta) - explained + gap @ gap.T)

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        (_, left, left_gap), (_, right, right_gap) = self.parts_at(a, theta), self.parts_at(b, theta)
        explained = self.factor.whiten(left) @ self.factor.whiten(right).T
        return self.covariance.given_theta(a, b, theta) - explained + left_gap @ right_gap.T

    @property
    def global_trend(self) -> Trend:
        return self.trend

    def coefficient_moments(self, x: Float[Array, "n q"], theta: Float[Array, " p"]) -> CoefficientMoments:
        gap = self.parts_at(x, theta)[2]
        return CoefficientMoments(self.coefficients, self.trend_root @ self.trend_root.T, self.trend_root @ gap.T)

    def precision_root(self) -> Float[jax.Array, "m m"]:
        """R, with R R' the precision of the runs once the trend is integrated out."""
        inverse = self.factor.whiten(jnp.eye(len(self.points)))
        return inverse - self.trend_weights @ self.trend_span.T

    def log_likelihood(self, design: Design) -> float:
        residual = design.means - self.trend.offset - self.trend.basis(design.points) @ self.coefficients
        determinant = 2 * sum(np.log(np.diagonal(block)).sum() for block in self.factor.diagonal)
        sites = -0.5 * (residual @ self.weights + determinant + design.size * LOG_2PI)
        return float(sites + scatter_log_density(design, self.noise))

    def leave_one_out(self, design: Design, sites: np.ndarray) -> PredictiveMoments:
        return take(to_host(_leave_one_out(self, design)), sites)


@host_jit
def _inverted(kriging: Kriging, design: Design) -> Inverted:
    return Inverted(add_diagonal(kriging.covariance(design.points, design.points), kriging.noise / design.counts))


@host_jit
def _leave_one_out(kriging: Kriging, design: Design) -> PredictiveMoments:
    """Dubrule's (1983) formulas, with the trend estimated afresh each time."""
    precision = jnp.sum(kriging.precision_root() ** 2, axis=1)
    variance = jnp.maximum(1 / precision - kriging.noise / design.counts, 0)
    return PredictiveMoments(
        design.means - kriging.weights / precision, variance, jnp.broadcast_to(kriging.noise, variance.shape)
    )
