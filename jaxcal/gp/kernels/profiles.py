"""Correlation as a function of squared distance s, with derivatives that are right at zero.

Autodiff through sqrt(s) gives NaN there, so each derivative is written out. Where one is infinite at zero it only ever
multiplies ds, which vanishes faster, and is set to zero.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.runtime.arrays import Array, Scalar

Profile: TypeAlias = Callable[[jax.Array], jax.Array]


def _with_derivative(value: Profile, derivative: Profile) -> Profile:
    function = jax.custom_jvp(value)

    @function.defjvp
    def jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (s,) = primals
        (ds,) = tangents
        return function(s), derivative(s) * ds

    return function


def _of_root(factor: float, formula: Profile) -> Profile:
    """A formula in a = sqrt(factor s), as a function of s, which rounding can leave slightly negative."""
    return lambda s: formula(jnp.sqrt(factor * jnp.maximum(s, 0)))


def _away_from_zero(factor: float, formula: Profile) -> Profile:
    """The same for a formula that is infinite at zero, where it is taken as zero."""
    return lambda s: jnp.where(s > 0, formula(jnp.sqrt(factor * jnp.where(s > 0, s, 1))), 0)


def _decay(factor: float) -> Profile:
    """exp(-a), with a = sqrt(factor s)."""
    value = _of_root(factor, lambda a: jnp.exp(-a))
    derivative = _away_from_zero(factor, lambda a: -factor * jnp.exp(-a) / (2 * a))
    return _with_derivative(value, derivative)


def _once_differentiable(factor: float) -> Profile:
    """(1 + a) exp(-a)."""
    decay = _decay(factor)
    value = _of_root(factor, lambda a: (1 + a) * jnp.exp(-a))
    return _with_derivative(value, lambda s: -factor / 2 * decay(s))


def _twice_differentiable(factor: float) -> Profile:
    """(1 + a + a^2 / 3) exp(-a)."""
    rougher = _once_differentiable(factor)
    value = _of_root(factor, lambda a: (1 + a + a * a / 3) * jnp.exp(-a))
    return _with_derivative(value, lambda s: -factor / 6 * rougher(s))


matern12 = _decay(1.0)
matern32 = _once_differentiable(3.0)
matern52 = _twice_differentiable(5.0)


def absolute_power(difference: Float[Array, "*shape"], power: Scalar) -> Float[jax.Array, "*shape"]:
    """|d|^power. At zero it is as smooth as d^2 when the power is 2, and has slope zero otherwise."""
    apart = difference != 0
    away_from_zero = jnp.where(apart, jnp.abs(difference), 1) ** power
    at_zero = jnp.asarray(power == 2, difference.dtype) * difference**2  # with `where`, fits would round otherwise
    return jnp.where(apart, away_from_zero, at_zero)
