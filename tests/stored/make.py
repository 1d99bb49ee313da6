"""`python -m tests.stored.make tests/stored/formatN` writes a file of each kind, from simulated data."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxcal as jc
from tests import cases

EXPECTED = ("posterior", "abc", "estimate", "basis", "local", "hetgp", "kriging", "treed")


def figures(result):
    if isinstance(result, jc.Emulator):
        got, own = result.predict({"s": [0.25, 0.5]}, {"a": 0.3, "b": 0.6}), []
    else:
        options = {"diagnose": False} if isinstance(result, jc.Posterior) else {}
        got, own = result.predict({"s": [0.25, 0.5]}), result.summary(**options).iloc[:, :2].to_numpy()
    return np.concatenate([np.ravel(part) for part in (got.mean, got.variance, got.noise_variance, own)])


def checkpointed(folder):
    return jc.calibrate(cases.line_problem(), jc.NUTS(2, 100, 20), key=0, checkpoint=folder / "checkpoint.npz")


def campaign(folder, function):
    with ThreadPoolExecutor(1) as pool:
        return jc.simulate(jc.BlackBox(function), jc.Plan(theta={"t": [1, 2, 3]}), key=0, store=folder, executor=pool)


def results():
    runs, times = cases.wave_runs(40), np.linspace(0, 1, 5)
    repeated = runs[np.repeat(np.arange(20), 6)]
    noise = 0.02 * np.exp(3 * repeated.x["s"]) * np.random.default_rng(0).normal(size=120)
    noisy, settings = (
        jc.Runs(repeated.x, repeated.theta, repeated.y + noise),
        {"kernel": jc.Matern52(1.0), "nugget_sd": 0.01},
    )
    emulator = jc.emulate(runs, jc.GP(mean="linear", **settings), key=0)
    problem = jc.Problem(emulator, cases.wave_field(), cases.WAVE_PRIORS, discrepancy=jc.Discrepancy(), coupling="full")
    yield jc.calibrate(problem, jc.NUTS(2, 100, 20), key=0)
    yield jc.calibrate(cases.line_problem(), jc.ABC(50, 3.0), key=0)
    yield jc.least_squares(emulator, problem.field, {"a": 0.5, "b": 0.5})
    yield jc.emulate(
        jc.Runs(runs.x, runs.theta, np.sin(runs.y[:, None] * times), times), jc.Basis(jc.GP(**settings)), key=0
    )
    yield jc.emulate(runs, jc.LocalGP(15, **settings), key=0)
    yield jc.emulate(noisy, jc.HetGP(), key=0)
    yield jc.emulate(noisy, jc.StochasticKriging(), key=0)
    yield jc.emulate(
        jc.Runs(runs.x, runs.theta, runs.y + 2 * (runs.x["s"] > 0.4)), jc.TreedGP(trees=2, **settings), key=0
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, result in zip(EXPECTED, results()):
        result.save(folder / f"{name}.nc")
        np.savetxt(folder / f"{name}.txt", figures(result))
    checkpointed(folder)
    campaign(folder, lambda x, theta: 2 * theta["t"])
