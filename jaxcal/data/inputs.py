"""Where a simulator is asked for its output: rows of x, and the support of their curves."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.columns import Columns, as_matrix, group_rows, in_order, require_same_names
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError, listing


class Inputs(eqx.Module):
    """n rows of q inputs. Rows with equal x are replicates, and share one of u *sites*.

    Attributes:
        x: Named columns, an array, or None where there are no inputs.
        support: The d points of every curve, or of each row's own.
        replicates: Each row's site, or None if each has its own. Floats, so that `jax.grad` accepts a whole Problem.
        x_names: In the user's order.
        rows: n.
        sites: u.
    """

    x: Columns
    support: Float[Array, " d"] | Float[Array, "n d"] | None
    replicates: Float[Array, " n"] | None
    x_names: tuple[str, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)

    @property
    def site(self) -> Int[Array, " n"] | None:
        """`replicates`, as indices."""
        if self.replicates is None:
            return None
        return self.replicates.astype(np.int32)

    @property
    def user_x(self) -> Columns:
        """As the user gave it."""
        return in_order(self.x, self.x_names)

    def to_rows(self, values: Float[Array, "u ..."]) -> Float[Array, "n ..."]:
        """From a value for each site, one for each row."""
        if self.site is None:
            return values
        return jnp.take(values, self.site, axis=0, mode="clip")

    def matrix(self, names: Sequence[str] | None = None) -> Float[Array, "n q"]:
        """Columns in the order of `names` where those are its own, else by position."""
        if not names or set(names) != set(self.x_names):
            names = self.x_names
        return as_matrix(self.x, names, self.rows)

    def site_matrix(self, names: Sequence[str] | None = None) -> Float[Array, "u q"]:
        """`matrix`, with one row for each site."""
        matrix = self.matrix(names)
        site = self.site
        if site is None or not self.x_names:
            return matrix[: self.sites]
        if not traced(matrix, site):
            _, first_rows = np.unique(site, return_index=True)
            return matrix[first_rows]
        # Any member would do. Adding the mean of differences that are zero shares the gradient in x among them.
        member = jax.ops.segment_min(jax.lax.stop_gradient(matrix), site, self.sites)
        sizes = jax.ops.segment_sum(np.ones((self.rows, 1), np.float32), site, self.sites)
        return member + jax.ops.segment_sum(matrix - member[site], site, self.sites) / sizes

    def columns_like(self, matrix: Float[Array, "v q"]) -> Columns:
        """Other rows, in the form of its own x: named columns, an array or None."""
        if self.x is None:
            return None
        if isinstance(self.x, dict):
            return dict(zip(self.x_names, matrix.T))
        return matrix.reshape(-1, *self.x.shape[1:])

    def require_columns(self, what: str, other: str, names: Sequence[str], named: bool) -> None:
        """Raise unless it has the columns `names` of `other`: by name if both are `named`, and else by number."""
        if named and isinstance(self.x, dict):
            require_same_names(what, self.x_names, other, names)
        elif len(names) != len(self.x_names):
            raise InputError(
                f"{what} has {len(self.x_names)} columns, but {other} has {len(names)}: {listing(names)}. "
                "Give the same inputs to both."
            )


def find_replicates(x: Columns, names: Sequence[str], rows: int) -> tuple[Float[np.ndarray, " n"] | None, int]:
    """`replicates` and `sites` for these rows. Traced rows cannot be compared, so each counts as distinct."""
    if traced(x):
        return None, rows
    first, group = group_rows(np.asarray(as_matrix(x, names, rows)))
    if len(first) == rows:
        return None, rows
    return group.astype(float), len(first)


def new_inputs(x: Columns, names: tuple[str, ...], rows: int, support: Array | None = None) -> Inputs:
    """From checked columns, with their replicates found."""
    replicates, sites = find_replicates(x, names, rows)
    return Inputs(x, support, replicates, names, rows, sites)
