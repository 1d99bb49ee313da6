"""K = A (x) C + t I, the covariance of a product design, through the eigenvectors of its two small factors."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.linalg import dense
from jaxcal.linalg.lapack import eigh
from jaxcal.runtime.arrays import Array


@jax.custom_jvp
def kronecker_forms(
    left: Float[Array, "a a"], right: Float[Array, "c c"], nugget: Float[Array, ""], rows: Float[Array, "r a c"]
) -> tuple[Float[jax.Array, ""], Float[jax.Array, "r r"]]:
    """log |K| and B K^-1 B', as `dense_forms` gives them."""
    return _solve(left, right, nugget, rows)[0]


def _solve(left: Array, right: Array, nugget: Array, rows: Array) -> Any:
    (left_values, u), (right_values, v) = eigh(left), eigh(right)
    values = jnp.maximum(jnp.outer(left_values, right_values), 0) + nugget
    rotated = jnp.einsum("ai,rac,cj->rij", u, rows, v)
    forms = jnp.einsum("rij,sij->rs", rotated / values, rotated)
    return (jnp.sum(jnp.log(values)), forms), (left_values, u, right_values, v, values, rotated)


def _eigen_parts(left: Array, right: Array, nugget: Array, rows: Array) -> Any:
    """What the derivative needs: K^-1 B', and the gradients of log |K| in A, C and t."""
    result, (left_values, u, right_values, v, values, rotated) = _solve(left, right, nugget, rows)
    solved = jnp.einsum("ai,rij,cj->rac", u, rotated / values, v)
    by_left = (u * jnp.sum(right_values[None, :] / values, axis=1)) @ u.T
    by_right = (v * jnp.sum(left_values[:, None] / values, axis=0)) @ v.T
    return result, solved, by_left, by_right, jnp.sum(1 / values)


def _dense_parts(left: Array, right: Array, nugget: Array, rows: Array) -> Any:
    a, c = len(left), len(right)
    matrix = jnp.kron(left, right) + nugget * jnp.eye(a * c, dtype=left.dtype)
    (determinant, inverse), flat = dense.inverse(matrix), rows.reshape(len(rows), -1)
    blocks = inverse.reshape(a, c, a, c)
    return (
        (determinant, flat @ inverse @ flat.T),
        (flat @ inverse).reshape(rows.shape),
        jnp.einsum("icjd,cd->ij", blocks, right),
        jnp.einsum("icjd,ij->cd", blocks, left),
        jnp.trace(inverse),
    )


# Eigenvectors have no derivative where eigenvalues repeat, so second derivatives take the dense route.
_parts = jax.custom_jvp(_eigen_parts)
_parts.defjvp(lambda primals, tangents: jax.jvp(_dense_parts, primals, tangents))


@kronecker_forms.defjvp
def _kronecker_forms_jvp(primals: Any, tangents: Any) -> Any:
    (left, right, _, _), (d_left, d_right, d_nugget, d_rows) = primals, tangents
    result, solved, by_left, by_right, by_nugget = _parts(*primals)
    d_determinant = jnp.sum(by_left * d_left) + jnp.sum(by_right * d_right) + by_nugget * d_nugget
    moved = (
        jnp.einsum("ab,rbc->rac", d_left, solved @ right)
        + jnp.einsum("ab,rbc->rac", left, solved) @ d_right
        + d_nugget * solved
    )
    half = jnp.einsum("rac,sac->rs", d_rows - moved / 2, solved)
    return result, (d_determinant, half + half.T)
