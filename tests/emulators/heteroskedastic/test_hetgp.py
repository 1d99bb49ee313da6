"""Emulators of stochastic simulators, and spreads that vary with x."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from examples import fish, ocean
from tests import cases, oracle

SITES = cases.wave_runs(30)[np.repeat(np.arange(30), 12)]
NOISE = np.random.default_rng(0).normal(size=360)
RUNS = jc.Runs(SITES.x, SITES.theta, SITES.y + 0.03 * np.exp(2.5 * SITES.x["s"]) * NOISE)
NEW = cases.wave_runs(100, seed=3)


@pytest.fixture(scope="module")
def het():
    return jc.emulate(RUNS, key=0)


def test_replicates_lead_to_hetgp_and_both_models_find_the_noise(het):
    assert isinstance(het.model, jc.HetGP)
    for emulator in (het, jc.emulate(RUNS, jc.StochasticKriging(), key=0)):
        got = emulator.predict(NEW.x, NEW.theta)
        assert np.sqrt(np.mean(np.log(np.sqrt(got.noise_variance) / (0.03 * np.exp(2.5 * NEW.x["s"]))) ** 2)) < 0.2
        assert 0.9 < emulator.validate().coverage < 0.99


@pytest.mark.parametrize("model", [jc.HetGP(), jc.StochasticKriging()], ids=["HetGP", "StochasticKriging"])
def test_intervals_for_the_mean_cover_it(model):
    """One data set's errors are few and smooth, so coverage is judged over many."""
    covered = []
    for seed in range(10):
        y = SITES.y + 0.03 * np.exp(2.5 * SITES.x["s"]) * np.random.default_rng(seed).normal(size=360)
        low, high = (
            jc.emulate(jc.Runs(SITES.x, SITES.theta, y), model, key=0).predict(NEW.x, NEW.theta).interval(noise=False)
        )
        covered.append(np.mean((low < NEW.y) & (high > NEW.y)))
    assert np.mean(covered) > 0.85


def test_collapsed_replicates_give_the_density_of_all_runs(het):
    fit, points = het.hyperparameters, RUNS.matrix()
    lengths = np.array([fit[f"lengthscale_{name}"] for name in "sab"])
    cov = fit["sd"] ** 2 * oracle.correlation("Matern52", points, points, lengths, 1)
    cov += np.diag(het.predict(RUNS.x, RUNS.theta).noise_variance)
    level = np.linalg.solve(cov, RUNS.y).sum() / np.linalg.solve(cov, np.ones(360)).sum()
    assert_allclose(het.log_likelihood, oracle.log_density(RUNS.y - level, cov), rtol=1e-8)


def test_constant_noise_is_noticed():
    with pytest.warns(jc.CalibrationWarning, match="Constant noise"):
        emulator = jc.emulate(jc.Runs(SITES.x, SITES.theta, SITES.y + 0.1 * NOISE), jc.HetGP(), key=0)
    assert_allclose(emulator.predict(NEW.x, NEW.theta).noise_variance, 0.01, rtol=4 * np.sqrt(2 / 330))
    with pytest.raises(jc.InputError, match="jc.HetGP"):
        jc.emulate(NEW, jc.StochasticKriging(), key=0)


@pytest.mark.parametrize(
    ("options", "times"), [({}, 0), ({"reality": "draw"}, 1), ({"inflate": dist.LogNormal(1, 1)}, 3)]
)
def test_reality_is_the_mean_or_a_draw(het, options, times):
    problem = jc.Problem(
        het, jc.Field({"s": [0.6, 0.6]}, [2.0, 2.2]), cases.WAVE_PRIORS, noise=jc.Noise(sd=0.05), **options
    )
    theta = {"a": 0.4, "b": 0.6}
    at = het.predict({"s": [0.6]}, theta)
    expected = oracle.log_density(
        problem.field.y - at.mean, at.variance + (0.0025 + times * at.noise_variance) * np.eye(2)
    )
    assert_allclose(problem.log_likelihood(theta | ({"inflation": 3.0} if times == 3 else {})), expected, rtol=1e-8)


def test_field_noise_that_varies_is_recovered():
    s = np.linspace(0, 1, 300)
    sd = 0.05 * np.exp(2 * s)
    field = jc.Field({"s": s}, 0.5 + 2 * s + sd * NOISE[:300])
    best = jc.optimize(jc.Problem(cases.line, field, cases.LINE_PRIORS, noise=jc.Noise(varying=True)), key=0)
    assert_allclose(best.predict({"s": [0.15, 0.5, 0.85]}, "observation").sd, 0.05 * np.exp([0.3, 1, 1.7]), rtol=0.3)


def test_a_varying_discrepancy_scales_its_covariance():
    problem = cases.line_problem(discrepancy=jc.Discrepancy(jc.Matern52(0.3), sd=0.2, varying=True))
    s, shape = problem.field.x["s"], np.linspace(1, -0.5, *problem.free["discrepancy_shape"].shape())
    params = {"a": 0.5, "b": 2.0, "discrepancy_shape": shape}
    factor = np.asarray(problem.likelihood.experiment.term("discrepancy").varying.factor(params, problem.field))
    assert_allclose(np.log(factor).mean(), 0, atol=1e-12)
    assert factor.max() > 1.5
    cov = 0.04 * (np.outer(factor, factor) * oracle.correlation("Matern52", s[:, None], s[:, None], 0.3) + np.eye(12))
    assert_allclose(problem.log_likelihood(params), oracle.log_density(problem.field.y - 0.5 - 2 * s, cov), rtol=1e-9)


def test_mcycle_against_r(data):
    from examples.mcycle import constant, varying

    fit = constant.hyperparameters
    ours = [2 * fit["lengthscale_times"] ** 2, (fit["nugget_sd"] / fit["sd"]) ** 2, fit["sd"] ** 2]
    assert_allclose(ours, [52.975174, 0.2663133, 1910.3281], rtol=1e-3)
    assert_allclose(constant.log_likelihood, -620.980, atol=1e-3)
    reference = pd.read_csv(data / "mcycle/reference_predictions.csv").query("2.4 <= times <= 57.6")
    noise = varying.predict(reference[["times"]]).noise_variance
    assert varying.log_likelihood > -577
    assert np.corrcoef(np.log(noise), np.log(reference["het_gauss_nugs"]))[0, 1] > 0.95


@pytest.mark.slow
def test_the_ocean_simulator_matches_the_published_test_set(data):
    table = pd.read_csv(data / "ocean/test.csv")[:40]
    simulator, theta = ocean.make_simulator(), {"u_kx": 600 / 900, "u_ky": 100 / 900}
    x = {name: table[name].to_numpy() for name in ("long", "lat")}
    draws = jax.jit(jax.vmap(lambda key: simulator(x, theta, key)))(jax.random.split(jax.random.key(0), 400))
    errors = (draws.mean(axis=0) - table["m"]) / np.sqrt(draws.var(axis=0) / 400 + table["sd"] ** 2 / table["num"])
    assert np.sqrt(np.mean(errors**2)) < 1 + 4 / np.sqrt(80)
    assert_allclose(np.median(draws.std(axis=0) / table["sd"]), 1, atol=0.1)


@pytest.mark.slow
def test_fish(data):
    posterior = fish.calibrate()
    counts, edges = np.histogram(posterior.draws["population_size"], np.arange(150, 4001, 50))
    print("fish: accepted", posterior.figures["accepted"], "modal bin from", edges[counts.argmax()])
    assert abs(posterior.figures["accepted"] / 3811 - 1) < 0.15
    assert 350 <= edges[counts.argmax()] <= 450


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|divergent)")
def test_ocean_calibration(data):
    posterior = jc.calibrate(ocean.problem(jc.emulate(ocean.runs(), jc.HetGP(), key=0)), jc.Gibbs(2, 100, 600), key=0)
    print(posterior)
    for name, mean, sd in (("u_kx", 671.6, 217.7), ("u_ky", 232.7, 38.6)):
        assert abs(100 + 900 * posterior.draws[name].mean() - mean) < sd / 2
