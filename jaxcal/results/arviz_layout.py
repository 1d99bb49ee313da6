"""A posterior as the groups of arrays that ArviZ expects."""

from collections.abc import Mapping

import numpy as np

from jaxcal._version import __version__
from jaxcal.data.field import Field
from jaxcal.storage.netcdf import Group, labelled_group

_DRAW_AXES = ("chain", "draw")
_FIELD_AXES = ("row",)


def arviz_groups(
    draws: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], field: Field | None
) -> dict[str, Group]:
    """By ArviZ's names for them. A group that would be empty is left out."""
    credit = {"inference_library": "jaxcal", "inference_library_version": __version__}
    groups = {"posterior": labelled_group(draws, _DRAW_AXES, **credit)}
    if stats:
        groups["sample_stats"] = labelled_group(stats, _DRAW_AXES)
    if field is None:
        return groups
    groups["observed_data"] = labelled_group({"y": field.y}, _FIELD_AXES)
    if field.x_names:
        columns = {f"x_{name}": column for name, column in zip(field.x_names, field.matrix().T)}
        groups["constant_data"] = labelled_group(columns, _FIELD_AXES)
    return groups
