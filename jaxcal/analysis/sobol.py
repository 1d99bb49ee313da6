"""Sobol indices: which parameters the output's variance comes from."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float

from jaxcal.data.columns import read_columns, rows_of
from jaxcal.data.inputs import Inputs, new_inputs
from jaxcal.emulators.emulator import Emulator
from jaxcal.priors.settings import read_priors
from jaxcal.runtime.arrays import Params, take
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.keys import Key, generator
from jaxcal.runtime.parallel.chunks import UNBATCHED_BYTES, map_chunks
from jaxcal.runtime.precision import precision, require
from jaxcal.simulators.campaigns.designs import prior_quantiles
from jaxcal.simulators.external.simulator import External
from jaxcal.simulators.external.worker import attempt
from jaxcal.simulators.function import as_simulator

_REPEATS = 8  # independent scramblings, whose spread gives the intervals


def _call(shared: Any, theta: Params) -> jax.Array:
    return jax.numpy.ravel(shared[0].call(shared[1], theta, None))


def _outputs(simulator: Any, at: Inputs, theta: Params, size: int) -> Float[np.ndarray, "size outputs"]:
    if isinstance(simulator, Emulator):
        rows = take(at.x, np.tile(np.arange(at.rows), size))
        return np.reshape(
            simulator.predict(rows, {n: np.repeat(v, at.rows, axis=0) for n, v in theta.items()}).mean, (size, -1)
        )
    if isinstance(simulator, External):
        outcomes = [attempt(simulator.call, (at.user_x, take(theta, i), 0, at.support)) for i in range(size)]
        for outcome in outcomes:
            if outcome.status != "ok":
                raise InputError(
                    f"Sobol indices need an output everywhere in the priors, and a run failed: {outcome.reason}"
                )
        return np.array([np.ravel(outcome.output) for outcome in outcomes], dtype=float)
    simulator = simulator.inspected(at, take(theta, 0))
    width = jax.eval_shape(_call, (simulator, at), take(theta, 0)).size
    return map_chunks(
        _call, (simulator, at), theta, UNBATCHED_BYTES if simulator.factors_matrices else 64 * width + 256
    )


def sobol(
    simulator: Any, priors: Mapping[str, Any], *, key: Key, x: Any = None, size: int = 32768, dtype: str = "float64"
) -> Any:
    """A DataFrame of `first_order` and `total` indices under the priors, each with a 95% interval (`_low`, `_high`).

    `simulator` is a function or an emulator's mean, taken at the rows of `x` (named columns, an array or a `Field`).
    With several outputs the index is (output, parameter): outputs are numbered row by row, and "all" weights them by
    their variances. A vector parameter counts as one. It takes `size` x (parameters + 2) evaluations.
    """
    import pandas as pd

    simulator, named, rng = as_simulator(simulator), read_priors(priors), generator(key)
    free, power = named.free, math.ceil(math.log2(check_int("size", size, 8 * _REPEATS) / _REPEATS))
    if simulator.stochastic or not free:
        raise InputError(
            "Sobol indices need a prior on some parameter, and a deterministic simulator; emulate a random one."
        )
    if not isinstance(x, Inputs):
        columns, names = read_columns("x", x)
        x = new_inputs(columns, names, rows_of(columns) or 1)
    edges = np.cumsum([math.prod(prior.shape()) for prior in free.values()] * 2)
    fixed = {
        name: np.broadcast_to(value, (2**power, *value.shape)) for name, value in named.all.items() if name not in free
    }
    repeats = []
    with precision(require(dtype)):
        for _ in range(_REPEATS):
            parts = np.split(scipy.stats.qmc.Sobol(edges[-1], rng=rng).random_base2(power), edges[:-1], axis=1)
            a, b = (
                {n: prior_quantiles(p, u, rng) for (n, p), u in zip(free.items(), half)}
                for half in (parts, parts[len(free) :])
            )
            first, second = (_outputs(simulator, x, fixed | theta, 2**power) for theta in (a, b))
            both = np.concatenate([first, second])
            changes = (_outputs(simulator, x, fixed | a | {name: b[name]}, 2**power) - first for name in free)
            # Saltelli et al. (2010) for the first order, and Jansen (1999) for the total.
            sums = np.array(
                [[np.mean((second - both.mean(0)) * c, axis=0), np.mean(c**2, axis=0) / 2] for c in changes]
            )
            repeats.append(
                np.concatenate([sums, np.broadcast_to(both.var(axis=0), (len(free), 1, both.shape[1]))], axis=1)
            )
    totals = np.array(repeats)  # (repeat, parameter, first | total | variance, output)
    if not np.isfinite(totals).all():
        raise InputError("The simulator gives NaN in part of the priors, so its variance is undefined. Narrow them.")
    outputs: list[Any] = [*range(totals.shape[3]), "all"] if totals.shape[3] > 1 else [0]
    totals = np.concatenate([totals, totals.sum(axis=3, keepdims=True)], axis=3)[..., : len(outputs)]
    indices = totals[:, :, :2] / np.where(totals[:, :, 2:] > 0, totals[:, :, 2:], np.nan)
    mean, reach = (
        indices.mean(axis=0),
        scipy.stats.t(_REPEATS - 1).ppf(0.975) * indices.std(axis=0, ddof=1) / np.sqrt(_REPEATS),
    )
    ends = (("", mean), ("_low", mean - reach), ("_high", mean + reach))
    table = {
        kind + end: values[:, i].T.ravel() for i, kind in enumerate(("first_order", "total")) for end, values in ends
    }
    frame = pd.DataFrame(table, pd.MultiIndex.from_product([outputs, list(free)], names=["output", "parameter"]))
    return frame if len(outputs) > 1 else frame.droplevel("output")
