"""A tensor-product Matern, with one exponential for each pair of points and no array of all their differences."""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.runtime.arrays import Array

_ROOT_3 = math.sqrt(3)
_SAFE_EXPONENT = 0.9  # of the logarithm of the largest float, which leaves room for rounding

_Pair: TypeAlias = tuple[Float[Array, "q n"], Float[Array, "q m"]]


@jax.custom_jvp
def product_matern32(a: Float[jax.Array, "q n"], b: Float[jax.Array, "q m"]) -> Float[jax.Array, "n m"]:
    """The product over the inputs of (1 + r) exp(-r), with r = sqrt(3) |a - b|. Each row of `a` and `b` is an input."""
    total = jnp.zeros((a.shape[1], b.shape[1]), a.dtype)
    product = jnp.ones((), a.dtype)
    for i in range(len(a)):
        distance = _ROOT_3 * jnp.abs(a[i, :, None] - b[i, None, :])
        total = total + distance
        product = product * (1 + distance)
    # The product is at most exp(total), so it can overflow only where the result is nothing.
    too_far = total > _SAFE_EXPONENT * math.log(jnp.finfo(a.dtype).max)
    return jnp.where(too_far, 0, product * jnp.exp(-total))


@product_matern32.defjvp
def _product_matern32_jvp(primals: _Pair, tangents: _Pair) -> tuple[Float[jax.Array, "n m"], Float[jax.Array, "n m"]]:
    """The change in its logarithm is a sum over the inputs."""

    @jax.checkpoint  # the gradient then keeps one matrix, not one for each input
    def add_input(log_change: jax.Array, one_input: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        a, b, d_a, d_b = one_input
        difference = a[:, None] - b[None, :]
        decay_rate = 3 * difference / (1 + _ROOT_3 * jnp.abs(difference))
        return log_change - decay_rate * (d_a[:, None] - d_b[None, :]), None

    value = product_matern32(*primals)
    log_change, _ = jax.lax.scan(add_input, jnp.zeros_like(value), (*primals, *tangents))
    return value, value * log_change
