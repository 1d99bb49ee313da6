"""Each kind of file as a DataFrame of raw cells, indexed by the row numbers that its editor shows."""

import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.data.tables import layout
from jaxcal.data.tables.text import fold, spellings, to_utf8
from jaxcal.runtime.errors import InputError, listing, warn

MOST_BYTES = 4 * 2**30
MOST_WORKBOOK_BYTES = 2**30  # unpacked
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)s?:?")


@dataclasses.dataclass
class Cells:
    frame: Any
    names: list[list[str]]  # the spellings of each column's name
    decimal: str | None = "."
    separator: str | None = None
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # of an .npz, whatever their shape


def from_frame(frame: Any) -> Cells:
    return Cells(frame, [[str(name).strip()] for name in frame.columns], None)


def _without_clutter(frame: Any, label: str) -> Any:
    """Empty rows and comments go. Units under the header go with a warning, and a row of totals is refused."""
    texts = [name for name in frame.columns if frame[name].dtype.kind not in "fiub"]
    for name in texts:
        blank = frame[name].map(lambda cell: isinstance(cell, str) and not cell.strip()).astype(bool)
        frame[name] = frame[name].mask(blank)
    keep = frame.notna().to_numpy().any(axis=1)
    if frame.columns[0] in texts:
        keep &= ~frame[frame.columns[0]].map(layout.is_comment).to_numpy(bool)
    frame = frame if keep.all() else frame[keep]
    if len(frame) > 1 and layout.is_units([None if pd.isna(cell) else cell for cell in frame.iloc[0]]):
        warn(f"{label}, row {frame.index[0]}, is taken for units and skipped: {listing(frame.iloc[0].dropna(), 6)}.")
        frame = frame.iloc[1:]
    for name in texts if len(frame) > 1 else ():
        last = frame[name].iloc[-1]
        if isinstance(last, str) and _SUMMARY.fullmatch(fold(last)) and (frame[name] == last).sum() == 1:
            raise InputError(
                f'{label}, row {frame.index[-1]}, is a "{last.strip()}" row, not a measurement. Remove it.'
            )
    return frame


def read_text(
    path: Path, wanted: Sequence[str], separator: str | None, decimal: str | None, encoding: str | None
) -> Cells:
    raw = path.read_bytes()
    data, unknown = to_utf8(raw, path.name, encoding)
    found = layout.text_layout(data, path.name, wanted, unknown, separator)
    decimal, names = decimal or layout.sample_decimal(found), found.names
    rows = [row for row in map(layout.trimmed, found.rows) if row and not layout.is_comment(row[0])]
    if len(rows) > 2 and all(len(row) == len(names) + 1 for row in rows) and _are_row_names([row[0] for row in rows]):
        names = ["", *names]  # R leaves their header out
    # pandas reads a file by name in parallel, which a tidy one allows.
    tidy = found.first == 1 and raw.isascii() and not any(mark in raw for mark in (b"#", b"\0", b"\x1a"))
    # Spare columns catch rows that are too long, which pandas would shift or cut.
    width = max([len(names), *(len(row) for row in found.rows if row and not layout.is_comment(row[0]))]) + 1
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                path if tidy else _body(data, found.first),
                skiprows=1,
                compression=None,
                sep=r"\s+" if found.separator == " " else found.separator,
                names=range(width),
                decimal=decimal or ".",
                dtype=None if decimal else object,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=found.separator != "\t",
            )
    except pd.errors.ParserError as error:
        where = re.search(r"(line|row) (\d+)", str(error))
        row = f", row {int(where[2]) + found.first - (where[1] == 'line')}," if where else ""
        raise InputError(
            f"{path.name}{row} has more cells than the header's {len(names)}, or an open quote. Correct it."
        ) from None
    frame.index = pd.RangeIndex(found.first + 1, found.first + 1 + len(frame))
    frame = _without_clutter(frame, path.name)
    if (extra := frame.iloc[:, len(names) :].notna().to_numpy().any(axis=1)).any():
        hint = " If commas mark decimals, save it with semicolons between cells." * (found.separator == ",")
        raise InputError(
            f"{path.name}, row {frame.index[extra.argmax()]}, has more cells than the header's {len(names)}.{hint}"
        )
    if found.separator == " " and (short := frame[len(names) - 1].isna().to_numpy()).any():
        raise InputError(
            f"{path.name}, row {frame.index[short.argmax()]}, lacks a cell, and spaces do not show which. "
            "Write NaN there."
        )
    return Cells(frame.iloc[:, : len(names)], [spellings(name, unknown) for name in names], decimal, found.separator)


def _body(data: bytes, first: int) -> io.BytesIO:
    """A stand-in header, then the lines from `first` on; comments are blanked, so that rows keep their numbers."""
    start = 0
    for _ in range(first):
        start = data.find(b"\n", start) + 1 or len(data)
    body = data[start:]
    return io.BytesIO(
        b"header\n" + (re.sub(rb"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A|##).*$", b"", body) if b"#" in body else body)
    )


def _are_row_names(cells: list[str]) -> bool:
    return cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Cells:
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f'{path.name} has no sheet "{sheet}". Its sheets are: {listing(book.sheetnames)}.')
        headers = {}
        for page in book.worksheets:
            page.reset_dimensions()  # what a file declares may be wrong, or vast
            header = layout.find_header(list(page.iter_rows(max_row=layout.SAMPLE_LINES, values_only=True)), wanted)
            if header and sheet in (None, page.title):
                headers[page.title] = header
        if not headers:
            raise InputError(f"{path.name} has no header. Add a first row that names the columns.")
        best = max((h.matches, h.steady > 0) for h in headers.values())
        titles = [title for title, h in headers.items() if (h.matches, h.steady > 0) == best]
        if len(titles) > 1 and (best[0] or not wanted):
            raise InputError(
                f"{path.name} has such a table on several sheets: {listing(titles)}. Pick one with sheet=."
            )
        first = headers[titles[0]].row
        top, *rows = list(book[titles[0]].iter_rows(values_only=True))[first:]
    names = layout.header_names(top)
    cells = [(*row, *[None] * len(names))[: len(names)] for row in rows]
    frame = pd.DataFrame(cells, range(first + 2, first + 2 + len(rows)), range(len(names)), dtype=object)
    return Cells(_without_clutter(frame, path.name).infer_objects(), [[name] for name in names], None)


def read_arrays(path: Path) -> Cells:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return from_frame(pd.DataFrame(loaded))
    with loaded:
        arrays = {name: loaded[name] for name in loaded.files}
    return Cells(pd.DataFrame(), [], arrays=arrays)


def read_file(path: Path, wanted: Sequence[str], sheet: Any, separator: Any, decimal: Any, encoding: Any) -> Cells:
    """By what the file holds, whatever its extension."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check its name; in a config, paths are relative to the config.")
    _require_size(path, path.stat().st_size, MOST_BYTES)
    with open(path, "rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
        arrays = all(name.endswith(".npy") for name in members)
        _require_size(path, size, MOST_BYTES if arrays else MOST_WORKBOOK_BYTES)
        return read_arrays(path) if arrays else read_workbook(path, wanted, sheet)
    if magic.startswith(b"\x93NUMPY"):
        return read_arrays(path)
    if magic.startswith(b"PAR1"):
        import pyarrow.parquet

        shape = pyarrow.parquet.read_metadata(path)
        _require_size(path, 8 * shape.num_rows * shape.num_columns, MOST_BYTES)
        frame = pd.read_parquet(path)
        return from_frame(frame.reset_index(drop=frame.index.names == [None]))
    if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path.name} is an old or encrypted Excel file, or is compressed. Save it as .xlsx or plain CSV."
        )
    return read_text(path, wanted, separator, decimal, encoding)


def _require_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{path.name} holds {size / 2**30:.1f} GB, and the limit is {most // 2**30} GB. Split it, or pass arrays."
        )
