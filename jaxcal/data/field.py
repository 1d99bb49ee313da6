"""Measurements."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import read_columns, require_finite, rows_of
from jaxcal.data.inputs import Inputs, find_replicates
from jaxcal.data.outputs import read_outputs
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.modules import replaced
from jaxcal.storage.schema import Arguments, stored


@stored("Field", "x", "y", "support", "y_names")
class Field(Inputs):
    """Measurements `y` at inputs `x`.

    `x` is an (n, q) array or named columns. `y` is (n,), (n, d), named columns, or a list of n curves with a list of
    n supports. NaN in a vector output is a missing value; curves of different lengths are padded with it.
    """

    y: Float[Array, " n"] | Float[Array, "n d"]
    y_names: tuple[str, ...] | None = eqx.field(static=True)
    lengths: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, x: Any = None, y: Any = None, support: Any = None) -> None:
        self.x, self.x_names = read_columns("Field x", x)
        self.y, self.support, self.y_names, self.lengths = read_outputs("Field", y, support, rows_of(self.x))
        require_finite("Field y", self.y, self.y_names, missing=self.y.ndim == 2 and self.y.shape[1] > 1)
        if not traced(self.y) and np.isnan(self.y).all():
            raise InputError("Every value of Field y is missing. Give at least one measurement.")
        self.rows = len(self.y)
        self.replicates, self.sites = find_replicates(self.x, self.x_names, self.rows)

    @classmethod
    def from_table(
        cls, source: Any, x: Any = None, y: Any = None, *, support: Any = None, curve: Any = None, **reading: Any
    ) -> "Field":
        """From a file or a DataFrame. `x` and `y` are a name, a list of names, or a dict of new name to column.

        `y` may be a pattern such as "v_*". Curves in wide form give `support` as numbers, or as True to read them from
        the columns' names. In long form `support` names a column, and a curve is the rows that share their inputs and,
        if it is named, the `curve` column. Further options: `y_file`, where the outputs are in a file of their own, and
        for ambiguous files `sheet`, `separator`, `decimal` and `encoding`.
        """
        from jaxcal.data.tables.selection import select

        inputs, outputs, support = select(source, {"x": x}, y, support, curve, reading, missing=True)
        return cls(inputs["x"], outputs, support)

    @property
    def table(self) -> Float[Array, "n d"]:
        return self.y.reshape(self.rows, -1)

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.x, self.support, self.replicates, self.x_names, self.rows, self.sites)

    def stored_arguments(self) -> Arguments:
        return {"x": self.user_x}

    @classmethod
    def from_stored(cls, y_names: tuple[str, ...] | None, **arguments: Any) -> "Field":
        return replaced(cls(**arguments), y_names=y_names)

    def __repr__(self) -> str:
        return (
            f"Field({self.rows} rows at {self.sites} distinct inputs, x={list(self.x_names)}, y shape {self.y.shape})"
        )
