"""`jaxcal init`: a first config, from the user's tables."""

import contextlib
import json
import os
import re
from pathlib import Path

import numpy as np

from jaxcal.data.tables.table import Table, read_table
from jaxcal.data.tables.text import fold
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.files import refuse_existing, write_atomically

_LABEL = re.compile(r"(run|case|row|sample|file)?[ _]?(id|index|no|number)|run|unnamed: \d+|")


def _numeric(table: Table) -> dict[str, np.ndarray]:
    columns = {}
    for name in table.names:
        with contextlib.suppress(InputError):
            if not _LABEL.fullmatch(fold(name)):
                columns[name] = table.numbers(name, "init")
    if not columns:
        raise InputError(f"{table.label} has no column of numbers. {table.describe()}")
    return columns


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON's strings and lists are TOML's too


def init_config(field_path: Path, runs_path: Path | None, y: str | None, out: Path, overwrite: bool) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    table = read_table(field_path, [y] if y else [])
    field = _numeric(table)
    runs = _numeric(read_table(runs_path, list(field))) if runs_path else {}
    shared = [name for name in field if not runs_path or fold(name) in map(fold, runs)]
    if not shared:
        raise InputError(
            f"The tables share no column: one has {listing(field)}, the other {listing(runs)}. Name them alike."
        )
    y = table.names[table.find(y, "--y")] if y else shared[-1]
    table.numbers(y, "--y")
    theta = {
        name: values for name, values in runs.items() if fold(name) not in map(fold, table.names) and np.ptp(values)
    }
    unused = [name for name in table.names if name and name not in shared]

    def relative(path: Path) -> str:
        return _text(Path(os.path.relpath(path.resolve(), out.resolve().parent)).as_posix())

    lines = ["# Check the guesses below, then use `jaxcal check` and `jaxcal run`. Paths are relative to this file."]
    lines += ["format = 1", "seed = 0", "", "[field]", f"file = {relative(field_path)}"]
    lines += [f"x = {_text([name for name in shared if name != y])}  # the conditions of each measurement"]
    lines += [f"y = {_text(y)}  # what was measured", *[f"# Not used: {_text(unused)}"] * bool(unused), ""]
    if runs_path:
        lines += ["[runs]  # an emulator is fitted to these", f"file = {relative(runs_path)}", ""]
    else:
        lines += [
            "[simulator]  # write f(x, theta) with jax.numpy; for other code, use blackbox = in place of function ="
        ]
        lines += ['function = "model.py:simulator"', ""]
    lines.append("[parameters]  # what is unknown" + "; these are the ranges of the runs" * bool(theta))
    for name, values in (theta or {"theta": np.array([0.0, 1.0])}).items():
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)
        lines.append(f'{key} = {{ prior = "uniform", low = {values.min():.10g}, high = {values.max():.10g} }}')
    lines += ["", "[discrepancy]  # allows for what the simulator misses; remove it to trust the simulator fully", ""]
    lines += [
        "# [noise]  # left out, it is estimated",
        "# sd = 0.1",
        "",
        "# [method]  # left out, one is picked",
        '# name = "nuts"',
        "",
    ]
    write_atomically(out, "\n".join(lines).encode(), overwrite)
    print(f"Wrote {out}. It takes {_text(y)} as the output; to change that, edit it or use --y.")
