import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases, oracle


@pytest.mark.parametrize("mean", ["zero", "linear", lambda z: z[:, :2] ** 2])
def test_prediction_and_leave_one_out_match_dense_kriging(mean):
    runs, new = cases.wave_runs(), cases.wave_runs(5, seed=1)
    emulator = jc.emulate(runs, jc.GP(jc.Matern32([0.5, 0.8, 1.2]), sd=2.0, nugget_sd=0.05, mean=mean), key=0)

    def dense(known, points):
        every = np.vstack([points, known.matrix()])
        cov, n = 4 * oracle.correlation("Matern32", every, every, np.array([0.5, 0.8, 1.2]), 1), len(points)
        basis = mean(every) if callable(mean) else oracle.basis(mean, every)
        noisy = cov[n:, n:] + 0.0025 * np.eye(known.rows)
        return oracle.condition(known.y, noisy, basis[n:], cov[:n, n:], cov[:n, :n], basis[:n])

    got, (centre, cov) = emulator.predict(new.x, pd.DataFrame(new.theta)[["b", "a"]]), dense(runs, new.matrix())
    assert_allclose([got.mean, got.variance, got.noise_variance], [centre, np.diag(cov), [0.0025] * 5], rtol=1e-8)
    assert_allclose(got.interval(0.95)[1], centre + 1.959964 * np.sqrt(np.diag(cov) + 0.0025), rtol=1e-6)
    left, (centre, cov) = emulator.validate().prediction, dense(runs[1:], runs.matrix()[:1])
    assert_allclose([left.mean[0], left.variance[0]], [centre[0], cov[0, 0]], rtol=1e-8)


def test_twenty_runs_give_an_accurate_and_honest_emulator():
    checks = [jc.emulate(cases.wave_runs(20, seed), key=seed).validate(cases.wave_runs(300, 99)) for seed in range(6)]
    assert max(check.relative_rmse for check in checks) < 0.15
    assert np.mean([check.coverage for check in checks]) > 0.9


def test_units_constant_columns_and_repeated_runs():
    runs, new = cases.wave_runs()[[*range(30), 0, 1]], cases.wave_runs(5, seed=1)

    def predict(s_unit, a_unit, y_unit):
        def inputs(r):
            return {"s": r.x["s"] * s_unit, "fixed": np.full(r.rows, 7.0)}, {
                "a": (5 + r.theta["a"]) * a_unit,
                "b": r.theta["b"],
            }

        emulator = jc.emulate(jc.Runs(*inputs(runs), runs.y * y_unit), jc.GP(mean="linear"), key=0)
        return emulator.predict(*inputs(new)).mean / y_unit

    assert_allclose(predict(1, 1, 1), new.y, atol=0.02)
    assert_allclose(predict(1e-8, 1e7, 1e5), predict(1, 1, 1), atol=1e-4)


def test_constant_output():
    runs = cases.wave_runs()
    emulator = jc.emulate(jc.Runs(runs.x, runs.theta, np.full(30, 3.0)), key=0)
    assert_allclose(emulator.predict({"s": [0.5]}, {"a": 0.5, "b": 0.5}).mean, 3.0)


def test_noise_is_found_by_the_nugget():
    x = np.linspace(0, 1, 200)
    emulator = jc.emulate(jc.Runs(x, y=np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.2, 200)), key=0)
    assert abs(emulator.hyperparameters["nugget_sd"] - 0.2) < 4 * 0.2 / np.sqrt(400)


def test_predict_can_be_differentiated():
    emulator = cases.wave_emulator()
    slope = jax.jit(jax.grad(lambda b: emulator.predict({"s": [0.5]}, {"a": 0.5, "b": b}).mean[0]))(0.5)
    assert_allclose(slope, 1.25, rtol=0.02)
    with pytest.raises(jc.InputError, match="Fit first"):
        jax.jit(lambda: jc.emulate(emulator.runs, key=0))()


def test_a_batch_of_lengthscale_priors_is_split_by_column():
    gp = jc.GP(jc.Matern52(dist.LogNormal(np.log([0.5, 2.0, 3.0]), 1e-4)))
    fitted = jc.emulate(cases.wave_runs(), gp, key=0).hyperparameters
    assert_allclose([fitted[f"lengthscale_{name}"] for name in "sab"], [0.5, 2.0, 3.0], rtol=1e-3)


def test_noise_in_many_inputs_is_not_taken_for_short_lengthscales():
    rng = np.random.default_rng(0)
    x = rng.random((420, 11))
    emulator = jc.emulate(jc.Runs(x, y=np.sin(2 * x @ rng.normal(size=11)) + rng.normal(0, 0.7, 420)), key=0)
    assert 0.5 < emulator.hyperparameters["nugget_sd"] < 1


@pytest.mark.parametrize(("lengthscale", "nugget"), [(0.5, 0.02), (3.0, 1.1e-3)])
def test_the_inverse_shortcut_agrees_with_substitution(lengthscale, nugget):
    emulator = jc.emulate(cases.wave_runs(520), jc.GP(jc.Matern52(lengthscale), 1.0, nugget, "linear"), key=0)
    assert emulator.surface.shortcut is not None
    plain = eqx.tree_at(lambda e: e.surface.shortcut, emulator, None)
    both = jax.jit(jax.value_and_grad(lambda theta, problem: problem.log_likelihood(theta)))
    problems = (jc.Problem(e, cases.wave_field(), cases.WAVE_PRIORS, noise=jc.Noise(0.02)) for e in (emulator, plain))
    assert_allclose(*(jax.tree.leaves(both({"a": 0.3, "b": 0.6}, problem)) for problem in problems), rtol=1e-8)
