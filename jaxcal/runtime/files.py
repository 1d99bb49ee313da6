"""Writing files so that a crash or a full disk leaves the old one, or the whole new one."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from jaxcal.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]

PARTIAL = ".partial"  # ends the name of a file that is still being written
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that begins with one
_NUMERIC_KINDS = "fiub"  # NumPy's codes for floats, integers and booleans


def refuse_existing(path: Path, flag: str = "overwrite=True") -> None:
    """Raise if the file exists. `flag` is what the user would add to replace it."""
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name, or add {flag}.")


def write_atomically(target: PathLike, data: bytes | memoryview, overwrite: bool) -> None:
    """Write beside `target`, and rename once the data are on the disk."""
    path = Path(os.path.realpath(target))
    if path.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not overwrite:
        refuse_existing(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _write_to_disk(partial, data)
        if not overwrite:
            refuse_existing(path)  # another process may have made it meanwhile
        os.replace(partial, path)
    except OSError as error:
        advice = "Any earlier file is untouched; free some space or choose another place, and try again."
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}. {advice}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _write_to_disk(path: Path, data: bytes | memoryview) -> None:
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def write_table(frame: "pd.DataFrame", path: PathLike, overwrite: bool) -> None:
    """As CSV, without its index. A name that a spreadsheet would take for a formula gets a leading apostrophe."""
    escaped = frame.apply(_escaped_column).rename(columns=_escaped)
    text = escaped.to_csv(index=False, lineterminator="\n")
    write_atomically(path, text.encode(), overwrite)


def _escaped_column(column: "pd.Series") -> "pd.Series":
    if column.dtype.kind in _NUMERIC_KINDS:
        return column
    return column.map(_escaped)


def _escaped(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
