"""A problem's whitened residuals as a function of one parameter vector: what the least-squares methods minimise."""

import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.estimation.whitening import Whitener
from jaxcal.model.conditional.residuals import simulator_mean, simulator_means_on_host
from jaxcal.model.problem import Problem
from jaxcal.optimizers.levenberg_marquardt import Box, Residuals
from jaxcal.runtime.arrays import Array, Params, backend
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.modules import replaced

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # each parameter's name and shape, in the vector's order

# The step of a central difference, as a share of the parameter's size.
_SMOOTH_STEP = 1e-5  # about the cube root of the rounding error, which balances that against truncation
_JUMPY_STEP = 1e-2  # for a local GP, whose small jumps it must stride over


class FieldResiduals(Residuals):
    """W (y - f(theta)), followed for a Gaussian prior by `prior_rows` (prior_mean - theta)."""

    problem: Problem
    y: Float[Array, "n d"]
    whitener: Whitener
    prior_mean: Float[Array, " p"]
    prior_rows: Float[Array, "rows p"]
    shapes: Shapes = eqx.field(static=True)
    forward: bool = eqx.field(static=True, default=True)  # whether the simulator has forward-mode derivatives

    def params(self, vectors: Float[Array, "*batch p"]) -> Params:
        params = {}
        start = 0
        for name, shape in self.shapes:
            stop = start + math.prod(shape)
            params[name] = vectors[..., start:stop].reshape((*vectors.shape[:-1], *shape))
            start = stop
        return params

    def describe(self, vector: Float[np.ndarray, " p"]) -> str:
        return str({name: value.tolist() for name, value in self.params(vector).items()})

    @property
    def exact(self) -> bool:
        """A local GP has a Jacobian, but one that is blind to its jumps."""
        return self.problem.simulator.differentiable

    @property
    def has_forward_mode(self) -> bool:
        return self.forward

    @property
    def data_length(self) -> float:
        return float(np.linalg.norm(self.whitener(np.nan_to_num(self.y))))

    def with_mode(self) -> "FieldResiduals":
        """In reverse mode, for simulators that allow no other, such as Diffrax's default."""
        if not self.exact:
            return self
        try:
            jax.eval_shape(lambda own, vector: jax.jvp(own, (vector,), (vector,)), self, self.prior_mean)
        except (TypeError, NotImplementedError):
            return replaced(self, forward=False)
        return self

    def __call__(self, vector: Float[Array, " p"]) -> Float[jax.Array, " N"]:
        return jnp.asarray(self._given(simulator_mean(self.problem.likelihood, self.params(vector)), vector))

    def many(self, vectors: Float[np.ndarray, "size p"]) -> Float[np.ndarray, "size N"]:
        means = simulator_means_on_host(self.problem.likelihood, self.params(vectors))
        if means is None:
            return np.stack([_value(self, vector) for vector in vectors])
        return np.asarray(self._given(means, vectors))

    def linearised(
        self, vector: Float[np.ndarray, " p"], sizes: Float[np.ndarray, " p"], box: Box
    ) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N p"]]:
        if self.exact:
            residual, jacobian = _value_and_jacobian(self, vector)
            return np.asarray(residual, dtype=float), np.asarray(jacobian, dtype=float)
        steps = np.diag(sizes * (_JUMPY_STEP if self.problem.simulator.traceable else _SMOOTH_STEP))
        above = np.clip(vector + steps, box.low, box.high)
        below = np.clip(vector - steps, box.low, box.high)
        values = self.many(np.vstack([vector, above, below]))
        at_above, at_below = np.split(values[1:], 2)
        return values[0], (at_above - at_below).T / np.diagonal(above - below)

    def _given(self, means: Float[Array, "*batch n d"], vectors: Float[Array, "*batch p"]) -> Float[Array, "*batch N"]:
        """From the simulator's output at these vectors."""
        xp = backend(means, vectors, self)
        y = xp.nan_to_num(self.y).reshape(*[1] * (means.ndim - 2), *self.y.shape)
        of_prior = (self.prior_mean - vectors) @ self.prior_rows.T
        return xp.concatenate([self.whitener(y - means), of_prior], axis=-1)


@host_jit
def _value(residuals: FieldResiduals, vector: Float[Array, " p"]) -> Float[jax.Array, " N"]:
    return residuals(vector)


@host_jit
def _value_and_jacobian(
    residuals: FieldResiduals, vector: Float[Array, " p"]
) -> tuple[Float[jax.Array, " N"], Float[jax.Array, "N p"]]:
    def twice(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = residuals(at)
        return value, value

    derivative = jax.jacfwd if residuals.forward else jax.jacrev
    jacobian, value = derivative(twice, has_aux=True)(jnp.asarray(vector))
    return value, jacobian
