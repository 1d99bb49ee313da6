"""Treed GPs, the orthogonal discrepancy, diagnosis, Sobol indices and invariances."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings, strategies
from numpy.testing import assert_allclose
from scipy import stats

import jaxcal as jc
from examples import jump
from jaxcal.emulators.treed.trees import Partitions, split_chance
from tests import cases, oracle

RNG = np.random.default_rng(0)


def test_a_tree_splits_at_a_jump_and_not_on_smooth_data():
    runs, truth = jump.runs(120, 0.003, 0), jump.runs(500, 0, 99)
    treed = jc.emulate(runs, jc.TreedGP(), key=0)
    assert all(tree[0][0] == 0 and abs(tree[0][1] - 0.4) < 0.02 for tree in treed.hyperparameters["splits"])
    assert treed.validate(truth).rmse < 0.7 * jc.emulate(runs, jc.GP(), key=0).validate(truth).rmse
    assert jc.emulate(
        jc.Runs(runs.x, runs.theta, runs.y - 0.5 * (runs.x["x"] >= 0.4)), jc.TreedGP(), key=0
    ).hyperparameters["splits"] == [[]]
    fit, new, means, covs = (
        treed.hyperparameters,
        np.array([[0.2, 0.5, 0.5], [0.4, 0.5, 0.5], [0.41, 0.5, 0.5]]),
        [],
        [],
    )
    points, lengths = np.vstack([new, runs.matrix()]), np.array([fit[f"lengthscale_{n}"] for n in ("x", "t1", "t2")])
    for ((_, value),) in fit["splits"]:
        same = np.equal.outer(*[points[:, 0] > value] * 2)
        cov = (
            oracle.correlation("Matern52", points, points, lengths, 1) * (fit["sd"] ** 2 + same * fit["leaf_sd"] ** 2)
            + same * fit["jump_sd"] ** 2
        )
        noisy = cov[3:, 3:] + fit["nugget_sd"] ** 2 * np.eye(120)
        mean, cov = oracle.condition(runs.y, noisy, np.ones((120, 1)), cov[:3, 3:], cov[:3, :3], np.ones((3, 1)))
        means, covs = [*means, mean], [*covs, cov]
    problem = jc.Problem(
        treed, jc.Field({"x": new[:, 0]}, [0, 0.2, 0.5]), {"t1": dist.Uniform(0, 1), "t2": 0.5}, noise=jc.Noise(0.1)
    )
    cov = np.mean(covs, axis=0) + np.cov(np.transpose(means), bias=True) + 0.01 * np.eye(3)
    assert_allclose(
        problem.log_likelihood({"t1": 0.5}),
        oracle.log_density(problem.field.y - np.mean(means, axis=0), cov),
        rtol=1e-7,
    )


def test_tree_moves_sample_the_prior():
    chain = Partitions(RNG.random((50, 2)), 7, 0).sample((), lambda tree: 0.0, 20_000, np.random.default_rng(0))
    for splits, chance in ((0, 1 - split_chance(0)), (1, split_chance(0) * (1 - split_chance(1)) ** 2)):
        batches = np.mean(np.reshape([len(tree) == splits for tree in chain], (40, -1)), axis=1)
        assert abs(batches.mean() - chance) < 4 * stats.sem(batches)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*divergent")
@pytest.mark.parametrize("variance", [0.3, 0.003])
def test_konomis_case_study(variance):
    truth, errors, found = jump.runs(2000, 0, 99), [], []
    for seed in range(5):
        treed, plain = (
            jc.emulate(jump.runs(600, variance, seed), model, key=seed) for model in (jc.TreedGP(), jc.GP())
        )
        errors.append([treed.validate(truth).rmse, plain.validate(truth).rmse])
        cuts = [value for tree in treed.hyperparameters["splits"] for column, value in tree if column == 0]
        inert = jc.grid(jump.problem(treed, seed), {"t1": np.linspace(0, 1, 41), "t2": np.linspace(0.025, 0.975, 20)})
        weights = np.exp(inert - inert.max()).sum("t1")
        distance = float(np.abs(np.cumsum(weights / weights.sum()) - np.arange(1, 21) / 20).max())
        print(
            f"variance {variance}, seed {seed}: cut {np.median(cuts or [np.nan]):.3f}, RMSE {errors[-1]}, "
            f"t2 from prior {distance:.3f}"
        )
        found += [np.median(cuts)] if cuts else []
        assert distance < 0.1
    assert np.less(*np.mean(errors, axis=0))
    assert_allclose(found, 0.4, atol=0.05)
    # At variance 0.3 the jump is under one noise sd, and for seed 4 the evidence favours no split by about 5 to 1.
    assert len(found) >= (4 if variance == 0.3 else 5)


def slope_only(x, theta):
    return theta["t"] * x["s"]


def test_the_orthogonal_discrepancy_closes_in_on_the_best_fit():
    """Plumlee's (2017) example: reality is 4 s + s sin(5 s), and the best slope follows by integration."""
    fine, slopes, sds = np.linspace(0, 1, 10_001), np.linspace(2, 5, 1501), {}
    best = np.trapezoid(fine**2 * (4 + np.sin(5 * fine)), fine) * 3
    for orthogonal in (True, False):
        for size in (15, 150):
            s = np.linspace(0, 1, size)
            field = jc.Field({"s": s}, 4 * s + s * np.sin(5 * s) + RNG.normal(0, 0.1, size))
            bias = jc.Discrepancy(jc.Matern52(0.4), sd=1.0, orthogonal=orthogonal)
            values = jc.grid(
                jc.Problem(slope_only, field, {"t": dist.Uniform(2, 5)}, discrepancy=bias, noise=jc.Noise(0.1)),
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
    field, emulator, theta = cases.wave_field(), cases.wave_emulator(), {"a": 0.4, "b": 0.6}
    values = [
        jc.Problem(
            simulator,
            field,
            cases.WAVE_PRIORS,
            discrepancy=jc.Discrepancy(jc.Matern52(0.3), 0.2, orthogonal="field"),
            noise=jc.Noise(0.1),
        ).log_likelihood(theta)
        for simulator in (cases.wave, emulator)
    ]
    s = field.x["s"]
    cov, slopes = (
        0.04 * oracle.correlation("Matern52", s[:, None], s[:, None], 0.3),
        np.column_stack([np.sin(3 * s), 1 + s**2]),
    )
    cov -= cov @ slopes @ np.linalg.solve(slopes.T @ cov @ slopes, slopes.T @ cov)
    assert_allclose(
        values[0], oracle.log_density(field.y - cases.wave(field.x, theta), cov + 0.01 * np.eye(12)), rtol=1e-8
    )
    assert_allclose(values[1], values[0], atol=0.1)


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


def ishigami(x, theta):
    return jnp.sin(theta["a"]) * (1 + 0.1 * theta["c"] ** 4) + 7 * jnp.sin(theta["b"]) ** 2


def test_sobol_indices_of_the_ishigami_function():
    table = jc.sobol(ishigami, dict.fromkeys("abc", dist.Uniform(-np.pi, np.pi)), key=0)
    alone, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225
    exact = np.array([[alone, alone + joint], [second, second], [0, joint]]) / (alone + second + joint)
    print("Ishigami, largest error:", np.abs(table[["first_order", "total"]] - exact).max().max())
    assert_allclose(table[["first_order", "total"]], exact, atol=0.01)
    assert np.all(np.abs(table["total"] - exact[:, 1]) < table["total_high"] - table["total_low"])


def test_sobol_indices_of_an_emulator_at_several_inputs():
    s = np.array([0.1, 0.5])
    table = jc.sobol(cases.wave_emulator(), cases.WAVE_PRIORS, x={"s": s}, key=0, size=4096)
    a, b = np.sin(3 * s) ** 2, (1 + s**2) ** 2
    assert_allclose(table.xs("a", level="parameter")["total"], [*(a / (a + b)), a.sum() / (a + b).sum()], atol=0.02)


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
