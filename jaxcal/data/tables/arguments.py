"""The types of `from_table`'s arguments. They are apart from the readers, so that naming them imports no pandas."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from jaxcal.runtime.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

    from jaxcal.data.tables.table import Table

TableSource: TypeAlias = "PathLike | pd.DataFrame | Mapping[str, ArrayLike] | Table"
ColumnChoice: TypeAlias = str | Iterable[str] | Mapping[str, str] | None  # the dict is of new name to column
SupportChoice: TypeAlias = ArrayLike | str | bool | None  # the points, their column, or True to read them from names


class FileOptions(TypedDict, total=False):
    """What an ambiguous file leaves open."""

    sheet: str | None
    separator: str | None
    decimal: str | None
    encoding: str | None


class Reading(FileOptions, total=False):
    """The further options of `from_table`."""

    y_file: PathLike | None  # holds the outputs; its path is relative to the table's folder
