"""Named or positional input columns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcal.runtime.arrays import Array, backend, floats, traced
from jaxcal.runtime.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = dict[str, Array] | Array | None
ColumnsLike: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame | ArrayLike | None"  # as the user may give them


def require_finite(what: str, values: Array, names: Sequence[str] | None = None, *, missing: bool = False) -> None:
    if traced(values):
        return
    bad = np.isinf(values) if missing else ~np.isfinite(values)
    if bad.any():
        where = np.argwhere(np.atleast_1d(bad))[0]
        place = f"row {where[0]}"
        if names or len(where) > 1:
            index = where[1] if len(where) > 1 else 0
            place += f', column "{names[index]}"' if names else f", column {index}"
        value = np.atleast_1d(values)[tuple(where)]
        raise InputError(
            f"{what} is {'NaN' if np.isnan(value) else 'infinite'} at {place} (counting from 0), with {bad.sum()} such "
            "values in all. Correct them or remove those rows."
        )


def is_named(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def read_columns(what: str, value: Any, *, wide: bool = False) -> tuple[Columns, tuple[str, ...]]:
    """Checked float columns and their names; an array's are x0, x1 and so on. `wide` allows a vector in each row."""
    if value is None:
        return None, ()
    if not is_named(value):
        array = floats(what, value)
        if array.ndim not in (1, 2):
            raise InputError(f"{what} must be an (n, q) array or named columns; got shape {array.shape}.")
        require_finite(what, array)
        width = 1 if array.ndim == 1 else array.shape[1]
        return (array if width else None), tuple(f"x{i}" for i in range(width))
    names = tuple(str(name) for name in value)
    if len(set(names)) < len(names):
        raise InputError(f"{what} repeats a column name: {listing(names)}. Give each column its own.")
    columns = {str(name): floats(f'{what} column "{name}"', value[name]) for name in value}
    if single := [name for name, column in columns.items() if column.ndim == 0]:  # one value serves every row
        rows = max((len(column) for column in columns.values() if column.ndim), default=1)
        columns |= {name: columns[name] * np.ones(rows) for name in single}
    for name, column in columns.items():
        if column.ndim != 1 and not (wide and column.ndim > 1):
            raise InputError(f'{what} column "{name}" must have one value a row; got shape {column.shape}.')
        require_finite(what, column, [name] * (column.size // max(len(column), 1)))
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"{name}: {len(column)}" for name, column in columns.items())
        raise InputError(f"The columns of {what} must have one length; got {lengths}.")
    return columns or None, names


def rows_of(columns: Columns) -> int | None:
    if columns is None:
        return None
    return len(next(iter(columns.values()))) if isinstance(columns, dict) else len(columns)


def as_matrix(columns: Columns, names: Sequence[str], rows: int) -> Float[Array, "n q"]:
    if columns is None:
        return np.zeros((rows, 0))
    if not isinstance(columns, dict):
        return columns.reshape(rows, -1)
    return backend(columns).concatenate([columns[name].reshape(rows, -1) for name in names], axis=1)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`w` for a scalar; `w[0]`, `w[1]` and so on for a vector."""
    return [name + (f"[{', '.join(map(str, index))}]" if shape else "") for index in np.ndindex(shape)]


def require_same_names(what: str, got: Sequence[str], other: str, expected: Sequence[str]) -> None:
    missing, extra = [name for name in expected if name not in got], [name for name in got if name not in expected]
    if missing or extra:
        fault = f'lacks "{missing[0]}"' if missing else f'has "{extra[0]}", which is not in {other}'
        hint = suggestion(missing[0], extra).replace("Did you mean", "Is it") if missing else ""
        raise InputError(
            f"{what} {fault}.{hint} The names must match: {what} has {listing(got)}; {other} has {listing(expected)}."
        )


def group_rows(matrix: Float[np.ndarray, "n q"]) -> tuple[Int[np.ndarray, " u"], Int[np.ndarray, " n"]]:
    """The first row of each set of equal rows, in order of appearance, and each row's set."""
    matrix = np.ascontiguousarray(matrix + 0.0)  # so that -0.0 hashes as 0.0
    hashed = np.zeros(len(matrix), dtype=np.uint64)
    for column in matrix.view(np.uint64).T:
        hashed = (hashed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashed ^= hashed >> np.uint64(29)
    _, first, group = np.unique(hashed, return_index=True, return_inverse=True)
    if len(first) == len(matrix):
        return np.arange(len(matrix)), np.arange(len(matrix))
    if not np.array_equal(matrix[first[group]], matrix):  # two rows shared a hash
        _, first, group = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[group.ravel()]
