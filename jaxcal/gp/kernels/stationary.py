"""The built-in kernels. In their formulas, r^2 is the sum over the inputs of (difference / lengthscale)^2."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcal.gp.kernels import profiles
from jaxcal.gp.kernels.base import Kernel, Settings
from jaxcal.gp.kernels.lengthscales import Columns, Lengthscale, positive_setting
from jaxcal.gp.kernels.product import product_matern32
from jaxcal.priors.distributions import Prior, SettingLike, bounds, checked, is_prior
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError
from jaxcal.storage.schema import stored


@stored("SquaredExponential", "lengthscale")
class SquaredExponential(Kernel):
    """exp(-r^2 / 2), with r the distance in lengthscales. It suits outputs that are very smooth.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
    """

    smooth: ClassVar[bool] = True
    factorises: ClassVar[bool] = True

    def profile(self, squared_distance: Float[jax.Array, "n m"]) -> Float[jax.Array, "n m"]:
        return jnp.exp(-0.5 * squared_distance)


@stored("Matern12", "lengthscale")
class Matern12(Kernel):
    """exp(-r), with r the distance in lengthscales. Its derivative at the corner, r = 0, is taken as zero.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
    """

    smooth: ClassVar[bool] = False

    def profile(self, squared_distance: Float[jax.Array, "n m"]) -> Float[jax.Array, "n m"]:
        return profiles.matern12(squared_distance)


@stored("Matern32", "lengthscale")
class Matern32(Kernel):
    """(1 + a) exp(-a), with a = sqrt(3) times the distance in lengthscales. Its draws are once differentiable.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
    """

    smooth: ClassVar[bool] = True

    def profile(self, squared_distance: Float[jax.Array, "n m"]) -> Float[jax.Array, "n m"]:
        return profiles.matern32(squared_distance)


@stored("Matern52", "lengthscale")
class Matern52(Kernel):
    """(1 + a + a^2 / 3) exp(-a), with a = sqrt(5) times the distance in lengthscales. It is the usual default.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
    """

    smooth: ClassVar[bool] = True

    def profile(self, squared_distance: Float[jax.Array, "n m"]) -> Float[jax.Array, "n m"]:
        return profiles.matern52(squared_distance)


@stored("ProductMatern32", "lengthscale")
class ProductMatern32(Kernel):
    """The product over the inputs of `Matern32` in each. It suits outputs that are rough along a few of many inputs.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
    """

    factorises: ClassVar[bool] = True

    def correlate(self, a: Float[Array, "n q"], b: Float[Array, "m q"]) -> Float[jax.Array, "n m"]:
        return product_matern32(jnp.asarray(a).T, jnp.asarray(b).T)


def _read_power(value: SettingLike | None) -> Lengthscale:
    return positive_setting("power", value, high=2)


@stored("PowerExponential", "lengthscale", "power")
class PowerExponential(Kernel):
    """exp(-sum |difference / lengthscale|^power / power). At power 2 it is `SquaredExponential`.

    Args:
        lengthscale: One value for all inputs, a sequence in column order (x, then theta), or a dict by name. Each value
            is a number (fixed), a NumPyro distribution (its prior) or None (the default prior).
        power: A number in (0, 2], or a prior within that. Left out, its prior is uniform from 1 to 2.
    """

    power: SettingLike | None = eqx.field(default=None, converter=_read_power)
    factorises: ClassVar[bool] = True

    def correlate(self, a: Float[Array, "n q"], b: Float[Array, "m q"]) -> Float[jax.Array, "n m"]:
        power = jnp.asarray(self.power)
        terms = profiles.absolute_power(a[:, None, :] - b[None, :, :], power)
        return jnp.exp(-jnp.sum(terms, axis=2) / power)

    def default_prior(self, name: str) -> Prior | None:
        if name == "power":
            return dist.Uniform(1.0, 2.0)  # from as rough as a random walk to infinitely smooth
        return None

    def settings(self, columns: Columns) -> Settings:
        if is_prior(self.power):
            prior = checked("power", self.power, positive=True)
            _, high = bounds(prior)
            if not traced(prior) and np.any(high > 2):
                raise InputError("The prior of power must lie within (0, 2], such as dist.Uniform(1, 2).")
        return super().settings(columns)
