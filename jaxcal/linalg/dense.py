"""Dense symmetric positive definite matrices. A failed factorisation gives NaN, never an exception."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.lapack import cholesky, eigh, solve_lower
from jaxcal.runtime.arrays import Array

LOG_2PI = float(np.log(2 * np.pi))
_LEAF = 96  # below this size one LAPACK call beats splitting into matrix products


def log_det(lower: Float[Array, "n n"]) -> Float[jax.Array, ""]:
    """log |K| from K's Cholesky factor."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def add_diagonal(matrix: Float[Array, "n n"], diagonal: Any) -> Float[jax.Array, "n n"]:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.broadcast_to(diagonal, matrix.shape), 0) + matrix


def inverse_factor(matrix: Float[Array, "n n"]) -> tuple[Float[jax.Array, ""], Float[jax.Array, "n n"]]:
    """log |K| and L^-1, where K = L L'."""
    lower = cholesky(matrix)
    return log_det(lower), _invert_lower(lower)


def _invert_lower(lower: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    """By halves, so that the zeros above the diagonal are mostly skipped."""
    size = len(lower)
    if size <= 2 * _LEAF:
        return solve_lower(lower, jnp.eye(size, dtype=lower.dtype))
    half = size // 2
    top, bottom = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
    corner = -(bottom @ (lower[half:, :half] @ top))
    return jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]])


def gram_of_lower(lower: Float[jax.Array, "n n"]) -> Float[jax.Array, "n n"]:
    """L' L for a lower triangular L."""
    size = len(lower)
    if size <= 2 * _LEAF:
        return lower.T @ lower
    half = size // 2
    top, corner, bottom = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    off = bottom.T @ corner
    return jnp.block([[gram_of_lower(top) + corner.T @ corner, off.T], [off, gram_of_lower(bottom)]])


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
    """Written by hand, its transpose is the familiar (a a' - K^-1) / 2; autodiff of Cholesky costs several times more."""
    (matrix, rows), (d_matrix, d_rows) = primals, tangents
    lower = cholesky(matrix)
    determinant, inverse = log_det(lower), _invert_lower(lower)
    whitened = solve_lower(lower, rows.T).T  # substitution keeps digits that the inverse would lose
    solved = whitened @ inverse
    mixed = d_rows @ solved.T
    d_forms = mixed + mixed.T - solved @ d_matrix @ solved.T
    return (determinant, whitened @ whitened.T), (jnp.sum(gram_of_lower(inverse) * d_matrix), d_forms)


@jax.custom_jvp
def dense_solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> tuple[Float[jax.Array, ""], jax.Array]:
    """log |K| and K^-1 b."""
    lower = cholesky(matrix)
    return log_det(lower), solve_lower(lower, solve_lower(lower, vector), transpose=True)


@dense_solve.defjvp
def _dense_solve_jvp(primals: Any, tangents: Any) -> Any:
    determinant, factor = inverse_factor(primals[0])
    inverse = gram_of_lower(factor)
    solved = inverse @ primals[1]
    return (determinant, solved), (jnp.sum(inverse * tangents[0]), inverse @ (tangents[1] - tangents[0] @ solved))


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
