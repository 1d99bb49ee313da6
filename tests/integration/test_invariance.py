"""Answers do not depend on units, origins, or the order of rows and names."""

import functools

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings, strategies
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases


def rescaled(kind, units):
    """The likelihood at three thetas, with every default, after a change of units and order."""
    (sx, sa, sy), (dx, da, dy), seed = units
    rng, runs, field = np.random.default_rng(seed), cases.wave_runs(24), cases.wave_field()
    runs, rows = runs[rng.permutation(24)], rng.permutation(12)
    times = np.linspace(1, 2, 6) if kind == "basis" else np.ones(())

    def output(y):
        return sy * (np.multiply.outer(y, times) + dy)

    def function(x, theta):
        return sy * (cases.wave({"s": x["s"] / sx - dx}, {"a": theta["a"] / sa - da, "b": theta["b"]}) + dy)

    theta = dict([("a", sa * (runs.theta["a"] + da)), ("b", runs.theta["b"])][:: 1 - 2 * (seed % 2)])
    support = sx * times if kind == "basis" else None
    model = {"local": jc.LocalGP(10, nugget_sd=0.02 * sy), "basis": jc.Basis(jc.GP(nugget_sd=0.02))}.get(
        kind, jc.GP(nugget_sd=0.02 * sy)
    )
    runs = jc.Runs({"s": sx * (runs.x["s"] + dx)}, theta, output(runs.y), support)
    simulator = function if kind == "function" else jc.emulate(runs, model, key=0)
    field = jc.Field({"s": sx * (field.x["s"][rows] + dx)}, output(field.y[rows]), support)
    priors = {"a": dist.Uniform(sa * da, sa * (1 + da)), "b": dist.Uniform(0.0, 1.0)}
    problem = jc.Problem(
        simulator, field, priors, discrepancy=jc.Discrepancy(), coupling="full" if kind == "full" else "modular"
    )
    space = problem.unconstrained().priors
    middles = {name: value for name, value in space.params(np.zeros(space.dimension)).items() if name not in priors}
    values = jc.grid(problem, middles | {"a": sa * (np.array([0.2, 0.4, 0.7]) + da), "b": 0.6}).values
    return values - values[0]


plain = functools.cache(lambda kind: rescaled(kind, ((1.0, 1.0, 1.0), (0.0, 0.0, 0.0), 0)))
SCALES = strategies.tuples(*[strategies.integers(-8, 7).map(lambda power: 10.0**power)] * 3)


@pytest.mark.parametrize("kind", ["function", "gp", "full", "local", "basis"])
@settings(max_examples=4)
@given(strategies.tuples(SCALES, strategies.tuples(*[strategies.floats(-100, 100)] * 3), strategies.integers(1, 99)))
def test_units_and_order_leave_the_likelihoods_shape_alone(kind, units):
    assert_allclose(rescaled(kind, units), plain(kind), rtol=1e-3)
