"""B K^-1 B' for a few rows and a large K, with its gradient, from one pass over memory. Substitution takes two."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.dense import inverse, inverse_root
from jaxcal.runtime.arrays import Array

_ANCHORS = 48


def _solved(precision: Float[Array, "m m"], rows: Float[Array, "r m"]) -> Float[jax.Array, "m r"]:
    """With the large factor on the left, XLA's CPU product is three times faster."""
    return jax.lax.dot_general(precision, rows, (((1,), (1,)), ((), ())))


@jax.custom_jvp
def _forms(precision: Float[Array, "m m"], rows: Float[Array, "r m"]) -> Float[jax.Array, "r r"]:
    return jnp.matmul(rows, _solved(precision, rows))


@_forms.defjvp
def _forms_jvp(primals: Any, tangents: Any) -> Any:
    (precision, rows), (d_precision, d_rows) = primals, tangents
    solved = _solved(precision, rows)
    half = d_rows @ solved
    return rows @ solved, half + half.T + rows @ _solved(d_precision, rows)


class Inverted(eqx.Module):
    """K^-1 alone would lose digits on a smooth row. So what a few anchor columns of K explain is taken out first."""

    precision: Float[Array, "m m"]
    root: Float[Array, "a a"]  # whitens the anchors' block
    loadings: Float[Array, "a m"]  # the whitened anchors' rows of K

    def __init__(self, matrix: Float[Array, "m m"]) -> None:
        anchors = _anchors(len(matrix))
        self.precision, self.root = inverse(matrix)[1], inverse_root(matrix[np.ix_(anchors, anchors)])[1]
        self.loadings = self.root.T @ matrix[anchors]

    def forms(self, rows: Float[Array, "r m"]) -> Float[jax.Array, "r r"]:
        whitened = jnp.asarray(rows)[:, _anchors(rows.shape[1])] @ self.root
        return whitened @ whitened.T + _forms(self.precision, rows - whitened @ self.loadings)


def _anchors(size: int) -> np.ndarray:
    """Irregular, so that they do not fall on one line of a grid."""
    return np.unique((size * (np.arange(_ANCHORS) * (np.sqrt(5) - 1) / 2 % 1)).astype(int))
