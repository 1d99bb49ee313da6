"""A Cholesky factor that is made once and applied many times."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.lapack import solve_lower
from jaxcal.runtime.arrays import Array

_BLOCK = 128
_MOST_BLOCKS = 6


class Factored(eqx.Module):
    """L in block rows. Forward substitution is then mostly matrix products, as stable as ever, and copies nothing."""

    diagonal: tuple[Float[Array, "b b"], ...]  # transposed, which is LAPACK's layout
    panels: tuple[Float[Array, "before b"], ...]

    def __init__(self, lower: Float[Array, "m m"]) -> None:
        blocks = int(np.clip(round(len(lower) / _BLOCK), 1, _MOST_BLOCKS))
        edges = np.linspace(0, len(lower), blocks + 1).astype(int)
        self.diagonal = tuple(lower[a:b, a:b].T for a, b in zip(edges, edges[1:]))
        self.panels = tuple(lower[a:b, :a].T for a, b in zip(edges[1:], edges[2:]))

    def whiten(self, rows: Float[Array, "r m"]) -> Float[jax.Array, "r m"]:
        """B L^-T."""
        done = _substitute(self.diagonal[0], rows[:, : len(self.diagonal[0])])
        for upper, panel in zip(self.diagonal[1:], self.panels):
            rest = rows[:, len(panel) : len(panel) + len(upper)] - done @ panel
            done = jnp.concatenate([done, _substitute(upper, rest)], axis=1)
        return done


def _substitute(upper: Array, rows: Array) -> jax.Array:
    return solve_lower(upper.T, rows.T).T
