"""The sizes to which default priors are scaled, and spreads that have one value for each output."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import require_same_names
from jaxcal.data.field import Field
from jaxcal.priors.settings import spread_setting
from jaxcal.runtime.arrays import Array, backend, spread
from jaxcal.runtime.errors import InputError
from jaxcal.simulators.base import Simulator

_MOST_SEPARATE_OUTPUTS = 50


def outputs_are_separate(field: Field, simulator: Simulator) -> bool:
    """Whether the columns of y may be in different units, rather than points of one curve."""
    if field.support is not None or not 1 < field.table.shape[1] <= _MOST_SEPARATE_OUTPUTS:
        return False
    return field.y_names is not None or field.rows > 1 or simulator.output_spread() is not None


def output_scale(field: Field, simulator: Simulator, separate: bool) -> Float[Array, "*d"]:
    """The sd of the measurements. Where they do not vary: that of the runs, or else a tenth of their size."""
    y, axis = field.table, 0 if separate else None
    xp = backend(y)
    fallback = simulator.output_spread()
    if fallback is None:
        size = xp.max(xp.abs(xp.nan_to_num(y)), axis=axis)
        fallback = xp.where(size > 0, 0.1 * size, 1.0)
    elif not separate or len(fallback) != y.shape[1]:
        fallback = backend(fallback).mean(fallback)
    return spread(y, fallback, axis=axis)


def by_output_setting(what: str, value: Any) -> Any:
    """As `spread_setting`, but a vector or a dict of numbers by output name is allowed."""
    if isinstance(value, dict):
        return {str(name): spread_setting(f'{what} "{name}"', item) for name, item in value.items()}
    return spread_setting(what, value, scalar=False)


def in_output_order(what: str, value: Any, field: Field) -> Any:
    if not isinstance(value, dict):
        return value
    require_same_names(what, list(value), "the field's y", field.y_names or ())
    if any(hasattr(item, "log_prob") for item in value.values()):
        raise InputError(
            f"{what} by name takes numbers. For priors, give one distribution with a value for each output."
        )
    return (np if not value else backend(value)).stack([value[name] for name in field.y_names or ()])
