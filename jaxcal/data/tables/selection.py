"""Picking inputs and outputs from a table, in wide or long form."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.data.columns import group_rows
from jaxcal.data.tables.table import READING, Table, read_table
from jaxcal.runtime.errors import InputError, suggestion


def named(what: str, choice: Any) -> dict[str, str]:
    """New name to column, from a name, a list of names or such a dict."""
    if choice is None:
        return {}
    if isinstance(choice, Mapping):
        return {str(name): str(column) for name, column in choice.items()}
    names = list(map(str, choice)) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    if len(set(names)) < len(names):
        raise InputError(f"{what} names a column twice: {names}. Name each once.")
    return {str(name): str(name) for name in names}


def wanted_names(choices: dict[str, Any]) -> list[str]:
    """Every column that these choices name."""
    names = [column for role in ("x", "theta", "y") for column in named(role, choices.get(role)).values()]
    return names + [choices[role] for role in ("support", "curve") if isinstance(choices.get(role), str)]


def select(
    source: Any, inputs: dict[str, Any], y: Any, support: Any, curve: Any, reading: dict[str, Any], *, missing: bool
) -> tuple[dict[str, Any], Any, Any]:
    """Named input columns for each role, the outputs and their support."""
    for option in reading.keys() - {*READING, "y_file"}:
        raise InputError(f'from_table has no option "{option}".{suggestion(option, READING)}')
    y_file, wanted = reading.pop("y_file", None), wanted_names(inputs | {"y": y, "support": support, "curve": curve})
    table = source if isinstance(source, Table) else read_table(source, wanted, **reading)
    chosen = {
        role: {name: table.numbers(column, role) for name, column in named(role, choice).items()} or None
        for role, choice in inputs.items()
    }
    if y_file is not None:
        table, y = read_table(table.folder / y_file, wanted_names({"y": y}), **reading), y or "*"
    if isinstance(y, str) and (block := table.array(y, "y")) is not None and block.ndim == 2:
        return chosen, block, table.array(support, "support") if isinstance(support, str) else support
    outputs = table.expand(named("y", y))
    if not outputs:
        raise InputError(f"Say which column of {table.label} is the output, with y=. {table.describe()}")
    if support is True:
        support = [_number_in(name, table) for name in outputs]
    if isinstance(support, str):
        if len(outputs) != 1:
            raise InputError(f"Curves in long form have one y column; got {list(outputs)}.")
        values = table.numbers(next(iter(outputs.values())), "y", missing=missing)
        return _long_form(table, chosen, values, table.numbers(support, "support"), curve)
    if curve is not None:
        raise InputError("curve= is for the long form, in which support= names a column. Give both, or neither.")
    columns = {
        name: table.numbers(column, "y", missing=missing and len(outputs) > 1) for name, column in outputs.items()
    }
    if isinstance(y, str) and len(columns) == 1 and support is None:
        ((name, values),) = columns.items()
        return chosen, pd.Series(values, name=name), None
    return chosen, columns, support


def _number_in(name: str, table: Table) -> float:
    """The last number in a column's name, as in "0.5" or "t_0.5"."""
    numbers = re.findall(r"(?:(?<![^\W_])-)?\d*[.,]?\d+(?:[eE][+-]?\d+)?", name)
    if not numbers:
        raise InputError(
            f'support=True reads points from the columns\' names, and "{name}" in {table.label} holds no number.'
        )
    return float(numbers[-1].replace(",", "."))


def _long_form(table: Table, chosen: dict[str, Any], values: np.ndarray, points: np.ndarray, curve: Any) -> Any:
    keys = [column for columns in chosen.values() for column in (columns or {}).values()]
    if curve is not None:
        keys.append(table.labels(curve, "curve"))
    first, group = group_rows(np.column_stack(keys or [np.zeros(len(values))]))
    order = np.lexsort((points, group))
    cuts = np.cumsum(np.bincount(group))[:-1]
    inputs = {role: columns and {name: v[first] for name, v in columns.items()} for role, columns in chosen.items()}
    return inputs, np.split(values[order], cuts), np.split(points[order], cuts)
