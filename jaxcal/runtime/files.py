"""Writing files so that a crash or a full disk leaves the old one, or the whole new one."""

import contextlib
import os
from pathlib import Path
from typing import Any, TypeAlias

from jaxcal.runtime.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

PARTIAL = ".partial"


def refuse_existing(path: Path, flag: str = "overwrite=True") -> None:
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name, or add {flag}.")


def write_atomically(target: Any, data: bytes | memoryview, overwrite: bool) -> None:
    path = Path(os.path.realpath(target))
    if path.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not overwrite:
        refuse_existing(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            refuse_existing(path)
        os.replace(partial, path)
    except OSError as error:
        advice = "Any earlier file is untouched; free some space or choose another place, and try again."
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}. {advice}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_table(frame: Any, path: Any, overwrite: bool) -> None:
    """As CSV, without its index. A name that a spreadsheet would take for a formula gets a leading apostrophe."""

    def text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(text)).rename(columns=text)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n").encode(), overwrite)
