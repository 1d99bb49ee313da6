"""The mean of a Gaussian process: a known level, or a basis whose coefficients have a flat prior."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.runtime.arrays import Array, Opaque, backend, traced
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.errors import InputError

Mean: TypeAlias = str | float | Opaque
MeanLike: TypeAlias = str | float | Callable[[Array], ArrayLike]  # as the user may give it


def mean_setting(mean: Any) -> Mean:
    if isinstance(mean, Opaque):
        return mean
    if callable(mean):
        return Opaque(mean)
    if isinstance(mean, numbers.Real) and np.isfinite(float(mean)):
        return float(mean)
    return check_choice("mean, if not a number or a basis function,", mean, ("zero", "constant", "linear"))


class Trend(eqx.Module):
    """offset + basis(points) @ coefficients, with the basis made orthonormal on the data for conditioning."""

    offset: Float[Array, ""]
    centre: Float[Array, " D"]
    rotation: Float[Array, "raw p"]
    # Added to a log-likelihood, it makes the flat prior that of the coefficients in the user's units.
    log_volume: Float[Array, ""]
    kind: str | Opaque = eqx.field(static=True)

    def __init__(self, mean: Mean, points: Float[Array, "m D"], level: Any = 0.0) -> None:
        """`level` is near the data's mean. It changes nothing but rounding, as the constant term absorbs it."""
        self.kind = "zero" if isinstance(mean, float) else mean
        offset = mean if isinstance(mean, float) else level if mean in ("constant", "linear") else 0.0
        self.offset = backend(offset).asarray(offset, dtype=float)
        self.centre = points.mean(axis=0)
        raw = self._raw(points)
        if raw.ndim != 2 or len(raw) != len(points):
            raise InputError(
                f"A basis function takes the (n, {points.shape[1]}) matrix of inputs and returns an (n, terms) matrix; "
                f"for n = {len(points)} it returned shape {raw.shape}."
            )
        if isinstance(mean, Opaque) and not traced(raw) and not np.isfinite(raw).all():
            raise InputError("The mean's basis function is not finite at every input. Correct it.")
        keep = (
            list(range(raw.shape[1]))
            if traced(raw)
            else _independent(np.asarray(raw), np.abs(points).max(axis=0), mean)
        )
        xp = backend(raw)
        upper = xp.linalg.qr(raw[:, keep] / np.sqrt(len(raw)), mode="r") if keep else np.zeros((0, 0))
        upper = upper * xp.sign(xp.diagonal(upper))[:, None]
        self.rotation = np.eye(raw.shape[1])[:, keep] @ xp.linalg.inv(upper)
        self.log_volume = xp.asarray(-xp.sum(xp.log(xp.diagonal(upper))))

    @property
    def terms(self) -> int:
        return self.rotation.shape[1]

    def _raw(self, points: Float[Array, "n D"]) -> Float[Array, "n raw"]:
        if isinstance(self.kind, Opaque):
            return jnp.asarray(self.kind.value(points))
        xp = backend(points, self.centre)
        ones = xp.ones((len(points), int(self.kind != "zero")))
        return xp.concatenate([ones, points - self.centre[None]], axis=1) if self.kind == "linear" else ones

    def basis(self, points: Float[Array, "n D"]) -> Float[Array, "n p"]:
        return self._raw(points) @ self.rotation

    def in_user_units(self, coefficients: Float[Array, " p"]) -> Float[Array, " raw"]:
        """The intercept and slopes, or the coefficients of the user's basis."""
        raw = jnp.asarray(self.rotation @ coefficients)
        if self.kind in ("constant", "linear"):
            return raw.at[0].add(self.offset - (raw[1:] @ self.centre if self.kind == "linear" else 0))
        return raw


def _independent(raw: np.ndarray, sizes: Any, mean: Mean) -> list[int]:
    """The terms that add something to those before them: a constant or repeated input has no slope of its own."""
    keep: list[int] = []
    for i in range(raw.shape[1]):
        rest = np.asarray(np.linalg.qr(raw[:, [*keep, i]], mode="r"))[-1, -1] if len(keep) < len(raw) else 0.0
        rounding = 1e-13 * sizes[i - 1] * np.sqrt(len(raw)) if mean == "linear" and i else 0.0
        if abs(rest) > np.maximum(1e-10 * np.linalg.norm(raw[:, i]), rounding):
            keep.append(i)
        elif isinstance(mean, Opaque):
            raise InputError(f"Term {i} of the mean's basis is a combination of the others on these inputs. Remove it.")
    return keep
