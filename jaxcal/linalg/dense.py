"""Dense symmetric positive definite matrices. A failed factorisation gives NaN, never an exception."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.lapack import cholesky, eigh, solve_lower
from jaxcal.runtime.arrays import Array

LOG_2PI = float(np.log(2 * np.pi))
_LEAF = 80  # below this size one LAPACK call beats splitting into matrix products


def log_det(lower: Float[Array, "n n"]) -> Float[jax.Array, ""]:
    """log |K| from K's Cholesky factor."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@jax.custom_jvp
def _add_diagonal(matrix: Float[Array, "n n"], diagonal: Float[Array, " n"]) -> Float[jax.Array, "n n"]:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None], 0) + matrix


@_add_diagonal.defjvp
def _add_diagonal_jvp(primals: Any, tangents: Any) -> Any:
    """The gradient then reads n numbers, rather than masking and summing them all."""
    index = np.arange(len(primals[0]))
    return _add_diagonal(*primals), tangents[0].at[index, index].add(
        tangents[1], indices_are_sorted=True, unique_indices=True
    )


def add_diagonal(matrix: Float[Array, "n n"], diagonal: Any) -> Float[jax.Array, "n n"]:
    add = _add_diagonal if len(matrix) > _LEAF else _add_diagonal.fun
    return add(matrix, jnp.broadcast_to(jnp.asarray(diagonal, matrix.dtype), len(matrix)))


def inverse_root(matrix: Float[Array, "n n"]) -> tuple[Float[jax.Array, ""], Float[jax.Array, "n n"]]:
    """log |K| and the upper triangular R with R R' = K^-1."""
    lower = cholesky(matrix)
    return log_det(lower), _invert_upper(lower.T)


def inverse(matrix: Float[Array, "n n"]) -> tuple[Float[jax.Array, ""], Float[jax.Array, "n n"]]:
    """log |K| and K^-1."""
    determinant, root = inverse_root(matrix)
    return determinant, _outer_of_upper(root)


# These two work by halves, which skips most of the zeros. They use upper factors because LAPACK's column-major L is a
# row-major L', and because XLA's CPU products are three times slower when the left factor is transposed.


def _invert_upper(upper: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    size = len(upper)
    if size <= _LEAF:
        return solve_lower(upper.T, jnp.eye(size, dtype=upper.dtype)).T
    half = size // 2
    top, bottom = _invert_upper(upper[:half, :half]), _invert_upper(upper[half:, half:])
    corner = (top @ -upper[:half, half:]) @ bottom
    return jnp.block([[top, corner], [jnp.zeros_like(corner.T), bottom]])


def _outer_of_upper(upper: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    size = len(upper)
    if size <= 3 * _LEAF:
        return upper @ upper.T
    half = size // 2
    top, corner, bottom = upper[:half, :half], upper[:half, half:], upper[half:, half:]
    off = corner @ bottom.T
    return jnp.block([[_outer_of_upper(top) + corner @ corner.T, off], [off.T, _outer_of_upper(bottom)]])


@jax.custom_jvp
def dense_forms(
    matrix: Float[Array, "n n"], rows: Float[Array, "r n"]
) -> tuple[Float[jax.Array, ""], Float[jax.Array, "r r"]]:
    """log |K| and B K^-1 B'. Every Gaussian density, trend and conditional here is a function of these two."""
    lower = cholesky(matrix)
    whitened = solve_lower(lower, rows.T)
    return log_det(lower), whitened.T @ whitened


@dense_forms.defjvp
def _dense_forms_jvp(primals: Any, tangents: Any) -> Any:
    """Its transpose is the familiar (a a' - K^-1) / 2. Autodiff of Cholesky costs several times more."""
    (matrix, rows), (d_matrix, d_rows) = primals, tangents
    lower = cholesky(matrix)
    root = _invert_upper(lower.T)
    whitened = solve_lower(lower, rows.T).T  # substitution keeps digits that the inverse would lose
    solved = whitened @ root.T
    mixed = d_rows @ solved.T
    d_forms = mixed + mixed.T - solved @ d_matrix @ solved.T
    return (log_det(lower), whitened @ whitened.T), (jnp.sum(_outer_of_upper(root) * d_matrix), d_forms)


@jax.custom_jvp
def dense_solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> tuple[Float[jax.Array, ""], jax.Array]:
    """log |K| and K^-1 b."""
    lower = cholesky(matrix)
    return log_det(lower), solve_lower(lower, solve_lower(lower, vector), transpose=True)


@dense_solve.defjvp
def _dense_solve_jvp(primals: Any, tangents: Any) -> Any:
    determinant, precision = inverse(primals[0])
    solved = precision @ primals[1]
    return (determinant, solved), (jnp.sum(precision * tangents[0]), precision @ (tangents[1] - tangents[0] @ solved))


def integrated_log_density(
    determinant: Float[Array, ""], forms: Float[Array, "p+1 p+1"], size: Any
) -> Float[jax.Array, ""]:
    """log of the integral of N(y; H b, K) over b, from log |K| and the forms of the rows [y, H']."""
    quadratic, terms = forms[0, 0], len(forms) - 1
    if terms:
        trend_determinant, explained = dense_forms(forms[1:, 1:], forms[:1, 1:])
        determinant, quadratic = determinant + trend_determinant, quadratic - explained[0, 0]
    return -0.5 * jnp.asarray(determinant + quadratic + (size - terms) * LOG_2PI)


def symmetric_root(matrix: Float[Array, "n n"]) -> Float[jax.Array, "n n"]:
    """R with R R' = K, for drawing from a covariance that may be singular."""
    values, vectors = eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))
