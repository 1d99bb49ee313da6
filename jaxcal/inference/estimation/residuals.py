"""Whitened residuals as a function of one parameter vector: what the least-squares methods minimise."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.conditional.residuals import simulator_mean, simulator_means_on_host
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Array, Params, backend
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit

MOST_DENSE = 8000  # values whose errors are correlated


class Whitener(eqx.Module):
    """W with W' W the inverse of the errors' covariance. It is a full matrix only if the errors need one."""

    weights: Float[Array, "n d"]  # zero where a value is missing
    matrix: Float[Array, "b b"] | None = None  # over each row's outputs, or over all values

    @classmethod
    def of(cls, errors: Gaussian, y: Float[Array, "n d"]) -> "Whitener":
        seen = ~np.isnan(y)
        variance = np.broadcast_to(errors.variance, y.shape)
        if not errors.latents and errors.noise_cov is None:
            return cls(seen / np.sqrt(variance))
        if not errors.latents and not errors.rows_share_noise and seen.all() and not variance.any():
            cov = np.asarray(errors.noise_cov)
        elif y.size > MOST_DENSE:
            raise InputError(
                f"Correlated errors are limited to {MOST_DENSE:,} values here; got {y.size:,}. Use jc.Laplace()."
            )
        else:
            cov = np.asarray(_dense(errors, seen))
        return cls(seen * 1.0, scipy.linalg.solve_triangular(np.linalg.cholesky(cov), np.eye(len(cov)), lower=True))

    def __call__(self, values: Float[Array, "*batch n d"]) -> Float[Array, "*batch n*d"]:
        batch, weights = values.shape[:-2], self.weights.reshape(*[1] * (values.ndim - 2), *self.weights.shape)
        values = backend(values, self).where(weights > 0, values, 0) * weights
        if self.matrix is not None:
            values = values.reshape(-1, len(self.matrix)) @ self.matrix.T
        return values.reshape(*batch, -1)

    def transposed(self, rows: Float[np.ndarray, "p n*d"]) -> Float[np.ndarray, "p n*d"]:
        """rows @ W."""
        if self.matrix is not None:
            rows = (rows.reshape(-1, len(self.matrix)) @ self.matrix).reshape(rows.shape)
        return np.asarray(rows * self.weights.reshape(1, -1))


_dense = host_jit(lambda errors, seen: errors.dense(seen))


class Residuals(eqx.Module):
    """W (y - f(theta)), followed for a Gaussian prior by `prior_rows` (prior_mean - theta)."""

    problem: Problem
    y: Float[Array, "n d"]
    whitener: Whitener
    prior_mean: Float[Array, " p"]
    prior_rows: Float[Array, "rows p"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    forward: bool = eqx.field(static=True, default=True)  # whether the simulator has forward-mode derivatives

    def params(self, vector: Float[Array, "*batch p"]) -> Params:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)])
        batch = vector.shape[:-1]
        return {
            name: vector[..., a:b].reshape((*batch, *shape)) for (name, shape), a, b in zip(self.shapes, ends, ends[1:])
        }

    def _joined(self, means: Float[Array, "*batch n d"], vector: Float[Array, "*batch p"]) -> Any:
        xp = backend(means, vector, self)
        data = self.whitener(xp.nan_to_num(self.y).reshape(*[1] * (means.ndim - 2), *self.y.shape) - means)
        return xp.concatenate([data, (self.prior_mean - vector) @ self.prior_rows.T], axis=-1)

    def __call__(self, vector: Float[Array, " p"]) -> Float[jax.Array, " N"]:
        return self._joined(simulator_mean(self.problem.likelihood, self.params(vector)), vector)

    @property
    def exact(self) -> bool:
        """Whether JAX gives its Jacobian. A local GP's would be blind to its jumps."""
        return self.problem.simulator.differentiable

    def with_mode(self) -> "Residuals":
        """Reverse mode for simulators that allow no other, such as Diffrax's default."""
        try:
            if self.exact:
                jax.eval_shape(lambda r, v: jax.jvp(r, (v,), (v,)), self, self.prior_mean)
        except (TypeError, NotImplementedError):
            return dataclasses.replace(self, forward=False)
        return self

    def many(self, vectors: Float[np.ndarray, "size p"]) -> Float[np.ndarray, "size N"]:
        means = simulator_means_on_host(self.problem.likelihood, self.params(vectors))
        if means is not None:
            return self._joined(means, vectors)
        return np.stack([_value(self, vector) for vector in vectors])

    def linearised(self, vector: Float[np.ndarray, " p"], sizes: Any = None, ends: Any = None) -> tuple[Any, Any]:
        """The residuals and their Jacobian. Any differences are relative to `sizes`, and stay within `ends`."""
        if self.exact:
            return jax.tree.map(functools.partial(np.asarray, dtype=float), _linearised(self, vector))
        step = np.diag(sizes * (1e-2 if self.problem.simulator.traceable else 1e-5))
        up, down = (np.clip(vector + side * step, *(ends or (None, None))) for side in (1, -1))
        values = self.many(np.vstack([vector, up, down]))
        return values[0], (values[1 : 1 + len(step)] - values[1 + len(step) :]).T / np.diagonal(up - down)


_value = host_jit(lambda residuals, vector: residuals(vector))


@host_jit
def _linearised(residuals: Residuals, vector: Array) -> tuple[jax.Array, jax.Array]:
    derivative = jax.jacfwd if residuals.forward else jax.jacrev
    return derivative(lambda v: (residuals(v),) * 2, has_aux=True)(jnp.asarray(vector))[::-1]
