"""Correlation as a function of squared distance s, with derivatives that are right at zero.

Autodiff through sqrt(s) gives NaN there, so each derivative is written out. Where one is infinite at zero it only ever
multiplies ds, which vanishes faster, and is set to zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

Profile = Callable[[Any], jax.Array]


def _with_derivative(value: Profile, derivative: Profile) -> Profile:
    function = jax.custom_jvp(value)
    function.defjvp(lambda primals, tangents: (function(*primals), derivative(*primals) * tangents[0]))
    return function


def _of_root(factor: float, formula: Profile) -> Profile:
    # Rounding can leave s slightly negative.
    return lambda s: formula(jnp.sqrt(factor * jnp.maximum(s, 0)))


def _away_from_zero(factor: float, formula: Profile) -> Profile:
    return lambda s: jnp.where(s > 0, formula(jnp.sqrt(factor * jnp.where(s > 0, s, 1))), 0)


def _decay(factor: float) -> Profile:
    """exp(-a), with a = sqrt(factor s)."""
    return _with_derivative(
        _of_root(factor, lambda a: jnp.exp(-a)), _away_from_zero(factor, lambda a: -factor * jnp.exp(-a) / (2 * a))
    )


def _once_differentiable(factor: float) -> Profile:
    """(1 + a) exp(-a)."""
    decay = _decay(factor)
    return _with_derivative(_of_root(factor, lambda a: (1 + a) * jnp.exp(-a)), lambda s: -factor / 2 * decay(s))


matern12 = _decay(1.0)
matern32 = _once_differentiable(3.0)
_matern52_slope = _once_differentiable(5.0)
matern52 = _with_derivative(
    _of_root(5.0, lambda a: (1 + a + a * a / 3) * jnp.exp(-a)), lambda s: -5 / 6 * _matern52_slope(s)
)


def absolute_power(difference: Any, power: Any) -> jax.Array:
    """|d|^power. At zero it is as smooth as d^2 when the power is 2, and has slope zero otherwise."""
    apart = difference != 0
    return jnp.where(apart, jnp.where(apart, jnp.abs(difference), 1) ** power, (power == 2) * difference**2)
