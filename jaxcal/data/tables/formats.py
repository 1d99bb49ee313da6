"""Telling a file's format by what it holds, whatever its extension, and reading the binary ones."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcal.data.tables.cells import Cells, from_frame
from jaxcal.data.tables.delimited import read_text
from jaxcal.data.tables.workbook import read_workbook
from jaxcal.runtime.errors import InputError

_GIGABYTE = 2**30
MOST_BYTES = 4 * _GIGABYTE  # a table is read whole, and a few copies of it must fit in memory
MOST_WORKBOOK_BYTES = _GIGABYTE  # unpacked; less, as each of its cells becomes a Python object
_NUMBER_BYTES = 8

# What each format begins with.
_ZIP = b"PK\x03\x04"  # both .xlsx and .npz
_NPY = b"\x93NUMPY"
_PARQUET = b"PAR1"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"


def read_file(
    path: Path,
    wanted: Sequence[str],
    sheet: str | None,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Cells:
    """The arguments are those of `read_table`."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check its name; in a config, paths are relative to the config.")
    _require_size(path, path.stat().st_size, MOST_BYTES)
    with open(path, "rb") as file:
        start = file.read(len(_NPY))  # the longest
    if start.startswith(_ZIP):
        return _read_archive(path, wanted, sheet)
    if start.startswith(_NPY):
        return _read_arrays(path)
    if start.startswith(_PARQUET):
        return _read_parquet(path)
    if start.startswith((_OLD_EXCEL, _GZIP)):
        raise InputError(
            f"{path.name} is an old or encrypted Excel file, or is compressed. Save it as .xlsx or plain CSV."
        )
    return read_text(path, wanted, separator, decimal, encoding)


def _read_archive(path: Path, wanted: Sequence[str], sheet: str | None) -> Cells:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    unpacked_size = sum(member.file_size for member in members)
    if all(member.filename.endswith(".npy") for member in members):
        _require_size(path, unpacked_size, MOST_BYTES)
        return _read_arrays(path)
    _require_size(path, unpacked_size, MOST_WORKBOOK_BYTES)
    return read_workbook(path, wanted, sheet)


def _read_arrays(path: Path) -> Cells:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return from_frame(pd.DataFrame(loaded))
    with loaded:
        arrays = {name: loaded[name] for name in loaded.files}
    return Cells(pd.DataFrame(), names=[], arrays=arrays)


def _read_parquet(path: Path) -> Cells:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    _require_size(path, _NUMBER_BYTES * metadata.num_rows * metadata.num_columns, MOST_BYTES)
    frame = pd.read_parquet(path)
    index_is_unnamed = frame.index.names == [None]  # a named one is a column like any other
    return from_frame(frame.reset_index(drop=index_is_unnamed))


def _require_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{path.name} holds {size / _GIGABYTE:.1f} GB, and the limit is {most // _GIGABYTE} GB. "
            "Split it, or pass arrays."
        )
