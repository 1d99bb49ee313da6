"""The shapes that a discrepancy can take across the outputs of one experiment."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import require_finite
from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.runtime.arrays import Array, Opaque, backend, floats
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import InputError

DEFAULT_TERMS = 12
_MARGIN = 0.25  # the cosines span this much more than the support at each end, so that no slope is forced to zero


def basis_setting(basis: Any) -> tuple[Any, Any]:
    """The static part (a count or a function) and the array part of `Discrepancy(basis=)`."""
    if basis is None or isinstance(basis, Opaque):
        return basis, None
    if callable(basis):
        return Opaque(basis), None
    if np.ndim(basis) == 0:
        return check_int("Discrepancy basis", basis), None
    matrix = floats("Discrepancy basis", basis)
    require_finite("Discrepancy basis", matrix)
    return None, matrix.reshape(len(matrix), -1)


class OutputBasis(eqx.Module):
    """The user's matrix or function; else cosines along a curve, or the identity for separate outputs."""

    matrix: Float[Array, "d k"] | None
    ends: Float[Array, " 2"] | None
    rule: int | Opaque | None = eqx.field(static=True)

    def __init__(self, rule: Any, matrix: Any, field: Field, separate: bool) -> None:
        d = field.table.shape[1]
        if matrix is not None and (len(matrix) != d or (field.support is not None and field.support.ndim == 2)):
            raise InputError(
                f"Discrepancy basis has shape {matrix.shape}, "
                f"but needs a row for each of {d} outputs that all experiments "
                "share. If their supports differ, give a function of the support."
            )
        self.matrix = np.eye(d) if matrix is None and rule is None and separate else matrix
        support = np.arange(d, dtype=float) if field.support is None else field.support
        self.ends, self.rule = backend(support).stack([support.min(), support.max()]), rule or DEFAULT_TERMS
        if isinstance(rule, Opaque) and (shape := jnp.shape(rule.value(support.reshape(-1, d)[0])))[:-1] != (d,):
            raise InputError(
                f"Discrepancy basis must map {d} support points to a ({d}, terms) matrix; got shape {shape}."
            )

    def require_defined(self, at: Inputs, field: Field) -> None:
        if self.matrix is not None and at.support is not None and not np.array_equal(at.support, field.support):  # type: ignore[arg-type]
            raise InputError(
                "The discrepancy's basis is a matrix on the field's support. For others, give it as a function."
            )

    def __call__(self, at: Inputs, width: int) -> Float[Array, "#n d k"]:
        if self.matrix is not None:
            return self.matrix[None]
        support = jnp.arange(float(width)) if at.support is None else jnp.asarray(at.support)
        support = support.reshape(-1, support.shape[-1])
        if isinstance(self.rule, Opaque):
            return jnp.asarray(self.rule.value(support.ravel())).reshape(*support.shape, -1)
        return self._cosines(support)

    def _cosines(self, support: Float[Array, "n d"]) -> Float[Array, "n d k"]:
        """Weighted as a Matern 3/2 process with a lengthscale of 3 / k of the support, and unit variance."""
        assert isinstance(self.rule, int) and self.ends is not None
        span = jnp.where(self.ends[1] > self.ends[0], self.ends[1] - self.ends[0], 1)
        frequency = np.pi * np.arange(self.rule) / (1 + 2 * _MARGIN)
        power = np.where(frequency > 0, 2, 1) / (1 + (3 / self.rule * frequency) ** 2 / 3) ** 2
        place = (support - self.ends[0]) / span + _MARGIN
        waves = np.sqrt(power)[None, None] * jnp.cos(place[:, :, None] * frequency[None, None])
        return waves / jnp.linalg.norm(waves, axis=2, keepdims=True)
