"""Tables from files or DataFrames, with errors that name the file, row and column."""

import dataclasses
import fnmatch
import os
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.runtime.errors import InputError, listing, suggestion


def fold(name: object) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


@dataclasses.dataclass(frozen=True)
class Table:
    frame: Any
    label: str

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def describe(self) -> str:
        return f"Its columns are: {listing(self.names)}."

    def find(self, name: str, role: str) -> int:
        """The column of exactly this name, or else the only one that differs in case or spaces."""
        for same in (str, fold):
            found = [i for i, column in enumerate(self.names) if same(column) == same(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f'{self.label} has {len(found)} columns named "{name}". Rename all but one.')
        raise InputError(
            f'{self.label} has no column "{name}", which {role} names.{suggestion(name, self.names)} {self.describe()}'
        )

    def expand(self, columns: dict[str, str]) -> dict[str, str]:
        """Replace a pattern such as "v_*" by the columns that it matches, in the table's order."""
        expanded = {}
        for name, column in columns.items():
            pattern = "*" in column and column not in self.names
            matches = [item for item in self.names if pattern and fnmatch.fnmatchcase(fold(item), fold(column))]
            expanded.update(dict(zip(matches, matches)) or {name: column})
        return expanded

    def labels(self, name: str, role: str) -> np.ndarray:
        """A number for each distinct value of a column of any type."""
        return self.frame.iloc[:, self.find(name, role)].factorize()[0].astype(float)

    def numbers(self, name: str, role: str, *, missing: bool = False) -> np.ndarray:
        import pandas as pd

        cells = self.frame.iloc[:, self.find(name, role)]
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)
        bad = ~np.isfinite(values) & ~(missing & cells.isna().to_numpy())
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(f'{self.label}, row {row}, column "{name}": {cells.iloc[row]!r} is not a finite number.')
        return values


def read_table(source: Any) -> Table:
    import pandas as pd

    if not isinstance(source, str | os.PathLike):
        return Table(pd.DataFrame(source), "The table")
    try:
        return Table(pd.read_csv(source, float_precision="round_trip"), Path(source).name)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {source}: {error}") from None
