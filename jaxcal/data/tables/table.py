"""Tables from files or DataFrames, with errors that name the file, row and column."""

import dataclasses
import fnmatch
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.data.tables.formats import Cells, from_frame, read_file
from jaxcal.data.tables.text import LIKENESSES, MISSING, decimal_evidence, fold, to_number
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.errors import InputError, listing, suggestion

READING = ("sheet", "separator", "decimal", "encoding")


@dataclasses.dataclass(frozen=True)
class Table:
    cells: Cells
    label: str
    folder: Path

    @property
    def names(self) -> list[str]:
        return [spellings[0] for spellings in self.cells.names] + list(self.cells.arrays)

    def describe(self) -> str:
        return f"Its columns are: {listing(filter(None, self.names))}."

    def find(self, name: str, role: str) -> int:
        """The column of exactly this name, or else the only one that is like it."""
        every = self.cells.names + [[key] for key in self.cells.arrays]
        for level, like in enumerate(LIKENESSES):
            key = LIKENESSES[min(level, 2)](name)  # a unit in the wanted name must be there
            found = [i for i, spellings in enumerate(every) if key in map(like, spellings)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f'{self.label} has {len(found)} columns that could be "{name}". Rename all but one.')
        raise InputError(
            f'{self.label} has no column "{name}", which {role} names.{suggestion(name, self.names)} {self.describe()}'
        )

    def expand(self, columns: dict[str, str]) -> dict[str, str]:
        """Replace a pattern such as "v_*" by the columns that it matches, in the table's order."""
        expanded = {}
        for name, column in columns.items():
            pattern = "*" in column and column not in self.names
            matches = [
                item for item in self.names if pattern and item and fnmatch.fnmatchcase(fold(item), fold(column))
            ]
            expanded.update(dict(zip(matches, matches)) or {name: column})
        return expanded

    def labels(self, name: str, role: str) -> np.ndarray:
        """A number for each distinct value of a column of any type."""
        column = self._column(name, role)
        if column.isna().any():
            raise InputError(
                f'{self.label}, row {column.index[column.isna().argmax()]}, column "{name}": '
                "the cell is empty. Fill it."
            )
        return column.map(lambda cell: str(cell).strip()).factorize()[0].astype(float)

    def array(self, name: str, role: str) -> np.ndarray | None:
        """An array of an .npz file, or the .npy file of this name beside the table."""
        if name.lower().endswith(".npy") and name not in self.names:
            return read_table(self.folder / name).cells.frame.to_numpy().squeeze()
        return list(self.cells.arrays.values())[self.find(name, role)] if self.cells.arrays else None

    def _column(self, name: str, role: str) -> Any:
        array = self.array(name, role)
        return (
            self.cells.frame.iloc[:, self.find(name, role)]
            if array is None
            else pd.Series(list(array) if array.ndim > 1 else array)
        )

    def numbers(self, name: str, role: str, *, missing: bool = False) -> np.ndarray:
        column = self._column(name, role)
        if not len(column):
            raise InputError(f"{self.label} has a header but no rows. Add the data under it.")
        if column.dtype.kind in "fiub":
            values, absent = column.to_numpy(dtype=float, na_value=np.nan), column.isna().to_numpy()
        else:
            values, absent = self._parsed(column, name)
        bad = ~np.isfinite(values) & ~(missing & absent)
        if bad.any():
            row = int(np.argmax(bad))
            cell = column.iloc[row]
            fault = (
                "the cell is empty or NaN"
                if cell is None or cell is pd.NA or (isinstance(cell, float) and np.isnan(cell))
                else f"{str(cell)[:40]!r} is not a finite number"
            )
            more = f", like {bad.sum() - 1} more" * bool(bad.sum() > 1)
            raise InputError(
                f'{self.label}, row {column.index[row]}, column "{name}": {fault}{more}. Correct it or remove the row.'
            )
        return values

    def _parsed(self, column: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
        cells = column.astype(object).tolist()
        decimal = self.cells.decimal or self._decimal(column, name)

        def value(cell: Any) -> Any:
            return (
                to_number(cell, decimal)
                if isinstance(cell, str)
                else cell
                if isinstance(cell, int | float | np.number)
                else None
            )

        absent = column.isna().to_numpy() | np.array(
            [isinstance(cell, str) and fold(cell) in MISSING for cell in cells]
        )
        return np.array([value(cell) for cell in cells], dtype=float), absent

    def _decimal(self, column: Any, name: str) -> str:
        """From the column, or else from its neighbours. Where nothing settles it, the user must."""
        texts = {row: cell.strip() for row, cell in column.items() if isinstance(cell, str)}
        proven, doubtful = decimal_evidence(texts.values())
        if doubtful and not proven:
            proven = decimal_evidence(c for c in self.cells.frame.head(2000).to_numpy().ravel() if isinstance(c, str))[
                0
            ]
        if len(proven) == 1 or not doubtful:
            return "," if proven == {","} else "."
        # Among grouped numbers, those under 1,000 have no mark; with three decimals throughout, all have one.
        uniform = all("." in text or "," in text for text in texts.values())
        semicolons = self.cells.separator == ";"
        if not proven and ((uniform and semicolons) or ("." in doubtful and not semicolons)):
            return "," if "," in doubtful else "."
        row = next(row for row, text in texts.items() if text == doubtful)
        raise InputError(
            f'{self.label}, row {row}, column "{name}": '
            f'"{doubtful}" could have a decimal mark or a thousands separator. '
            'Say which mark is the decimal one, with decimal="," or decimal=".".'
        )


def read_table(
    source: Any,
    wanted: Sequence[str] = (),
    *,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The `wanted` names help to find the header and the sheet. The options are for ambiguous files."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise InputError(f'separator must be one character, or " " for any white space; got {separator!r}.')
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    try:
        cells = (
            read_file(path, wanted, sheet, separator, decimal, encoding) if path else from_frame(pd.DataFrame(source))
        )
    except InputError:
        raise
    except Exception as error:  # each format's library has its own
        raise InputError(
            f"Cannot read {path or 'the source'} as a table ({type(error).__name__}: {error}). Save it again."
        ) from error
    cells.decimal = decimal or cells.decimal
    return Table(cells, path.name if path else "The table", path.parent if path else Path())
