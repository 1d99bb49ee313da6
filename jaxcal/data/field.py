"""Measurements."""

from typing import Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.data.columns import Columns, ColumnsLike, read_columns, require_finite, rows_of
from jaxcal.data.inputs import Inputs, find_replicates
from jaxcal.data.outputs import read_outputs
from jaxcal.data.tables.arguments import ColumnChoice, Reading, SupportChoice, TableSource
from jaxcal.runtime.arrays import Array, traced
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.modules import replaced
from jaxcal.storage.schema import Arguments, stored


@stored("Field", "x", "y", "support", "y_names")
class Field(Inputs):
    """Measurements `y` at inputs `x`.

    Args:
        x: An (n, q) array or named columns, such as a dict or a DataFrame. Leave it out if there are no inputs.
        y: An (n,) or (n, d) array, named columns, or a list of n curves. NaN in a vector output is a missing value;
            curves of different lengths are padded with it.
        support: Where along a curve each value was measured: one vector for all rows, or a list of n.

    Attributes:
        x: The inputs as floats, in the form that they were given.
        y: The measurements, (n,) or (n, d).
        support: (d,), (n, d) or None.
        x_names: The inputs' names. An array's are x0, x1 and so on.
        y_names: The outputs' names, if they have any.
        lengths: Of each curve, if they differ.
        rows: n.
        sites: The number of distinct rows of `x`.

    Example:
        >>> jc.Field(x={"height": [1.0, 2.0, 2.0]}, y=[0.45, 0.63, 0.65])
        Field(3 rows at 2 distinct inputs, x=['height'], y shape (3,))
    """

    y: Float[Array, " n"] | Float[Array, "n d"]
    y_names: tuple[str, ...] | None = eqx.field(static=True)
    lengths: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, x: ColumnsLike = None, y: ColumnsLike = None, support: ArrayLike | None = None) -> None:
        self.x, self.x_names = read_columns("Field x", x)
        outputs = read_outputs("Field", y, support, rows_of(self.x))
        self.y = outputs.y
        self.support = outputs.support
        self.y_names = outputs.names
        self.lengths = outputs.lengths
        is_vector = self.y.ndim == 2 and self.y.shape[1] > 1
        require_finite("Field y", self.y, self.y_names, missing=is_vector)
        if not traced(self.y) and np.isnan(self.y).all():
            raise InputError("Every value of Field y is missing. Give at least one measurement.")
        self.rows = len(self.y)
        self.replicates, self.sites = find_replicates(self.x, self.x_names, self.rows)

    @classmethod
    def from_table(
        cls,
        source: TableSource,
        x: ColumnChoice = None,
        y: ColumnChoice = None,
        *,
        support: SupportChoice = None,
        curve: str | None = None,
        **reading: Unpack[Reading],
    ) -> "Field":
        """Read measurements from a file or a DataFrame.

        Args:
            source: A DataFrame, or the path of a text, Excel, Parquet or NumPy file.
            x: The input columns: a name, a list of names, or a dict of new name to column.
            y: The output columns, in the same forms. It may be a pattern such as "v_*".
            support: For curves in wide form, their points as numbers, or True to read them from the columns' names.
                In long form it names a column.
            curve: In long form a curve is the rows that share their inputs and, if it is named, this column.
            **reading: `y_file`, where the outputs are in a file of their own, and for ambiguous files `sheet`,
                `separator`, `decimal` and `encoding`.

        Returns:
            The measurements.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("drops.csv").write_text("Height (m);time\\n1;0,45\\n2;0,63\\n")
            >>> jc.Field.from_table("drops.csv", x="height", y="time").y
            array([0.45, 0.63])
        """
        from jaxcal.data.tables.selection import select  # pandas is slow to import

        chosen = select(source, {"x": x}, y, support, curve, reading, missing=True)
        return cls(chosen.inputs["x"], chosen.y, chosen.support)

    @property
    def table(self) -> Float[Array, "n d"]:
        """`y`, with scalar output as one column."""
        return self.y.reshape(self.rows, -1)

    @property
    def inputs(self) -> Inputs:
        """Without the measurements."""
        return Inputs(self.x, self.support, self.replicates, self.x_names, self.rows, self.sites)

    def stored_arguments(self) -> Arguments:
        return {"x": self.user_x}

    @classmethod
    def from_stored(
        cls, y_names: tuple[str, ...] | None, x: Columns = None, y: Array | None = None, support: Array | None = None
    ) -> "Field":
        return replaced(cls(x, y, support), y_names=y_names)

    def __repr__(self) -> str:
        rows = f"{self.rows} rows at {self.sites} distinct inputs"
        return f"Field({rows}, x={list(self.x_names)}, y shape {self.y.shape})"
