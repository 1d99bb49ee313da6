"""K = A (x) C + t I, the covariance of a product design, through the eigenvectors of its two small factors.

A is `left`, C is `right` and t is `nugget`. Each row of B is laid out as a matrix, with an axis for each factor.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.linalg import dense
from jaxcal.linalg.lapack import Pair, eigh
from jaxcal.runtime.arrays import Array, Scalar

_Arguments: TypeAlias = tuple[jax.Array, jax.Array, jax.Array, jax.Array]  # left, right, nugget and rows


class _Eigenbasis(NamedTuple):
    """K and B in the basis where K is diagonal."""

    left_values: Float[jax.Array, " a"]
    left_vectors: Float[jax.Array, "a a"]
    right_values: Float[jax.Array, " c"]
    right_vectors: Float[jax.Array, "c c"]
    values: Float[jax.Array, "a c"]  # of K
    rows: Float[jax.Array, "r a c"]

    def determinant_and_forms(self) -> tuple[Float[jax.Array, ""], Float[jax.Array, "r r"]]:
        forms = jnp.einsum("rij,sij->rs", self.rows / self.values[None], self.rows)
        return jnp.sum(jnp.log(self.values)), forms


class _Parts(NamedTuple):
    """The result, and what its derivative needs."""

    determinant: Float[jax.Array, ""]
    forms: Float[jax.Array, "r r"]
    solved: Float[jax.Array, "r a c"]  # B K^-1
    by_left: Float[jax.Array, "a a"]  # the gradient of log |K| in A,
    by_right: Float[jax.Array, "c c"]  # in C,
    by_nugget: Float[jax.Array, ""]  # and in t


@jax.custom_jvp
def kronecker_forms(
    left: Float[Array, "a a"], right: Float[Array, "c c"], nugget: Scalar, rows: Float[Array, "r a c"]
) -> tuple[Float[jax.Array, ""], Float[jax.Array, "r r"]]:
    """log |K| and B K^-1 B', as `dense_forms` gives them."""
    return _diagonalised(left, right, nugget, rows).determinant_and_forms()


@kronecker_forms.defjvp
def _kronecker_forms_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Pair, Pair]:
    """As for `dense_forms`, with dK = dA (x) C + A (x) dC + dt I applied factor by factor."""
    left, right, nugget, rows = primals
    d_left, d_right, d_nugget, d_rows = tangents
    parts = _parts(left, right, nugget, rows)
    d_determinant = jnp.sum(parts.by_left * d_left) + jnp.sum(parts.by_right * d_right) + parts.by_nugget * d_nugget
    through_left = jnp.einsum("ab,rbc->rac", d_left, parts.solved @ right)
    through_right = jnp.einsum("ab,rbc->rac", left, parts.solved) @ d_right
    through_matrix = through_left + through_right + d_nugget * parts.solved  # B K^-1 dK
    half = jnp.einsum("rac,sac->rs", d_rows - through_matrix / 2, parts.solved)
    return (parts.determinant, parts.forms), (d_determinant, half + half.T)


def _diagonalised(
    left: Float[Array, "a a"], right: Float[Array, "c c"], nugget: Scalar, rows: Float[Array, "r a c"]
) -> _Eigenbasis:
    left_values, left_vectors = eigh(left)
    right_values, right_vectors = eigh(right)
    # Rounding can leave an eigenvalue just below zero.
    values = jnp.maximum(jnp.outer(left_values, right_values), 0) + nugget
    rotated = jnp.einsum("ai,rac,cj->rij", left_vectors, rows, right_vectors)
    return _Eigenbasis(left_values, left_vectors, right_values, right_vectors, values, rotated)


@jax.custom_jvp
def _parts(
    left: Float[Array, "a a"], right: Float[Array, "c c"], nugget: Scalar, rows: Float[Array, "r a c"]
) -> _Parts:
    basis = _diagonalised(left, right, nugget, rows)
    determinant, forms = basis.determinant_and_forms()
    scaled_rows = basis.rows / basis.values[None]
    solved = jnp.einsum("ai,rij,cj->rac", basis.left_vectors, scaled_rows, basis.right_vectors)
    by_left = _from_spectrum(basis.left_vectors, jnp.sum(basis.right_values[None, :] / basis.values, axis=1))
    by_right = _from_spectrum(basis.right_vectors, jnp.sum(basis.left_values[:, None] / basis.values, axis=0))
    return _Parts(determinant, forms, solved, by_left, by_right, by_nugget=jnp.sum(1 / basis.values))


def _from_spectrum(vectors: Float[jax.Array, "n n"], values: Float[jax.Array, " n"]) -> Float[jax.Array, "n n"]:
    return (vectors * values[None, :]) @ vectors.T


@_parts.defjvp
def _parts_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[_Parts, _Parts]:
    """Eigenvectors have no derivative where eigenvalues repeat, so second derivatives take the dense route."""
    return jax.jvp(_dense_parts, primals, tangents)


def _dense_parts(
    left: Float[Array, "a a"], right: Float[Array, "c c"], nugget: Scalar, rows: Float[jax.Array, "r a c"]
) -> _Parts:
    a = len(left)
    c = len(right)
    matrix = jnp.kron(left, right) + nugget * jnp.eye(a * c, dtype=left.dtype)
    determinant, inverse = dense.inverse(matrix)
    flat_rows = rows.reshape(len(rows), -1)
    blocks = inverse.reshape(a, c, a, c)
    return _Parts(
        determinant=determinant,
        forms=flat_rows @ inverse @ flat_rows.T,
        solved=(flat_rows @ inverse).reshape(rows.shape),
        by_left=jnp.einsum("icjd,cd->ij", blocks, right),
        by_right=jnp.einsum("icjd,ij->cd", blocks, left),
        by_nugget=jnp.trace(inverse),
    )
