"""A tensor-product Matern, with one exponential for each pair of points and no array of all their differences."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

_ROOT_3 = math.sqrt(3)


@jax.custom_jvp
def product_matern32(a: Float[jax.Array, "q n"], b: Float[jax.Array, "q m"]) -> Float[jax.Array, "n m"]:
    total, product = jnp.zeros((a.shape[1], b.shape[1]), a.dtype), jnp.ones((), a.dtype)
    for i in range(len(a)):
        distance = _ROOT_3 * jnp.abs(a[i, :, None] - b[i, None, :])
        total, product = total + distance, product * (1 + distance)
    # The product is at most exp(total), so it can overflow only where the result is nothing.
    return jnp.where(total > 0.9 * math.log(jnp.finfo(a.dtype).max), 0, product * jnp.exp(-total))


@product_matern32.defjvp
def _product_matern32_jvp(primals: Any, tangents: Any) -> Any:
    @jax.checkpoint  # the gradient then keeps one matrix, not one for each input
    def add(change: jax.Array, column: Any) -> tuple[jax.Array, None]:
        a, b, d_a, d_b = column
        difference = a[:, None] - b[None, :]
        return change - 3 * difference / (1 + _ROOT_3 * jnp.abs(difference)) * (d_a[:, None] - d_b[None, :]), None

    value = product_matern32(*primals)
    return value, value * jax.lax.scan(add, jnp.zeros_like(value), (*primals, *tangents))[0]
