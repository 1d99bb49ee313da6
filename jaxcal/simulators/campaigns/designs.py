"""Space-filling designs over the priors."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import scipy
from jaxtyping import Float
from scipy.special import ndtri

from jaxcal.data.columns import Columns, element_names, read_columns, rows_of
from jaxcal.data.inputs import Inputs, new_inputs
from jaxcal.priors.distributions import Prior, is_prior
from jaxcal.priors.independent import IndependentPriors
from jaxcal.priors.settings import read_priors
from jaxcal.runtime.arrays import take
from jaxcal.runtime.checks import check_choice, check_int, check_type
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.keys import Key, generator

_SWAP_ROUNDS = 60


class Plan(eqx.Module):
    """The inputs `x` and parameters `theta` of runs that are yet to be made: named columns, with a row for each run."""

    x: Columns
    theta: dict[str, Any]
    x_names: tuple[str, ...] = eqx.field(static=True)
    theta_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, x: Any = None, theta: Any = None) -> None:
        check_type("Plan theta", {} if theta is None or hasattr(theta, "columns") else theta, Mapping, "named columns")
        self.x, self.x_names = read_columns("Plan x", x)
        columns, self.theta_names = read_columns("Plan theta", theta, wide=True)
        self.theta = columns if isinstance(columns, dict) else {}
        if len({rows_of(self.x), rows_of(columns)} - {None}) != 1 or not self.rows:
            raise InputError("A Plan needs x, theta or both, with one row for each run.")

    @property
    def rows(self) -> int:
        return rows_of(self.x) or rows_of(self.theta or None) or 0

    def to_frame(self) -> Any:
        import pandas as pd

        x = Inputs(self.x, None, None, self.x_names, self.rows, 0).matrix()
        names = [item for name in self.theta_names for item in element_names(name, self.theta[name].shape[1:])]
        values = np.hstack([x, *(self.theta[name].reshape(self.rows, -1) for name in self.theta_names)])
        return pd.DataFrame(values, columns=[*self.x_names, *names])

    def __repr__(self) -> str:
        return f"Plan({self.rows} runs, x={list(self.x_names)}, theta={list(self.theta_names)})"


def maximin(size: int, dimension: int, rng: np.random.Generator) -> Float[np.ndarray, "size dimension"]:
    """A Latin hypercube. Its most crowded points swap a coordinate with others while that leaves both more room."""
    points = scipy.stats.qmc.LatinHypercube(dimension, rng=rng).random(size)
    for _ in range(_SWAP_ROUNDS if dimension > 1 and 2 < size <= 5000 else 0):
        room = scipy.spatial.KDTree(points).query(points, 2)[0][:, 1]
        for crowded in np.repeat(np.argsort(room)[: min(size, 20)], 5):
            pair, column = [crowded, (crowded + rng.integers(1, size)) % size], rng.integers(dimension)
            before = _room(points, pair)
            points[pair, column] = points[pair[::-1], column]
            if _room(points, pair) <= before:
                points[pair, column] = points[pair[::-1], column]
    return points


def _room(points: np.ndarray, pair: list[Any]) -> float:
    squares = np.sum((points[pair, None] - points) ** 2, axis=2)
    squares[[0, 1], pair] = np.inf
    return float(squares.min())


def prior_quantiles(prior: Prior, unit: Float[np.ndarray, "size k"], rng: np.random.Generator) -> np.ndarray:
    unit = unit.reshape(len(unit), *prior.shape())
    if type(prior) is dist.Uniform:
        return prior.low + (prior.high - prior.low) * unit
    if type(prior) is dist.Normal:
        return prior.loc + prior.scale * ndtri(unit)
    if type(prior) is dist.MultivariateNormal and not prior.batch_shape:
        return prior.loc + ndtri(unit) @ prior.scale_tril.T
    space = IndependentPriors.of({"value": prior})
    draws = space.params(space.draw(rng, 100_000))["value"].astype(float)
    if prior.event_shape and not isinstance(prior, dist.Independent):
        return draws[rng.integers(len(draws), size=len(unit))]  # its elements depend on each other
    columns = zip(draws.reshape(len(draws), -1).T, unit.reshape(len(unit), -1).T)
    return np.column_stack([np.quantile(values, levels) for values, levels in columns]).reshape(unit.shape)


def crossed(at: Inputs, theta: dict[str, np.ndarray], replicates: int = 1) -> Plan:
    """Every theta at every distinct x."""
    first = np.arange(at.rows) if at.site is None else np.unique(at.site, return_index=True)[1]
    size = len(next(iter(theta.values())))
    x = take(at.x, np.repeat(np.tile(first, size), replicates))
    x = {name: x[name] for name in at.x_names} if isinstance(x, dict) else x
    return Plan(x, {name: np.repeat(values, len(first) * replicates, axis=0) for name, values in theta.items()})


def design(
    priors: Mapping[str, Any], size: int, *, key: Key, x: Any = None, method: str = "maximin", replicates: int = 1
) -> Plan:
    """`size` settings spread over the priors by a "maximin" Latin hypercube or a scrambled "sobol" sequence.

    `x` is a dict of name to (low, high) or a distribution, which is filled together with theta; or a `Field` or a
    DataFrame, at each of whose distinct rows every theta is run. Each run is repeated `replicates` times.
    """
    rng, size, replicates = generator(key), check_int("size", size), check_int("replicates", replicates)
    check_choice("method", method, ("maximin", "sobol"))
    theta = read_priors(priors).all
    ranges = read_priors({name: _range(name, value) for name, value in x.items()}).all if isinstance(x, Mapping) else {}
    if shared := ranges.keys() & theta.keys():
        raise InputError(f'"{shared.pop()}" is in both x and the priors. Keep it in one.')
    widths = {name: math.prod(p.shape()) for name, p in (ranges | theta).items() if is_prior(p)}
    if not widths:
        raise InputError("A design needs at least one parameter with a prior, or one x with a range.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any size is fine for an emulator
        dimension = sum(widths.values())
        unit = (
            maximin(size, dimension, rng)
            if method == "maximin"
            else scipy.stats.qmc.Sobol(dimension, rng=rng).random(size)
        )
    parts = dict(zip(widths, np.split(unit, np.cumsum(list(widths.values()))[:-1], axis=1)))
    values = {
        name: prior_quantiles(p, parts[name], rng) if is_prior(p) else np.broadcast_to(p, (size, *p.shape))
        for name, p in (ranges | theta).items()
    }
    if x is None or ranges:
        repeated = {name: np.repeat(column, replicates, axis=0) for name, column in values.items()}
        return Plan({name: repeated[name] for name in ranges} or None, {name: repeated[name] for name in theta})
    if not isinstance(x, Inputs):
        columns, names = read_columns("x", x)
        x = new_inputs(columns, names, rows_of(columns) or 1)
    return crossed(x, values, replicates)


def _range(name: str, value: Any) -> Any:
    if is_prior(value) or np.ndim(value) == 0:
        return value
    if np.shape(value) != (2,) or not value[0] < value[1]:
        raise InputError(f'x "{name}" must be (low, high) or a distribution. For a list of settings, pass a DataFrame.')
    return dist.Uniform(float(value[0]), float(value[1]))
