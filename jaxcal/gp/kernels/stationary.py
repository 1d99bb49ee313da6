"""The kernels. `lengthscale` is one value for all inputs, a sequence in column order (x, then theta) or a dict by name.

Each value is a number (fixed), a NumPyro distribution (its prior) or None (the default prior). The correlation of two
runs is the kernel over x times the kernel over theta. Below, r^2 is the sum of (difference / lengthscale)^2.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.kernels import profiles
from jaxcal.gp.kernels.product import product_matern32
from jaxcal.runtime.arrays import Array, floats, traced
from jaxcal.runtime.errors import InputError


def _setting(what: str, value: Any, high: float = np.inf) -> Any:
    if value is None or hasattr(value, "log_prob"):
        return value
    if isinstance(value, Mapping):
        return {str(name): _setting(f'{what} "{name}"', item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_setting(what, item) for item in value)
    value = floats(what, value)
    if not traced(value) and not np.all((value > 0) & (value <= high) & np.isfinite(value)):
        raise InputError(
            f"{what} must be positive and {'finite' if high == np.inf else f'at most {high}'}; got {value}."
        )
    return value


class Kernel(eqx.Module):
    lengthscale: Any = None
    # Whether the correlation is flat at zero, so that rounding in a squared distance does not matter.
    smooth: ClassVar[bool] = True
    # Whether it is a product over inputs, so that x and theta need not be taken apart.
    factorises: ClassVar[bool] = False

    def __init__(self, lengthscale: Any = None) -> None:
        self.lengthscale = _setting("lengthscale", lengthscale)

    @staticmethod
    def profile(squared: Any, /) -> jax.Array:
        raise NotImplementedError

    @classmethod
    def correlate(cls, a: Float[Array, "n q"], b: Float[Array, "m q"], power: Any = None) -> Float[jax.Array, "n m"]:
        """The correlation of centred inputs that are already divided by their lengthscales."""
        a, b = jnp.asarray(a), jnp.asarray(b)
        if cls.smooth and a.shape[1] > 2 and len(a) * len(b) > 64 and a.dtype == jnp.float64:
            # With the norms inside the product, its gradient is two more products and no pass over the matrix.
            left = jnp.column_stack([-2 * a, jnp.sum(a * a, axis=1), jnp.ones(len(a))])
            return cls.profile(left @ jnp.column_stack([b, jnp.ones(len(b)), jnp.sum(b * b, axis=1)]).T)
        if min(len(a), len(b)) == 1 or not a.shape[1]:
            return cls.profile(jnp.sum((a[:, None, :] - b[None, :, :]) ** 2, axis=2))
        return cls.profile(sum((a[:, None, i] - b[None, :, i]) ** 2 for i in range(a.shape[1])))

    def __call__(self, a: Float[Array, "n q"], b: Float[Array, "m q"] | None = None) -> Float[jax.Array, "n m"]:
        """The correlation between the rows of `a` and of `b`, for a kernel whose settings are numbers."""
        power = getattr(self, "power", 2.0)
        settings = jax.tree.leaves((self.lengthscale, power), is_leaf=lambda v: v is None or hasattr(v, "log_prob"))
        if isinstance(self.lengthscale, dict) or any(v is None or hasattr(v, "log_prob") for v in settings):
            raise InputError("To call a kernel, give its settings as numbers, such as Matern52(lengthscale=[1, 2]).")
        a, b = (jnp.asarray(v, dtype=float).reshape(len(v), -1) for v in (a, a if b is None else b))
        centre, lengthscale = jax.lax.stop_gradient(b.mean(axis=0, keepdims=True)), jnp.asarray(self.lengthscale)
        return self.correlate(
            (a - centre) / lengthscale.reshape(1, -1), (b - centre) / lengthscale.reshape(1, -1), power
        )


class SquaredExponential(Kernel):
    """exp(-r^2 / 2)."""

    factorises: ClassVar[bool] = True

    @staticmethod
    def profile(squared: Any) -> jax.Array:
        return jnp.exp(-0.5 * squared)


class Matern12(Kernel):
    """exp(-r). It has a corner at r = 0, where its derivative is taken as zero."""

    smooth: ClassVar[bool] = False
    profile = staticmethod(profiles.matern12)


class Matern32(Kernel):
    """(1 + a) exp(-a), with a = sqrt(3) r."""

    profile = staticmethod(profiles.matern32)


class Matern52(Kernel):
    """(1 + a + a^2 / 3) exp(-a), with a = sqrt(5) r."""

    profile = staticmethod(profiles.matern52)


class ProductMatern32(Kernel):
    """The product over the inputs of `Matern32` in each. It suits outputs that are rough along a few of many inputs."""

    factorises: ClassVar[bool] = True

    @classmethod
    def correlate(cls, a: Float[Array, "n q"], b: Float[Array, "m q"], power: Any = None) -> Float[jax.Array, "n m"]:
        return product_matern32(jnp.asarray(a).T, jnp.asarray(b).T)


class PowerExponential(Kernel):
    """exp(-sum |difference / lengthscale|^power / power), for a power in (0, 2]; at 2 it is `SquaredExponential`."""

    power: Any = None
    smooth: ClassVar[bool] = False
    factorises: ClassVar[bool] = True

    def __init__(self, lengthscale: Any = None, power: Any = None) -> None:
        self.lengthscale = _setting("lengthscale", lengthscale)
        self.power = _setting("power", power, high=2)

    @classmethod
    def correlate(cls, a: Float[Array, "n q"], b: Float[Array, "m q"], power: Any = None) -> Float[jax.Array, "n m"]:
        return jnp.exp(-jnp.sum(profiles.absolute_power(a[:, None, :] - b[None, :, :], power), axis=2) / power)
