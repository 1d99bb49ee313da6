"""Anything computed from a likelihood, at many values of the parameters, wherever its simulator runs."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxcal.runtime.arrays import Array, Params, take
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.target.likelihood import LogLikelihood, Simulated

P = TypeVar("P", bound=Mapping[str, Array])
R = TypeVar("R")

_HOST_BATCH = 2048  # runs of a simulator on the host whose outputs are held at once


class _Task(eqx.Module):
    """What every item of a batch shares."""

    likelihood: LogLikelihood
    function: Callable[..., PyTree] = eqx.field(static=True)
    options: tuple[tuple[str, Hashable], ...] = eqx.field(static=True)


class _Item(NamedTuple):
    params: Params
    simulated: Simulated | None
    extras: tuple[Array, ...]


def _perform(task: _Task, item: _Item) -> PyTree:
    return task.function(task.likelihood, item.params, item.simulated, *item.extras, **dict(task.options))


def batch_size(params: Mapping[str, Array]) -> int:
    return len(next(iter(params.values())))


def evenly(params: P, size: int) -> P:
    """At most `size` of a batch, evenly spaced."""
    total = batch_size(params)
    return take(params, np.linspace(0, total - 1, min(total, size)).round().astype(int))


def map_params(
    function: Callable[..., R],
    likelihood: LogLikelihood,
    params: Mapping[str, Array],
    *extras: Array,
    simulated: Simulated | None = None,
    **options: Hashable,
) -> R:
    """Compile `function(likelihood, params, simulated, *extras, **options)`, and map it over a batch.

    Args:
        function: It must be the same object from call to call, or it compiles again.
        likelihood: If its simulator runs on the host, it is run here, and `function` gets what it gave; else None.
        params: A batch of parameters.
        *extras: Further arrays with the batch's leading axis.
        simulated: What the simulator gave for this batch, if that is known.
        **options: Values that are not traced.

    Returns:
        What `function` returns, as NumPy arrays with the batch's leading axis.
    """
    task = _Task(likelihood, function, tuple(options.items()))
    execution = likelihood.execution
    size = batch_size(params)
    step = _HOST_BATCH if execution.on_host else size
    parts = []
    for start in range(0, size, step):
        items = take(_Item(dict(params), simulated, extras), slice(start, start + step))
        if simulated is None:
            items = items._replace(simulated=likelihood.simulate_on_host(items.params))
        parts.append(map_chunks(_perform, task, items, execution.evaluation_bytes))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def nan_as_impossible(log_density: Float[Array, "*batch"]) -> Float[jax.Array, "*batch"]:
    """Minus infinity in place of NaN and of plus infinity."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def _log_likelihood(likelihood: LogLikelihood, params: Params, simulated: Simulated | None) -> Float[jax.Array, ""]:
    return nan_as_impossible(likelihood(params, simulated))


def log_likelihoods(
    likelihood: LogLikelihood, params: Mapping[str, Array], simulated: Simulated | None = None
) -> Float[np.ndarray, " size"]:
    """At a batch of parameters; minus infinity where the simulator gives NaN."""
    return np.asarray(map_params(_log_likelihood, likelihood, params, simulated=simulated))


def check_possible(values: Float[np.ndarray, "..."], where: str = "draws from the prior", refuse: bool = True) -> None:
    """Warn about points of zero density, and refuse if there is no other kind."""
    failed = int(np.sum(~np.isfinite(values)))
    if failed == values.size and refuse:
        raise InputError(
            f"The likelihood is NaN or zero at all {values.size} {where}. Check that the simulator gives finite "
            "output there, and narrow the priors to where it does."
        )
    if failed:
        warn(
            f"The simulator gives NaN, or the likelihood is not finite, at {failed} of {values.size} {where}. Those "
            "points count as zero density. If that is not intended, narrow the priors or correct the simulator."
        )
