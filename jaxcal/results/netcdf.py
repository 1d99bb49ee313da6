"""ArviZ's layout, as a `DataTree` or as a file. Writing needs no xarray, which imports Dask if that is installed."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from jaxcal._version import __version__
from jaxcal.results.codec import Absent


class Group(NamedTuple):
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]  # each with its dimensions
    attributes: dict[str, Any]


def variable_names(names: Any) -> list[str]:
    """netCDF forbids slashes, and ArviZ has its own use for "chain" and "draw"."""
    safe: list[str] = []
    for name in names:
        new = re.sub(r"[/\0]|^\.?$", "_", name)
        while new in ("chain", "draw", *safe) or (new != name and new in names):
            new += "_"
        safe.append(new)
    return safe


def _sizes(variables: dict[str, Any]) -> dict[str, int]:
    return {dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape)}


def _group(arrays: dict[str, Any], leading: tuple[str, ...], **attributes: str) -> Group:
    variables = {}
    for name, values in zip(variable_names(arrays), map(np.asarray, arrays.values())):
        variables[name] = (*leading, *(f"{name}_dim_{i}" for i in range(values.ndim - len(leading)))), values
    coordinates = {dim: ((dim,), np.arange(size)) for dim, size in _sizes(variables).items()}
    return Group(variables | coordinates, attributes)


def arviz_groups(posterior: Any) -> dict[str, Group]:
    credit = {"inference_library": "jaxcal", "inference_library_version": __version__}
    groups = {"posterior": _group(posterior.draws, ("chain", "draw"), **credit)}
    if posterior.stats:
        groups["sample_stats"] = _group(posterior.stats, ("chain", "draw"))
    if not isinstance(posterior.problem, Absent):
        field = posterior.problem.field
        groups["observed_data"] = _group({"y": field.y}, ("row",))
        if field.x_names:
            columns = {f"x_{name}": column for name, column in zip(field.x_names, field.matrix().T)}
            groups["constant_data"] = _group(columns, ("row",))
    return groups


def to_datatree(groups: dict[str, Group]) -> Any:
    import xarray as xr

    return xr.DataTree.from_dict(
        {name: xr.Dataset(own.variables, attrs=own.attributes) for name, own in groups.items()}
    )


def to_netcdf(groups: dict[str, Group], attributes: dict[str, Any]) -> memoryview:
    """Built in memory, because HDF5 does not fail cleanly on a full disk."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for title, group in groups.items():
            node = file.create_group(title)
            node.attrs.update(group.attributes)
            node.dimensions = _sizes(group.variables)
            for name, (dims, values) in group.variables.items():
                variable = node.create_variable(name, dims, np.int8 if values.dtype == bool else values.dtype)
                variable[...] = values
                if values.dtype == bool:
                    variable.attrs["dtype"] = "bool"  # xarray's convention, as netCDF has no such type
    return buffer.getbuffer()
