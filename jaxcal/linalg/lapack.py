"""The factorisations, wrapped so that on a CPU `vmap` loops over them.

jaxlib spreads a batched LAPACK call over XLA's thread pool and blocks a pool thread until it is done. As many such
calls at once as there are cores therefore deadlock. No other module may call a factorisation on traced values.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.runtime.arrays import Array
from jaxcal.runtime.parallel import threads


def _looped(function: Callable[..., Any]) -> Callable[..., Any]:
    serial = jax.custom_batching.sequential_vmap(function)
    return lambda *args: (serial if threads.on_cpu() else function)(*args)


# The transpose of a symmetric row-major matrix is already in LAPACK's layout, which saves a copy.
_cholesky = _looped(lambda matrix: jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False))
eigh = _looped(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


@jax.custom_jvp
def cholesky(matrix: Float[Array, "n n"]) -> Float[jax.Array, "n n"]:
    """Of a symmetric matrix; NaN if it is not positive definite."""
    return jnp.sqrt(matrix) if len(matrix) <= 1 else _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> Any:
    lower = cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, (tangents[0] + tangents[0].T) / 2).T)
    return lower, lower @ (jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)


@functools.cache
def _substitution(transpose: bool) -> Any:
    def plain(lower: Array, right: Array) -> jax.Array:
        return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=transpose)

    serial = jax.custom_batching.custom_vmap(plain)

    @serial.def_vmap
    def _(size: int, batched: list[bool], lower: Array, right: Array) -> tuple[jax.Array, bool]:
        if not batched[0]:  # one factor serves the batch, as more columns
            columns = jnp.swapaxes(right, 1, 2).reshape(-1, len(lower)).T
            return jnp.swapaxes(serial(lower, columns).T.reshape(size, -1, len(lower)), 1, 2), True
        right = right if batched[1] else jnp.broadcast_to(right, (size, *right.shape))
        return jax.lax.map(lambda pair: serial(*pair), (lower, right)), True

    return lambda lower, right: (serial if threads.on_cpu() else plain)(lower, right)


@functools.partial(jax.jit, static_argnames="transpose")
def solve_lower(lower: Float[Array, "n n"], right: Float[Array, "n ..."], transpose: bool = False) -> jax.Array:
    """L^-1 B, or L^-T B."""
    if len(lower) <= 1 or not right.size:
        return jnp.asarray(right / lower.ravel()[:1].sum())
    solved = jax.lax.custom_linear_solve(
        lambda x: (lower.T if transpose else lower) @ x,
        right.reshape(len(lower), -1),
        lambda _, b: _substitution(transpose)(lower, b),
        lambda _, b: _substitution(not transpose)(lower, b),
    )
    return solved.reshape(right.shape)


@_looped
def _by_lu(matrix: Array, right: Array) -> tuple[jax.Array, jax.Array]:
    factors = jax.scipy.linalg.lu_factor(matrix)
    return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0])))), jax.scipy.linalg.lu_solve(factors, right)


@jax.custom_jvp
def solve_general(matrix: Float[Array, "n n"], right: Float[Array, "n r"]) -> tuple[jax.Array, jax.Array]:
    """log |A| and A^-1 B, from one LU factorisation."""
    return _by_lu(matrix, right)


@solve_general.defjvp
def _solve_general_jvp(primals: Any, tangents: Any) -> Any:
    (matrix, right), (d_matrix, d_right) = primals, tangents
    determinant, both = solve_general(
        matrix, jnp.concatenate([jnp.eye(len(matrix), dtype=matrix.dtype), right], axis=1)
    )
    inverse, solved = both[:, : len(matrix)], both[:, len(matrix) :]
    return (determinant, solved), (jnp.sum(inverse.T * d_matrix), inverse @ (d_right - d_matrix @ solved))
