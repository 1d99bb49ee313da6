"""Each fault that is put into a problem is found, and a healthy problem has no finding."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcal as jc
from tests import cases


def flexible(x, theta):
    """One simulator for many faults, so that it is compiled once."""
    return theta["a"] + theta["b"] * x["s"] + theta["c"] * x["u"]


S = np.linspace(0, 1, 40)
U = np.cos(9 * S)


def flexible_problem(u=U, extra=0.0, low=-5.0, sd=0.1):
    y = 1 + 2 * S + 0.5 * u + extra + np.random.default_rng(1).normal(0, 0.1, 40)
    priors = {"a": dist.Uniform(-5.0, 5.0), "b": dist.Uniform(low, 5.0), "c": dist.Uniform(-5.0, 5.0)}
    return jc.Problem(flexible, jc.Field({"s": S, "u": u}, y), priors, noise=jc.Noise(sd))


def emulated(runs=None, model=None, priors=cases.WAVE_PRIORS):
    emulator = jc.emulate(runs or cases.wave_runs(), model, key=0)
    return jc.Problem(emulator, cases.wave_field(), priors, noise=jc.Noise(0.05))


def narrow_runs():
    runs = cases.wave_runs()
    theta = {"a": runs.theta["a"], "b": 0.4 * runs.theta["b"]}
    return jc.Runs(runs.x, theta, cases.wave(runs.x, theta))


FAULTS = {
    "healthy": (flexible_problem, set()),
    "healthy emulator": (emulated, set()),
    "inert": (lambda: flexible_problem(u=0 * S), {("uninformed", "c")}),
    "twins": (lambda: flexible_problem(u=S), {("confounded", "b", "c")}),
    "bound": (lambda: flexible_problem(low=2.05), {("bound", "b")}),
    "outlier": (lambda: flexible_problem(extra=0.8 * (S == 1)), {("residuals",)}),
    "noise too small": (lambda: flexible_problem(sd=0.05), {("residuals",)}),
    "pattern": (lambda: flexible_problem(extra=0.4 * np.sin(20 * S), sd=0.3), {("residuals",)}),
    "traded": (
        lambda: cases.line_problem(discrepancy=jc.Discrepancy(jc.Matern52(1.0), sd=2.0)),
        {("discrepancy", "a")},
    ),
    "beyond the runs": (lambda: emulated(narrow_runs()), {("extrapolation", "b")}),
    "vague emulator": (lambda: emulated(model=jc.GP(jc.Matern52(0.7), 1.0)), {("emulator_error",)}),
    "overconfident emulator": (lambda: emulated(model=jc.GP(jc.Matern52(1.0), 0.05, 1e-4)), {("emulator_validation",)}),
}


@pytest.mark.filterwarnings("ignore::jaxcal.CalibrationWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_findings(fault):
    build, expected = FAULTS[fault]
    posterior = jc.calibrate(build(), jc.Metropolis(), key=0)
    found = [finding for finding in posterior.diagnose() if finding.kind != "sampling" or not expected]
    kinds = {(finding.kind, *finding.parameters) for finding in found}
    assert (
        all(any(kind[: len(wanted)] == wanted for kind in kinds) for wanted in expected) if expected else not kinds
    ), found
    assert all(finding.advice for finding in found)
    if expected:
        with pytest.warns(jc.CalibrationWarning):
            assert str(found[0]) in posterior.summary().attrs["warnings"]
