"""A Gaussian process conditioned on its runs, which are factored once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.design import Design
from jaxcal.emulators.marginal import scatter_log_density
from jaxcal.emulators.surface import Belief, Surface, with_theta
from jaxcal.linalg.dense import LOG_2PI, add_diagonal, inverse_root
from jaxcal.linalg.factored import Factored
from jaxcal.linalg.lapack import cholesky, solve_lower
from jaxcal.parameters.process import Covariance
from jaxcal.parameters.trend import Trend
from jaxcal.runtime.arrays import Array, take, to_host
from jaxcal.runtime.compile import host_jit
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
    shortcut: Float[Array, "m m"] | None  # L^-T: see `with_shortcut`

    def __init__(self, covariance: Covariance, noise: Array, trend: Trend, design: Design) -> None:
        self.covariance, self.trend, self.points, self.noise = covariance, trend, design.points, noise
        lower = cholesky(add_diagonal(covariance(design.points, design.points), noise / design.counts))
        self.factor, self.shortcut = Factored(lower), None
        whitened = solve_lower(lower, jnp.column_stack([design.means - trend.offset, trend.basis(design.points)]))
        y, basis = whitened[:, 0], whitened[:, 1:]
        self.trend_root = inverse_root(basis.T @ basis)[1] if trend.terms else jnp.zeros((0, 0))
        self.trend_span = basis @ self.trend_root
        self.coefficients = self.trend_root @ (y @ self.trend_span)
        self.weights = solve_lower(lower, y - basis @ self.coefficients, transpose=True)

    @property
    def footprint(self) -> float:
        return 4.0 * self.points.shape[-2]

    def with_shortcut(self) -> "Kriging":
        """For a few points and many runs, one product with L^-T beats substitution. K^-1 itself would lose digits."""
        if not (
            512 <= len(self.points) <= 3000 and is_64_bit() and np.min(self.noise) > 1e-6 * self.covariance.variance
        ):
            return self
        return eqx.tree_at(lambda k: k.shortcut, self, to_host(_shortcut(self)), is_leaf=lambda leaf: leaf is None)

    def _mean(self, basis: Array, cross: Array) -> Any:
        return self.trend.offset + basis @ self.coefficients + cross @ self.weights

    def parts(self, points: Float[Array, "n D"], cross: Float[Array, "n m"]) -> tuple[Any, Any, Any]:
        """The mean, and W and G such that the covariance is the prior's - W W' + G G'."""
        basis = self.trend.basis(points)
        whitened = self.factor.whiten(cross) if self.shortcut is None or len(points) > _FEW else cross @ self.shortcut
        return self._mean(basis, cross), whitened, basis @ self.trend_root - whitened @ self.trend_span

    def parts_at(self, x: Array, theta: Array) -> tuple[Any, Any, Any]:
        return self.parts(with_theta(x, theta), self.covariance.at_theta(x, theta, self.points))

    def _belief(self, mean: Array, cov: Array) -> Belief:
        return Belief(mean, cov, jnp.broadcast_to(jnp.mean(self.noise), mean.shape))

    def _marginals(self, mean: Array, whitened: Array, gap: Array) -> Belief:
        unexplained = jnp.maximum(self.covariance.variance - jnp.sum(whitened**2, axis=1), 0)
        return self._belief(mean, unexplained + jnp.sum(gap**2, axis=1))

    def pointwise(self, points: Float[Array, "n D"]) -> Belief:
        return self._marginals(*self.parts(points, self.covariance(points, self.points)))

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> Belief:
        mean, whitened, gap = self.parts_at(x, theta)
        if not joint:
            return self._marginals(mean, whitened, gap)
        return self._belief(mean, self.covariance.given_theta(x, x, theta) - whitened @ whitened.T + gap @ gap.T)

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        (_, left, left_gap), (_, right, right_gap) = self.parts_at(a, theta), self.parts_at(b, theta)
        return self.covariance.given_theta(a, b, theta) - left @ right.T + left_gap @ right_gap.T

    def precision_root(self) -> Float[jax.Array, "m m"]:
        """R, with R R' the precision of the runs once the trend is integrated out."""
        inverse = self.factor.whiten(jnp.eye(len(self.points)))
        return inverse - inverse @ self.trend_span @ self.trend_span.T

    def log_likelihood(self, design: Design) -> float:
        residual = design.means - self.trend.offset - self.trend.basis(design.points) @ self.coefficients
        determinant = 2 * sum(np.log(np.diagonal(block)).sum() for block in self.factor.diagonal)
        sites = -0.5 * (residual @ self.weights + determinant + design.size * LOG_2PI)
        return float(sites + scatter_log_density(design, self.noise))

    def leave_one_out(self, design: Design, sites: np.ndarray) -> Belief:
        return take(to_host(_leave_one_out(self, design)), sites)


@host_jit
def _shortcut(kriging: Kriging) -> Float[jax.Array, "m m"]:
    return kriging.factor.whiten(jnp.eye(len(kriging.points)))


@host_jit
def _leave_one_out(kriging: Kriging, design: Design) -> Belief:
    """Dubrule's (1983) formulas, with the trend estimated afresh each time."""
    precision = jnp.sum(kriging.precision_root() ** 2, axis=1)
    variance = jnp.maximum(1 / precision - kriging.noise / design.counts, 0)
    return Belief(design.means - kriging.weights / precision, variance, jnp.broadcast_to(kriging.noise, variance.shape))
