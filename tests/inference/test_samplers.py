import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxcal as jc
from tests import cases, oracle

SAMPLERS = [jc.Metropolis(), jc.Gibbs(), jc.ChEES(), jc.SMC(), jc.Laplace()]


def name(value):
    return type(value).__name__


@pytest.mark.parametrize("method", SAMPLERS, ids=name)
def test_linear_posterior(method):
    posterior = jc.calibrate(cases.line_problem(), method, key=0)
    mean, cov, evidence = cases.line_posterior(posterior.problem)
    for i, parameter in enumerate("ab"):
        oracle.assert_posterior(posterior, parameter, mean[i], np.sqrt(cov[i, i]))
    if isinstance(method, jc.SMC | jc.Laplace):
        assert abs(posterior.log_evidence - evidence) < 0.1
    else:
        assert posterior.log_evidence is None


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.WIFFLE)
@pytest.mark.parametrize("method", SAMPLERS, ids=name)
def test_wiffle_ball(data, method, case):
    posterior, (mean, sd, evidence) = jc.calibrate(cases.wiffle(data, case), method, key=0), cases.WIFFLE[case]
    oracle.assert_posterior(posterior, "g", mean, sd)
    if evidence and posterior.log_evidence:
        print(name(method), case, "evidence error", posterior.log_evidence - evidence)
        assert abs(posterior.log_evidence - evidence) < 0.1


@pytest.mark.slow
def test_influenza(data):
    from tests.integration.test_reference_data import study

    posterior = jc.calibrate(study("boarding_school_flu").problem(), jc.NUTS(warmup=300, draws=500), key=0)
    for parameter, mean, sd in (("beta", 1.735, 0.053), ("gamma", 0.542, 0.045), ("phi_inv", 0.138, 0.075)):
        oracle.assert_posterior(posterior, parameter, mean, sd, slack=5e-4)


def test_smc_weighs_two_modes_and_laplace_notices_them():
    problem = jc.Problem(
        lambda x, theta: theta["t"] ** 2, jc.Field(y=[4.0]), {"t": dist.Normal(1, 2)}, noise=jc.Noise(sd=0.2)
    )
    t = np.linspace(-4, 4, 20001)
    density = stats.norm(1, 2).pdf(t) * stats.norm(t**2, 0.2).pdf(4)
    posterior, share = jc.calibrate(problem, jc.SMC(), key=0), density[t > 0].sum() / density.sum()
    size = posterior.summary(diagnose=False)["ess_bulk"].item()
    assert abs(np.mean(posterior.draws["t"] > 0) - share) < 4 * np.sqrt(share * (1 - share) / size)
    assert abs(posterior.log_evidence - np.log(np.trapezoid(density, t))) < 0.1
    with pytest.warns(jc.CalibrationWarning, match="more than one mode"):
        jc.calibrate(problem, jc.Laplace(starts=12), key=0)


def test_laplace_warns_on_a_curved_ridge():
    priors = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)}
    problem = jc.Problem(lambda x, t: t["b"] - t["a"] ** 2, jc.Field(y=[0.0]), priors, noise=jc.Noise(sd=0.02))
    with pytest.warns(jc.CalibrationWarning) as caught:
        jc.calibrate(problem, jc.Laplace(), key=0)
    assert any("importance-sampling check" in str(warning.message) for warning in caught)


def test_gibbs_conjugate_noise_and_trend_with_a_discrepancy():
    bias = jc.Discrepancy(jc.Matern52(0.3), sd=0.2, mean="linear")
    problem = cases.line_problem(discrepancy=bias, noise=jc.Noise(variance=dist.InverseGamma(3, 0.1)))
    posterior, s, y = jc.calibrate(problem, jc.Gibbs(), key=0), problem.field.x["s"][:, None], problem.field.y
    variances, basis = np.linspace(0.002, 0.4, 1000), oracle.basis("linear", s)
    covs = [0.04 * oracle.correlation("Matern52", s, s, 0.3) + v * np.eye(12) for v in variances]
    weights = np.exp([oracle.log_density(y, cov, basis) for cov in covs]) * stats.invgamma(3, scale=0.1).pdf(variances)
    mean = np.average(variances, weights=weights)
    oracle.assert_posterior(
        posterior, "noise_variance", mean, np.sqrt(np.average((variances - mean) ** 2, weights=weights))
    )
    oracle.assert_posterior(posterior, "b", 1, 3)  # the flat trend takes all that the data say
    # Line plus trend is the generalised least-squares fit.
    total = posterior.trend(key=0, draws=8000)["discrepancy"] + np.column_stack(list(posterior.flat().values())[:2])
    spreads = np.array([np.linalg.inv(basis.T @ np.linalg.solve(cov, basis)) for cov in covs])
    fits = np.array([spread @ basis.T @ np.linalg.solve(cov, y) for spread, cov in zip(spreads, covs)])
    sd = np.sqrt(np.diag(np.average(spreads, axis=0, weights=weights)))
    assert np.all(np.abs(total.mean(axis=0) - np.average(fits, axis=0, weights=weights)) < 4 * sd / np.sqrt(8000))
    assert_allclose(total.std(axis=0), sd, rtol=4 / np.sqrt(2 * 8000))
    draws, bands = posterior.sample({"s": [0.3, 1.5]}, key=0, draws=4000), posterior.predict({"s": [0.3, 1.5]})
    assert np.all(np.abs(draws.mean(axis=0) - bands.mean) < 4 * bands.sd / np.sqrt(4000))
    assert_allclose(draws.std(axis=0), bands.sd, rtol=4 / np.sqrt(2 * 4000))


@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat)")
def test_cut_coupling_matches_nested_quadrature():
    """The field lies far from every run, which under "full" would inflate the emulator's sd."""
    t = np.linspace(0, 1, 4)
    emulator = jc.emulate(
        jc.Runs(theta={"t": t}, y=t), jc.GP(jc.Matern32(0.3), dist.LogNormal(0, 1), 0.01, "zero"), key=0
    )
    problem = jc.Problem(emulator, jc.Field(y=[2.0]), {"t": dist.Uniform(0, 1)}, noise=jc.Noise(sd=0.3), coupling="cut")
    posterior, sds, at = (
        jc.calibrate(problem, jc.NUTS(draws=500), key=0),
        np.exp(np.linspace(-3, 3, 200)),
        np.linspace(0, 1, 401),
    )
    own, cross = (oracle.correlation("Matern32", a[:, None], t[:, None], 0.3) for a in (t, at))
    of_sd, of_theta = [], []
    for sd in sds:
        cov = sd**2 * own + 1e-4 * np.eye(4)
        gain = np.linalg.solve(cov, sd**2 * cross.T).T
        density = stats.norm(gain @ t, np.sqrt(sd**2 * (1 - np.sum(gain * cross, axis=1)) + 0.09)).pdf(2.0)
        of_sd.append(np.exp(oracle.log_density(t, cov)) * stats.norm.pdf(np.log(sd)))
        of_theta.append(density / density.sum())
    for parameter, values, weights in (("emulator_sd", sds, of_sd), ("t", at, np.array(of_sd) @ of_theta)):
        mean = np.average(values, weights=weights)
        oracle.assert_posterior(posterior, parameter, mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def test_poisson_observations_match_the_conjugate_posterior():
    exposure, y = np.arange(1.0, 7), np.array([1, 5, 4, 9, 12, 10])
    problem = jc.Problem(
        lambda x, t: t["rate"] * x,
        jc.Field(exposure, y),
        {"rate": dist.Gamma(2, 1)},
        noise=lambda mean, _: dist.Poisson(mean),
    )
    posterior, exact = jc.calibrate(problem, jc.Metropolis(), key=0), stats.gamma(43, scale=1 / 22)
    oracle.assert_posterior(posterior, "rate", exact.mean(), exact.std())
    assert_allclose(problem.log_likelihood({"rate": 2.0}), stats.poisson(2 * exposure).logpmf(y).sum())
    predictive = stats.nbinom(43, 22 / 32)
    assert_allclose(np.ravel(posterior.predict([10.0], "observation").interval(0.9)), predictive.interval(0.9), atol=1)
    with pytest.raises(jc.InputError, match="no discrepancy"):
        jc.Problem(
            lambda x, t: x,
            problem.field,
            problem.priors,
            noise=lambda m, _: dist.Poisson(m),
            discrepancy=jc.Discrepancy(),
        )


def test_compare_gives_the_exact_evidence_and_leave_one_out_score():
    plain, biased = cases.line_problem(), cases.line_problem(discrepancy=jc.Discrepancy(jc.Matern52(0.3), sd=0.2))
    table, s, y = jc.compare([plain, biased], key=0), plain.field.x["s"][:, None], plain.field.y
    evidences = []
    for kind, extra in (("M1", 0), ("M3", 0.04 * oracle.correlation("Matern52", s, s, 0.3))):
        cov, residual = 4 + 9 * s @ s.T + extra + 0.04 * np.eye(12), y - s[:, 0]
        evidences.append(oracle.log_density(residual, cov))
        others = [oracle.log_density(residual[rest], cov[np.ix_(rest, rest)]) for rest in ~np.eye(12, dtype=bool)]
        assert_allclose(
            table.loc[kind, ["log_evidence", "elpd_loo"]], [evidences[-1], 12 * evidences[-1] - sum(others)], atol=0.1
        )
    assert_allclose(table.loc["M1", "probability"], np.exp(evidences[0] - logsumexp(evidences)), atol=0.05)
    with pytest.raises(jc.InputError, match="other field data"):
        jc.compare([plain, cases.line_problem(seed=1)], key=0)


def test_a_simulator_that_factors_matrices_is_not_vmapped_in_two_threads():
    def solved(x, theta):
        return jnp.linalg.solve(jnp.eye(12) * theta["a"] + 1, x["s"])

    assert cases.line_problem(simulator=solved).simulator.factors_matrices
    assert not cases.line_problem().simulator.factors_matrices
