"""Hutchings's (2022) recipe for a functional bias: at each theta, an SVD of the residuals and a GP on each weight."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.gp.kernels.stationary import SquaredExponential
from jaxcal.linalg.dense import add_diagonal, dense_forms
from jaxcal.linalg.gaussian import Gaussian, Latent
from jaxcal.linalg.lapack import cholesky, eigh, solve_lower
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.checks import check_fraction
from jaxcal.runtime.errors import InputError

_FIT_STEPS = 60


class ResidualSVD(eqx.Module):
    """A point estimate of a functional discrepancy, on the components that hold `explained` of the residuals' variance.

    It fits the bias to the residuals and then scores those same residuals, so it uses the data twice. It serves
    `optimize` and `grid`; for honest uncertainty use `Discrepancy`.
    """

    explained: float = eqx.field(static=True)

    def __init__(self, explained: float = 0.95) -> None:
        self.explained = check_fraction("explained", explained)

    def check(self, field: Field) -> None:
        ragged = field.support is not None and field.support.ndim == 2
        if field.table.shape[1] < 2 or field.rows < 3 or ragged or (not traced(field.y) and np.isnan(field.y).any()):
            raise InputError(
                "ResidualSVD needs three or more complete curves on one support. Use jc.Discrepancy() instead."
            )

    def fit(self, field: Field, mean: Float[Array, "n d"], at: Inputs) -> tuple[Float[jax.Array, "v d"], Latent]:
        """The bias at the rows of `at`, and its uncertainty there, with each row a site."""
        residual, n = field.table - mean, field.rows
        values, vectors = eigh(residual @ residual.T)
        size = min(residual.shape)
        values, weights = values[::-1][:size], np.sqrt(n) * vectors[:, ::-1][:, :size].T
        needed = jnp.cumsum(values) - values < self.explained * jnp.sum(values)
        basis = residual.T @ weights.T / n * needed[None]
        x = jnp.asarray(field.matrix())
        low, span = x.min(axis=0, keepdims=True), jnp.ptp(x, axis=0, keepdims=True)
        x, new = ((points - low) / jnp.where(span > 0, span, 1) for points in (x, at.matrix(field.x_names)))
        means, variances = jax.vmap(lambda weight: _smooth(x, weight, new))(weights)
        return means.T @ basis.T, Latent(variances, basis[None])

    def gaussian(self, unbiased: Gaussian, field: Field, estimate_noise: bool) -> Gaussian:
        bias, latent = self.fit(field, unbiased.mean, field)
        # The recipe scores each experiment by itself.
        latents = [Latent(unbiased.at_rows(part.variances, 1), part.basis) for part in unbiased.latents]
        noise = jnp.mean((field.table - unbiased.mean - bias) ** 2) if estimate_noise else 0.0
        return dataclasses.replace(
            unbiased,
            mean=unbiased.mean + bias,
            variance=unbiased.variance + noise,
            latents=(*latents, latent),
            site=None,
        )


def _smooth(x: Float[Array, "n q"], y: Float[Array, " n"], new: Float[Array, "v q"]) -> tuple[jax.Array, jax.Array]:
    """A separable GP whose lengthscales and nugget are fitted by Adam, with its variance profiled out."""
    import optax

    start = np.append(np.full(x.shape[1], np.log(0.5)), np.log(0.1))

    def correlation(logs: Array, a: Array) -> jax.Array:
        return SquaredExponential.correlate(a / jnp.exp(logs[None, :-1]), x / jnp.exp(logs[None, :-1]))

    def matrix(logs: Array) -> jax.Array:
        return add_diagonal(correlation(logs, x), 1e-5 + jnp.exp(logs[-1]))

    def loss(logs: Array) -> jax.Array:
        determinant, forms = dense_forms(matrix(logs), y[None])
        return determinant + len(y) * jnp.log(forms[0, 0]) + jnp.sum((logs - start) ** 2) / 4

    adam = optax.adam(optax.cosine_decay_schedule(0.4, _FIT_STEPS))

    def step(_: Any, carry: Any) -> Any:
        change, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + change, state

    logs = jax.lax.fori_loop(0, _FIT_STEPS, step, (jnp.asarray(start), adam.init(jnp.asarray(start))))[0]
    whitened = solve_lower(cholesky(matrix(logs)), jnp.column_stack([y, correlation(logs, new).T]))
    own, cross = whitened[:, 0], whitened[:, 1:]
    return own @ cross, jnp.mean(own**2) * jnp.maximum(1 - jnp.sum(cross**2, axis=0), 0)
