"""`grid`: the likelihood on a product of values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcal.data.columns import require_finite
from jaxcal.model.problem import Problem, require_problem
from jaxcal.runtime.arrays import floats
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.precision import precision, require
from jaxcal.runtime.progress import progress_bar
from jaxcal.target.batches import check_possible, log_likelihoods

MOST_POINTS = 10**9
_BLOCK = 2**16


def grid(problem: Problem, values: Mapping[str, Any], *, progress: bool | None = False) -> Any:
    """The log-likelihood on the product of `values`, as an `xarray.DataArray` with a dimension for each vector.

    Every name in `problem.free` needs a vector of values, or one value to hold it at. Only the result is as large as
    the grid.
    """
    import xarray as xr

    require_problem(problem)
    check_type("values", values, Mapping, 'a dict such as {"g": np.linspace(6, 14, 101)}')
    free = problem.free
    given = {name: np.asarray(floats(f'The grid of "{name}"', value)) for name, value in values.items()}
    if missing := [name for name in free if name not in given and given.keys() <= free.keys()]:
        raise InputError(
            f"grid needs every free parameter, and lacks {listing(missing)}. Give each a vector or one value, such as "
            "those of jc.optimize(problem, key=0).params, or fix it in the problem, as with jc.Noise(sd=0.1)."
        )
    axes = {name: value for name, value in given.items() if name in free and value.ndim > len(free[name].shape())}
    for name, value in given.items():
        require_finite(f'The grid of "{name}"', value)
        if not value.size:
            raise InputError(f'The grid of "{name}" is empty. Give at least one value.')
    problem.checked({name: value[0] if name in axes else value for name, value in given.items()})
    shape = tuple(map(len, axes.values()))
    total = math.prod(shape)
    if total > MOST_POINTS:
        raise InputError(f"The grid has {total:,} points, and the limit is {MOST_POINTS:,}. Use jc.calibrate instead.")
    result = np.empty(total)
    with precision(require(problem.dtype)), progress_bar("grid", total, progress) as advance:
        for start in range(0, total, _BLOCK):
            flat = np.minimum(np.arange(start, start + min(total, _BLOCK)), total - 1)
            size = min(_BLOCK, total - start)
            flat = flat[: max(size, min(total, 8192))]  # a short last block keeps the compiled shape
            index = dict(zip(axes, np.unravel_index(flat, shape or (1,))))
            params = {
                name: value[index[name]] if name in axes else np.broadcast_to(value, (len(flat), *value.shape))
                for name, value in given.items()
            }
            result[start : start + size] = log_likelihoods(problem.likelihood, params)[:size]
            advance(size)
    check_possible(result, "grid points", refuse=False)
    coords = {name: value for name, value in given.items() if value.ndim == (name in axes)}
    return xr.DataArray(result.reshape(shape), dims=list(axes), coords=coords, name="log_likelihood")
