"""Every method with every kind of simulator: each pair works, or refuses with a reason."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcal as jc
from tests import cases

TRUTH, S = 0.4, np.array([0.2, 0.5, 0.8])
RUNS = cases.wave_runs(40)
RUNS = jc.Runs(RUNS.x, {"a": RUNS.theta["a"]}, (1 + RUNS.theta["a"]) * np.sin(3 * RUNS.x["s"]))
REPEATED = RUNS[np.repeat(np.arange(40), 6)]
NOISY = jc.Runs(
    REPEATED.x,
    REPEATED.theta,
    REPEATED.y + 0.003 * np.exp(3 * REPEATED.x["s"]) * np.random.default_rng(0).normal(size=240),
)
CURVES = jc.Runs(RUNS.x, RUNS.theta, np.outer(RUNS.y, [1, 2]), [0, 1])


def function(x, theta):
    return cases.wave(x, theta | {"b": 0})


SIMULATORS = {
    "function": lambda: function,
    "stochastic": lambda: lambda x, theta, key: function(x, theta) + 0.02 * jax.random.normal(key, x["s"].shape),
    "black box": lambda: jc.BlackBox(lambda x, theta: (1 + theta["a"]) * np.sin(3 * x["s"])),
    "GP": lambda: jc.emulate(RUNS, jc.GP(), key=0),
    "LocalGP": lambda: jc.emulate(RUNS, jc.LocalGP(15), key=0),
    "Basis": lambda: jc.emulate(CURVES, jc.Basis(), key=0),
    "Basis of LocalGP": lambda: jc.emulate(CURVES, jc.Basis(jc.LocalGP(15)), key=0),
    "HetGP": lambda: jc.emulate(NOISY, jc.HetGP(), key=0),
    "StochasticKriging": lambda: jc.emulate(NOISY, jc.StochasticKriging(), key=0),
    "TreedGP": lambda: jc.emulate(
        jc.Runs(RUNS.x, RUNS.theta, RUNS.y + (RUNS.x["s"] > 0.35)), jc.TreedGP(trees=2), key=0
    ),
}


def sampled(method):
    return lambda problem: jc.calibrate(problem, method, key=0).draws["a"].mean()


METHODS = {
    "NUTS": sampled(jc.NUTS(2, 100, 100)),
    "ChEES": sampled(jc.ChEES(4, 100, 50)),
    "Metropolis": sampled(jc.Metropolis(4, 100, 50)),
    "Gibbs": sampled(jc.Gibbs(4, 100, 50)),
    "SMC": sampled(jc.SMC(64, 1)),
    "Laplace": sampled(jc.Laplace(256)),
    "ABC": sampled(jc.ABC(64, budget=2000)),
    "optimize": lambda problem: jc.optimize(problem, key=0, starts=2).params["a"],
    "grid": lambda problem: jc.grid(problem, {"a": np.linspace(0, 1, 64)}).idxmax().item(),
    "least_squares": lambda problem: jc.least_squares(problem.simulator, problem.field, {"a": 0.6}).params["a"],
    "gaussian_calibration": lambda problem: jc.gaussian_calibration(problem).params["a"],
    "history_match": lambda problem: jc.history_match(problem, key=0, particles=256).sample(64, key=0)["a"].mean(),
}
REFUSED = {
    (kind, method) for kind in ("black box", "LocalGP", "Basis of LocalGP") for method in ("NUTS", "ChEES", "Laplace")
}
REFUSED |= {("stochastic", method) for method in METHODS.keys() - {"ABC", "history_match"}}


@functools.cache
def problem_of(kind):
    y = (1 + TRUTH) * np.sin(3 * S) + (kind == "TreedGP") * (S > 0.35)
    field = jc.Field({"s": S}, np.outer(y, [1, 2]), [0, 1]) if "Basis" in kind else jc.Field({"s": S}, y)
    return jc.Problem(SIMULATORS[kind](), field, {"a": dist.Normal(0.5, 0.2)}, noise=jc.Noise(sd=0.03))


def pairs():
    """`make test` runs the refusals, and a diagonal that has every kind and every method; `make test-slow` the rest."""
    for i, kind in enumerate(SIMULATORS):
        for j, method in enumerate(METHODS):
            quick = (kind, method) in REFUSED or (j - i) % 10 == 0
            yield pytest.param(kind, method, marks=() if quick else pytest.mark.slow)


@pytest.mark.filterwarnings("ignore::jaxcal.CalibrationWarning")
@pytest.mark.parametrize(("kind", "method"), list(pairs()))
def test_pair(kind, method):
    if (kind, method) in REFUSED:
        with pytest.raises(jc.InputError, match=r"Use jc\."):
            METHODS[method](problem_of(kind))
    else:
        assert abs(METHODS[method](problem_of(kind)) - TRUTH) < 0.05  # two posterior sds
