"""The discrepancy that is orthogonal to the simulator's gradients."""

import numpy as np
import numpyro.distributions as dist
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases, oracle


def slope_only(x, theta):
    return theta["t"] * x["s"]


def test_the_orthogonal_discrepancy_closes_in_on_the_best_fit():
    """Plumlee's (2017) example: reality is 4 s + s sin(5 s), and the best slope follows by integration."""
    rng = np.random.default_rng(0)
    fine = np.linspace(0, 1, 10_001)
    slopes = np.linspace(2, 5, 1501)
    sds = {}
    best = np.trapezoid(fine**2 * (4 + np.sin(5 * fine)), fine) * 3
    for orthogonal in (True, False):
        for size in (15, 150):
            s = np.linspace(0, 1, size)
            field = jc.Field({"s": s}, 4 * s + s * np.sin(5 * s) + rng.normal(0, 0.1, size))
            discrepancy = jc.Discrepancy(jc.Matern52(0.4), sd=1.0, orthogonal=orthogonal)
            values = jc.grid(
                jc.Problem(slope_only, field, {"t": dist.Uniform(2, 5)}, discrepancy=discrepancy, noise=jc.Noise(0.1)),
                {"t": slopes},
            )
            weights = np.exp(values - values.max()).values
            mean = np.average(slopes, weights=weights)
            sds[orthogonal, size] = np.sqrt(np.average((slopes - mean) ** 2, weights=weights))
            assert abs(mean - best) < 3 * sds[orthogonal, size]
    print("orthogonal discrepancy, sds:", sds)
    assert sds[True, 150] < 0.4 * sds[True, 15] < 0.03
    assert sds[False, 150] > 0.9 * sds[False, 15] > 0.5


def test_the_orthogonal_covariance_through_an_emulator():
    field = cases.wave_field()
    theta = {"a": 0.4, "b": 0.6}
    exact, emulated = [
        jc.Problem(
            simulator,
            field,
            cases.WAVE_PRIORS,
            discrepancy=jc.Discrepancy(jc.Matern52(0.3), 0.2, orthogonal="field"),
            noise=jc.Noise(0.1),
        ).log_likelihood(theta)
        for simulator in (cases.wave, cases.wave_emulator())
    ]
    s = field.x["s"]
    cov = 0.04 * oracle.correlation("Matern52", s[:, None], s[:, None], 0.3)
    jacobian = np.column_stack([np.sin(3 * s), 1 + s**2])
    cov -= cov @ jacobian @ np.linalg.solve(jacobian.T @ cov @ jacobian, jacobian.T @ cov)
    assert_allclose(exact, oracle.log_density(field.y - cases.wave(field.x, theta), cov + 0.01 * np.eye(12)), rtol=1e-8)
    assert_allclose(emulated, exact, atol=0.1)
