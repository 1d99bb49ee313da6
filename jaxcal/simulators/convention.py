"""What the user's f(x, theta) may take and may return, whether it is written in JAX or not."""

import inspect
from collections.abc import Callable

from jaxtyping import Float

from jaxcal.data.inputs import Inputs
from jaxcal.data.outputs import is_curve_list, pad
from jaxcal.runtime.arrays import Array, backend
from jaxcal.runtime.errors import InputError


def optional_arguments(function: Callable[..., object], offered: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `offered` that the function takes after x and theta."""
    try:
        names = list(inspect.signature(function).parameters)[2:]
    except (TypeError, ValueError):  # some compiled functions have no signature
        return ()
    return tuple(name for name in offered if name in names)


def as_table(
    output: object, at: Inputs, shape: tuple[int, ...] | None, names: tuple[str, ...] | None
) -> Float[Array, "n d"]:
    """What a simulator returned, checked and with one row for each row of x.

    `shape` and `names` are those of the field's y. Without a field, the output itself says how wide a row is.
    """
    array = _as_array(output, shape, names)
    if shape is None:
        has_row_axis = at.x is not None or array.ndim == 2
        shape = array.shape if has_row_axis else (1, *array.shape)
    row_shape = _row_shape(at, shape)
    expected = (at.rows, *row_shape)
    one_row_serves = at.x is None or at.rows == 1
    if array.shape == row_shape and one_row_serves:
        array = backend(array).broadcast_to(array, expected)
    if array.shape != expected:
        raise InputError(
            f"The simulator returned shape {array.shape}, but y has shape {expected}. "
            "It must return one output for each row of x."
        )
    return array.reshape(at.rows, -1)


def _as_array(output: object, shape: tuple[int, ...] | None, names: tuple[str, ...] | None) -> Float[Array, "..."]:
    """From an array, a dict of the field's named outputs, or a list of curves that differ in length."""
    if isinstance(output, dict) and names and set(output) == set(names):
        columns = backend(output).stack([output[name] for name in names], axis=-1)
        is_scalar = shape is not None and len(shape) == 1
        output = columns[..., 0] if is_scalar else columns
    elif is_curve_list(output):
        output, _ = pad("The simulator's", output, 0.0)
    if output is None or isinstance(output, dict | str):
        raise InputError(f"The simulator must return an array shaped like the field's y; it returned {output!r}.")
    return backend(output).asarray(output, dtype=float)


def _row_shape(at: Inputs, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Curves follow the support that is asked for, which need not be the field's."""
    if len(shape) == 1:
        return ()
    if at.support is None:
        return (shape[1],)
    return (at.support.shape[-1],)
