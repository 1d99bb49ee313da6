"""Checks on outputs: scalars, vectors, and curves on a support."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import is_named, require_finite
from jaxcal.runtime.arrays import Array, backend, floats
from jaxcal.runtime.errors import InputError


def is_curve_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and np.ndim(value[0]) > 0


def pad(what: str, curves: Any, fill: float | None) -> tuple[Float[Array, "n d"], tuple[int, ...]]:
    """Curves of any lengths as one array, filled with `fill` or else with each curve's last value."""
    arrays = [floats(f"{what} curve {i}", curve) for i, curve in enumerate(curves)]
    for i, array in enumerate(arrays):
        if array.ndim != 1 or not len(array):
            raise InputError(f"{what} curve {i} must be a non-empty vector; got shape {array.shape}.")
    xp, width = backend(arrays), max(map(len, arrays))
    rows = [xp.concatenate([a, xp.full(width - len(a), a[-1] if fill is None else fill)]) for a in arrays]
    return xp.stack(rows), tuple(map(len, arrays))


def read_support(what: str, support: Any) -> tuple[Array, tuple[int, ...] | None]:
    lengths = None
    if is_curve_list(support):
        support, lengths = pad(what, support, None)
    support = floats(what, support)
    if support.ndim not in (1, 2) or not support.size:
        raise InputError(f"{what} must be one vector, or one vector for each row; got shape {support.shape}.")
    require_finite(what, support)
    return support, lengths


def read_outputs(
    what: str, y: Any, support: Any, rows: int | None
) -> tuple[Array, Array | None, tuple[str, ...] | None, tuple[int, ...] | None]:
    """`y` as (n,) or (n, d), its support, the outputs' names if it has any, and the lengths of ragged curves."""
    if y is None:
        raise InputError(f"{what} needs y, the output: {what}(x=..., y=...).")
    names: tuple[str, ...] | None = None
    lengths = None
    if is_named(y):
        names = tuple(map(str, y))
        columns, sizes = pad(f"{what} y", [np.atleast_1d(y[name]) for name in y], np.nan)
        if len(set(sizes)) > 1:
            raise InputError(f"The columns of {what} y must have one length; got {dict(zip(names, sizes))}.")
        y = columns.T
    elif is_curve_list(y):
        y, lengths = pad(f"{what} y", y, np.nan)
    elif isinstance(getattr(y, "name", None), str):
        names = (y.name,)
    y = floats(f"{what} y", y)
    y = y.reshape(1) if y.ndim == 0 else y
    if y.ndim > 2 or not y.size:
        raise InputError(f"{what} y must have shape (n,) or (n, d) and not be empty; got shape {y.shape}.")
    if support is not None:
        support, sizes_given = read_support(f"{what} support", support)
        if y.ndim == 1 and rows in (None, 1):
            y, names = y[None], None
        _match_support(what, y, lengths, support, sizes_given)
    elif lengths and len(set(lengths)) > 1:
        raise InputError(f"{what} has curves of different lengths, so it needs support=, a list with one for each.")
    if rows not in (None, len(y)):
        raise InputError(f"{what} has {rows} rows of inputs but {len(y)} of y. Give one y for each row.")
    return y, support, names, lengths if lengths and len(set(lengths)) > 1 else None


def _match_support(what: str, y: Array, lengths: Any, support: Array, sizes: Any) -> None:
    if y.ndim != 2:
        raise InputError(f"{what} has a support, so y must hold one curve a row; got shape {y.shape}.")
    if support.ndim == 2 and len(support) != len(y):
        raise InputError(f"{what} has {len(y)} curves but {len(support)} supports. Give one support, or one for each.")
    for row, (values, points) in enumerate(
        zip(lengths or [y.shape[1]] * len(y), sizes or [support.shape[-1]] * len(y))
    ):
        if values != points:
            raise InputError(
                f"{what} curve {row} has {values} values but its support has {points} points. Give one value a point."
            )
