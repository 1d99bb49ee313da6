"""Kriging at one point from its neighbours. Inputs are stretched by the lengthscales and centred on that point."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcal.gp.process import Covariance
from jaxcal.gp.surface import PredictiveMoments
from jaxcal.gp.trend import Trend
from jaxcal.linalg.dense import add_diagonal, dense_forms
from jaxcal.runtime.arrays import Array, take
from jaxcal.runtime.precision import jitter

_ALC_SEEDS = 6
_LOCAL_FACTORS = 2.0 ** np.arange(-2, 1.6, 0.5)


class Neighbours(eqx.Module):
    """Nearest first."""

    offsets: Float[Array, "k D"]
    y: Float[Array, " k"]
    counts: Float[Array, " k"]


class LocalSolver(eqx.Module):
    covariance: Covariance
    trend: Trend
    ratio: Float[Array, ""]  # of the nugget to the variance
    inflation: Float[Array, ""]  # of variances, so that intervals cover as they should
    neighbors: int = eqx.field(static=True)
    local_scale: bool = eqx.field(static=True)
    local_lengthscale: bool = eqx.field(static=True)

    def numbers(self, candidates: int) -> float:
        """The working memory of one point."""
        return 3.0 * self.neighbors * candidates + 2 * candidates * len(self.covariance.centre)

    def __call__(self, point: Float[Array, " D"], near: Neighbours) -> PredictiveMoments:
        if len(near.y) > self.neighbors:
            near = take(near, self.greedy(near))
        if self.local_lengthscale:
            beliefs, fits = jax.lax.map(lambda factor: self.solve(point, near, factor), jnp.asarray(_LOCAL_FACTORS))
            belief = take(beliefs, jnp.argmax(jnp.nan_to_num(fits, nan=-jnp.inf)))
        else:
            belief = self.solve(point, near, 1.0)[0]
        # If the solve failed, the nearest run stands in, with the spread of the others about it.
        rough = PredictiveMoments(near.y[0], jnp.mean((near.y - near.y[0]) ** 2), self.ratio * self.covariance.variance)
        good = jnp.isfinite(sum(belief))
        return jax.tree.map(lambda fine, coarse: jnp.where(good, fine, coarse), belief, rough)

    def solve(self, point: Array, near: Neighbours, factor: float | Array) -> tuple[PredictiveMoments, jax.Array]:
        """With the lengthscales multiplied by `factor`; also the neighbours' log-likelihood, up to a constant."""
        covariance, terms, size = self.covariance, self.trend.terms, len(near.y)
        ratio, offsets = jnp.maximum(self.ratio, jitter(size)), near.offsets / factor
        level = near.y[0] if self.trend.kind in ("constant", "linear") else self.trend.offset
        basis = self.trend.basis(point[None] + near.offsets * covariance.kernel.lengthscales[None])
        rows = jnp.concatenate([(near.y - level)[None], covariance.correlate(0 * offsets[:1], offsets), basis.T])
        determinant, forms = dense_forms(
            add_diagonal(covariance.correlate(offsets, offsets), ratio / near.counts), rows
        )
        mean, variance, quadratic = level + forms[0, 1], jnp.maximum(1 - forms[1, 1], 0), forms[0, 0]
        if terms:
            # Neighbours may agree in some input, and then say nothing of its slope.
            gram = add_diagonal(forms[2:, 2:], (terms > 1) * 0.1 * jitter(1) * jnp.diagonal(forms[2:, 2:]))
            gap = self.trend.basis(point[None])[0] - forms[1, 2:]
            trend_determinant, extra = dense_forms(gram, jnp.stack([forms[0, 2:], gap]))
            mean, variance, quadratic = mean + extra[0, 1], variance + extra[1, 1], quadratic - extra[0, 0]
            determinant += trend_determinant
        scale = covariance.variance
        if self.local_scale:
            scale = jnp.maximum(quadratic / max(size - terms, 1), 1e-12 * scale)
        fit = -0.5 * (determinant + (size - terms) * jnp.log(scale) + quadratic / scale)
        return PredictiveMoments(mean, self.inflation * scale * variance, self.inflation * scale * ratio), fit

    def greedy(self, near: Neighbours) -> Int[jax.Array, " k"]:
        """laGP's ALC design (Gramacy and Apley 2015): add whichever candidate most reduces the variance at the point.

        It is a pivoted Cholesky factorisation, so each step costs one new column.
        """
        offsets, correlate = jnp.asarray(near.offsets), self.covariance.correlate
        nugget = jnp.maximum(self.ratio, 10 * jitter(self.neighbors)) / near.counts

        def add(state: tuple[jax.Array, ...], step: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
            factor, variance, cross, free = state
            gain = jnp.where(free, cross**2 / (variance + nugget), -1)
            pick = jnp.where(step < _ALC_SEEDS, step, jnp.argmax(gain))
            pivot = jnp.sqrt(variance[pick] + nugget[pick])
            column = (correlate(offsets[pick][None], offsets)[0] - factor[:, pick] @ factor) / pivot
            variance, cross = jnp.maximum(variance - column**2, 0), cross - column * cross[pick] / pivot
            return (factor.at[step].set(column), variance, cross, free.at[pick].set(False)), pick

        size = len(offsets)
        start: tuple[jax.Array, ...] = (
            jnp.zeros((self.neighbors, size)),
            jnp.ones(size),
            correlate(0 * offsets[:1], offsets)[0],
            jnp.ones(size, bool),
        )
        return jax.lax.scan(add, start, jnp.arange(self.neighbors))[1]
