"""Where a simulator is asked for its output: rows of x, and the support of their curves."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.columns import Columns, as_matrix, group_rows, require_same_names
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError, listing


class Inputs(eqx.Module):
    x: Columns
    support: Float[Array, " d"] | Float[Array, "n d"] | None
    # Which distinct x each row has. Floats, so that `jax.grad` accepts a whole Problem.
    replicates: Float[Array, " n"] | None
    x_names: tuple[str, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)

    @property
    def site(self) -> Int[Array, " n"] | None:
        return None if self.replicates is None else self.replicates.astype(np.int32)

    @property
    def user_x(self) -> Columns:
        """As the user gave it: a PyTree round trip sorts a dict's keys."""
        return {name: self.x[name] for name in self.x_names} if isinstance(self.x, dict) else self.x

    def to_rows(self, values: Float[Array, "u ..."]) -> Float[Array, "n ..."]:
        return values if self.site is None else jnp.take(values, self.site, axis=0, mode="clip")

    def matrix(self, names: Sequence[str] | None = None) -> Float[Array, "n q"]:
        """Columns in the order of `names` where those are its own, else by position."""
        return as_matrix(self.x, names if names and set(names) == set(self.x_names) else self.x_names, self.rows)

    def site_matrix(self, names: Sequence[str] | None = None) -> Float[Array, "u q"]:
        matrix, site = self.matrix(names), self.site
        if site is None or not self.x_names:
            return matrix[: self.sites]
        if not traced(matrix, site):
            return matrix[np.unique(site, return_index=True)[1]]
        # Any member would do; the gradient in x is shared among them.
        first = jax.ops.segment_min(jax.lax.stop_gradient(matrix), site, self.sites)
        sizes = jax.ops.segment_sum(np.ones((self.rows, 1), np.float32), site, self.sites)
        return first + jax.ops.segment_sum(matrix - first[site], site, self.sites) / sizes

    def columns_like(self, matrix: Float[Array, "v q"]) -> Columns:
        """Other rows, in the form of its own x: named columns, an array or None."""
        if isinstance(self.x, dict):
            return dict(zip(self.x_names, matrix.T))
        return None if self.x is None else matrix.reshape(-1, *self.x.shape[1:])

    def require_columns(self, what: str, other: str, names: Sequence[str], named: bool) -> None:
        if named and isinstance(self.x, dict):
            require_same_names(what, self.x_names, other, names)
        elif len(names) != len(self.x_names):
            raise InputError(
                f"{what} has {len(self.x_names)} columns, but {other} has {len(names)}: {listing(names)}. "
                "Give the same inputs to both."
            )


def find_replicates(x: Columns, names: Sequence[str], rows: int) -> tuple[Any, int]:
    """`replicates` and `sites` for these rows. Traced rows cannot be compared, so each counts as distinct."""
    if traced(x):
        return None, rows
    first, group = group_rows(np.asarray(as_matrix(x, names, rows)))
    return (None, rows) if len(first) == rows else (group.astype(float), len(first))


def new_inputs(x: Columns, names: tuple[str, ...], rows: int, support: Any = None) -> Inputs:
    replicates, sites = find_replicates(x, names, rows)
    return Inputs(x, support, replicates, names, rows, sites)
