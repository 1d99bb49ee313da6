import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcal as jc
from tests import cases, oracle
from tests.conftest import ROOT


@pytest.fixture(scope="module")
def posterior():
    return jc.calibrate(cases.line_problem(), key=0)


def test_linear_posterior_and_prediction_are_exact(posterior):
    mean, cov, _ = cases.line_posterior(posterior.problem)
    for i, name in enumerate("ab"):
        oracle.assert_posterior(posterior, name, mean[i], np.sqrt(cov[i, i]))
    row, size = np.array([1, 3.0]), posterior.summary(diagnose=False)["ess_tail"].min()
    for of, extra in (("reality", 0), ("observation", 0.04)):
        got, sd = posterior.predict({"s": [3.0]}, of), np.sqrt(row @ cov @ row + extra)
        assert abs(got.mean[0] - row @ mean) < 4 * sd / np.sqrt(size)
        # The standard error of a 5% quantile is 2.11 sd / sqrt(n).
        assert_allclose(
            np.ravel(got.interval(0.9)), stats.norm(row @ mean, sd).interval(0.9), atol=4 * 2.11 * sd / np.sqrt(size)
        )


def test_the_same_key_gives_the_same_draws_and_a_second_problem_compiles_nothing(posterior, compilations):
    assert_array_equal(
        jc.calibrate(cases.line_problem(), key=np.array([0, 0], np.uint32)).draws["a"], posterior.draws["a"]
    )
    assert not np.array_equal(jc.calibrate(cases.line_problem(seed=1), key=1).draws["a"], posterior.draws["a"])
    assert compilations == []


def test_short_chains_warn_and_progress_is_logged(capsys):
    with pytest.warns(jc.CalibrationWarning) as caught:
        jc.calibrate(cases.line_problem(), jc.NUTS(warmup=0, draws=20), key=jax.random.key(0), progress=True)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(word in text for word in ("R-hat", "ESS", "divergent", "Try"))
    assert "100%" in capsys.readouterr().err


def test_nan_is_zero_density_with_a_warning():
    priors, field = {"t": dist.Normal(0, 1)}, jc.Field(y=[0.5])
    problem = jc.Problem(lambda x, theta: theta["t"] + 0 * jnp.sqrt(theta["t"]), field, priors, noise=jc.Noise(sd=1.0))
    with pytest.warns(jc.CalibrationWarning) as caught:
        result = jc.calibrate(problem, key=0)
    assert "zero density" in str(caught[0].message)
    exact = stats.truncnorm(-0.25 / 0.5**0.5, np.inf, 0.25, 0.5**0.5)
    oracle.assert_posterior(result, "t", exact.mean(), exact.std())
    assert problem.log_likelihood({"t": -1.0}) == -np.inf


def test_vector_parameters_and_an_array_of_inputs():
    x = np.random.default_rng(0).normal(size=(20, 2))
    y, priors = x @ [1.0, -2.0], {"w": dist.MultivariateNormal(np.zeros(2), np.eye(2))}
    result = jc.calibrate(
        jc.Problem(lambda x, theta: x @ theta["w"], jc.Field(x, y), priors, noise=jc.Noise(sd=1.0)), key=0
    )
    assert result.draws["w"].shape == (4, 1000, 2)
    cov, table = np.linalg.inv(np.eye(2) + x.T @ x), result.summary(diagnose=False).loc[["w[0]", "w[1]"]]
    assert np.all(np.abs(table["mean"] - cov @ x.T @ y) < 4 * np.sqrt(np.diag(cov) / table["ess_bulk"]))


def test_map_and_mle():
    problem = cases.line_problem()
    best, mle = jc.optimize(problem, key=0), jc.optimize(problem, key=0, objective="likelihood")
    assert best.converged
    assert_allclose(list(best.params.values()), cases.line_posterior(problem)[0], rtol=1e-6)
    assert_allclose(list(mle.params.values()), np.polyfit(problem.field.x["s"], problem.field.y, 1)[::-1], rtol=1e-6)
    assert_allclose(mle.log_likelihood, problem.log_likelihood(mle.params))
    with pytest.warns(jc.CalibrationWarning, match="did not converge"):
        assert not jc.optimize(problem, key=0, steps=1).converged


def test_the_map_is_the_mode_in_the_users_units():
    problem = jc.Problem(
        lambda x, theta: 0 * theta["t"], jc.Field(y=[0.0]), {"t": dist.Gamma(3, 2)}, noise=jc.Noise(sd=1)
    )
    assert_allclose(jc.optimize(problem, key=0).params["t"], 1.0, rtol=1e-6)


def test_grid_matches_single_evaluations():
    problem = jc.Problem(cases.wave_emulator(), cases.wave_field(), cases.WAVE_PRIORS)
    surface = jc.grid(problem, {"b": np.linspace(0, 1, 301), "noise_sd": 0.1, "a": np.linspace(0, 1, 220)})
    assert surface.dims == ("b", "a")
    for i, j in ((0, 0), (180, 77), (300, 219)):
        at = {"b": surface.b.values[i], "a": surface.a.values[j], "noise_sd": 0.1}
        assert_allclose(surface.values[i, j], problem.log_likelihood(at), rtol=1e-7)


def test_ctrl_c_stops_the_chains():
    code = (
        "from tests import conftest, cases; import jaxcal as jc;"
        "jc.calibrate(cases.line_problem(), jc.NUTS(draws=3_000_000), key=0, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True, cwd=ROOT) as process:
        try:
            while "0%" not in (line := process.stderr.readline()):
                assert line
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]  # the whole run takes many minutes
        finally:
            process.kill()
