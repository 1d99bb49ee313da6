"""Proof of calibration: uniform ranks, and intervals that cover. All data are simulated."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import qmc

import jaxcal as jc
from jaxcal.model.conditional.request import request
from jaxcal.results import forecast
from tests import cases


@pytest.mark.slow
def test_sbc_passes_m1_and_catches_a_wrong_likelihood():
    right, wrong = (cases.line_problem(noise=jc.Noise(sd=sd)) for sd in (0.2, 0.1))
    result = jc.sbc(right, key=0)
    print(result)
    assert not result.failed
    with pytest.warns(jc.CalibrationWarning, match="not uniform"):
        assert {"a", "b", "log_density"} <= set(jc.sbc(wrong, key=0, truth=right).failed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["M2", "M3", "M4"])
def test_sbc(kind):
    model = jc.GP(jc.Matern52(dist.LogNormal(0, 0.3)), dist.LogNormal(0, 0.3), dist.LogNormal(-2.5, 0.3), "linear")
    simulator = cases.wave if kind == "M3" else jc.emulate(cases.wave_runs(14), model, key=0)
    options = {
        "discrepancy": None if kind == "M2" else jc.Discrepancy(),
        "coupling": "modular" if kind == "M3" else "full",
    }
    problem = jc.Problem(
        simulator, cases.wave_field(), cases.WAVE_PRIORS, noise=jc.Noise(dist.LogNormal(-2, 0.5)), **options
    )
    result = jc.sbc(problem, key=0, method=jc.NUTS(1, 150, 250, target_accept=0.8))
    print(kind, result)
    assert not result.failed


def response(s, t, times):
    return np.sin(np.multiply.outer(3 * s + 2 * t, times)) + np.multiply.outer(t * (1 + s), times)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["modular", "local", "functional", "heteroskedastic"])
def test_ninety_percent_intervals_cover(route):
    """Ten designs, and twenty truths on each. The posterior of the one parameter is found by quadrature."""
    rng, axis, hits = np.random.default_rng(0), (np.arange(256) + 0.5) / 256, []
    times = np.linspace(0.2, 1.5, 30) if route == "functional" else np.ones(())
    support, at, new = times if times.ndim else None, np.linspace(0.1, 0.9, 6), np.array([0.15, 0.5, 0.8])
    size, model = {
        "modular": (20, jc.GP()),
        "local": (400, jc.LocalGP(20)),
        "functional": (30, jc.Basis()),
        "heteroskedastic": (30, jc.HetGP()),
    }[route]
    for design in range(10):
        s, t = np.repeat(
            qmc.LatinHypercube(2, seed=design).random(size), 10 if route == "heteroskedastic" else 1, axis=0
        ).T
        y = response(s, t, times) + (
            0.02 * np.exp(2.5 * s) * rng.normal(size=len(s)) if route == "heteroskedastic" else 0
        )
        emulator = jc.emulate(jc.Runs({"s": s}, {"t": t}, y, support), model, key=design)
        for truth in rng.random(20):
            y = response(at, truth, times)
            problem = jc.Problem(
                emulator,
                jc.Field({"s": at}, y + rng.normal(0, 0.05, y.shape), support),
                {"t": dist.Uniform(0, 1)},
                noise=jc.Noise(0.05),
            )
            values = jc.grid(problem, {"t": axis}).values
            cdf = np.cumsum(np.exp(values - values.max()))
            draws = np.interp((np.arange(128) + 0.5) / 128, np.r_[0, cdf / cdf[-1]], np.arange(257) / 256)
            low, high = forecast.forecast(
                problem, {"t": draws}, request(problem, {"s": new}, None, "reality")
            ).interval(0.9)
            real = response(new, truth, times)
            hits.append([0.05 < np.mean(draws < truth) < 0.95, np.mean((low < real) & (real < high))])
    print(
        f"{route}: 90% intervals cover theta {np.mean(hits, axis=0)[0]:.3f}, predictions {np.mean(hits, axis=0)[1]:.3f}"
    )
    assert np.mean(hits, axis=0).min() >= 0.85
