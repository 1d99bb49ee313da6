"""A method that is written outside the package, from its public names alone."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import jaxcal as jc
from tests import cases, oracle


class Importance(jc.Method):
    """Draws from the prior, weighted by the likelihood."""

    batches: int = 10
    size: int = 4000

    def sample(self, target: jc.Target, job: jc.Job) -> jc.Sampled:
        positions = target.priors.draw(job.rng, self.batches * self.size)
        saved = job.checkpoint.load() if job.checkpoint else None
        values = saved["values"] if saved else np.zeros(0)
        while len(values) < len(positions):
            batch = positions[len(values) :][: self.size]
            values = np.concatenate([values, target.log_likelihoods(batch)])
            if job.checkpoint and job.checkpoint.is_due:
                job.checkpoint.save({"values": values})
        return jc.Sampled(
            positions[None],
            stats={"log_likelihood": values[None]},
            figures={"log_evidence": logsumexp(values) - np.log(len(values))},
            weights=np.exp(values - values.max()),
        )


NOISE = jc.Noise(sd=1.0)
DRAWS = 40_000


@pytest.mark.parametrize("simulator", [cases.line, jc.BlackBox(cases.line)], ids=["function", "black box"])
def test_it_gives_the_exact_posterior(simulator):
    problem = cases.line_problem(simulator=simulator, noise=NOISE)
    posterior = jc.calibrate(problem, Importance(), key=0)
    mean, cov, evidence = cases.line_posterior(problem, np.eye(12))
    for i, name in enumerate("ab"):
        oracle.assert_posterior(posterior, name, mean[i], np.sqrt(cov[i, i]))
    size = posterior.summary(diagnose=False)["ess_bulk"].min()
    assert abs(posterior.log_evidence - evidence) < 4 * np.sqrt(1 / size - 1 / DRAWS)
    assert "Importance(batches=10, size=4000)" in repr(posterior)


def emulated(emulator_sd, **options):
    t = np.linspace(0, 1, 4)
    emulator = jc.emulate(jc.Runs(theta={"t": t}, y=t), jc.GP(jc.Matern32(0.3), emulator_sd, 0.01, "zero"), key=0)
    return jc.Problem(emulator, jc.Field(y=[0.8]), {"t": dist.Uniform(0, 1)}, noise=jc.Noise(sd=0.1), **options)


def moments_of_t(emulator_sds, weights):
    """By quadrature, for a mixture over the emulator's sd."""
    t = np.linspace(0, 1, 4)
    at = (np.arange(400) + 0.5) / 400
    own, cross = (oracle.correlation("Matern32", a[:, None], t[:, None], 0.3) for a in (t, at))
    mixture = 0
    for sd, weight in zip(emulator_sds, weights):
        gain = np.linalg.solve(sd**2 * own + 1e-4 * np.eye(4), sd**2 * cross.T).T
        variance = sd**2 * (1 - np.sum(gain * cross, axis=1)) + 0.01
        density = np.exp(-((0.8 - gain @ t) ** 2) / (2 * variance)) / np.sqrt(variance)
        mixture += weight * density / density.sum()
    mean = np.average(at, weights=mixture)
    return mean, np.sqrt(np.average((at - mean) ** 2, weights=mixture))


def test_it_serves_an_emulator():
    oracle.assert_posterior(jc.calibrate(emulated(0.5), Importance(1), key=0), "t", *moments_of_t([0.5], [1]))


@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat)")
def test_its_weights_count_under_cut_coupling():
    posterior = jc.calibrate(emulated(dist.LogNormal(0, 1), coupling="cut"), Importance(1), key=0)
    sds, counts = np.unique(posterior.draws["emulator_sd"], return_counts=True)
    mean, sd = moments_of_t(sds, counts)
    assert len(sds) > 10
    # Given its imputations, these are 4,000 stratified draws, each from a run with an effective size of about 2,000.
    assert abs(posterior.draws["t"].mean() - mean) < 4 * sd / np.sqrt(2000)


def test_stats_are_resampled_with_their_draws_and_all_is_saved(tmp_path):
    problem = cases.line_problem(noise=NOISE)
    jc.calibrate(problem, Importance(), key=0).save(tmp_path / "posterior.nc")
    posterior = jc.load(tmp_path / "posterior.nc", simulator=cases.line)
    assert_allclose(posterior.population.weights.sum(), 1)
    for i in (0, 17, -1):
        draw = {name: values[0, i] for name, values in posterior.draws.items()}
        assert_allclose(posterior.stats["log_likelihood"][0, i], problem.log_likelihood(draw))


def test_it_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCAL_CHECKPOINT_SECONDS", "0")
    problem = cases.line_problem(noise=NOISE)
    expected = jc.calibrate(problem, Importance(), key=0)
    log_likelihoods = jc.Target.log_likelihoods
    batches = []

    def counted(target, positions):
        if len(positions) == 4000:
            batches.append(positions)
            if len(batches) == 4:
                raise KeyboardInterrupt
        return log_likelihoods(target, positions)

    monkeypatch.setattr(jc.Target, "log_likelihoods", counted)
    with pytest.raises(KeyboardInterrupt):
        jc.calibrate(problem, Importance(), key=0, checkpoint=tmp_path)
    resumed = jc.calibrate(problem, Importance(), key=0, checkpoint=tmp_path)
    assert_array_equal(resumed.draws["b"], expected.draws["b"])
    assert len(batches) < 4 + 10
    with pytest.raises(jc.InputError, match="differs in its method"):
        jc.calibrate(problem, Importance(batches=5), key=0, checkpoint=tmp_path)


def returning(result):
    class Fixed(jc.Method):
        def sample(self, target, job):
            return result

    return Fixed()


GOOD = jc.Sampled(np.random.default_rng(0).normal(size=(1, 1000, 2)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": np.zeros((5, 2))}, r"positions from Fixed.sample must have shape \(chain, draw, 2\)"),
        ({"positions": np.zeros((1, 5, 3))}, r"got \(1, 5, 3\)"),
        ({"positions": np.zeros((1, 0, 2))}, "at least one draw"),
        ({"positions": np.full((1, 5, 2), np.nan)}, "must be finite"),
        ({"positions": {"a": np.zeros(5)}}, "must be real numbers; got dict"),
        ({"positions": [[1.0], [1.0, 2.0]]}, "regular array"),
        ({"stats": {"lp": np.zeros(1000)}}, 'stat "lp" .* each chain and draw'),
        ({"stats": np.ones(1000)}, "a dict of arrays"),
        ({"figures": {"log_evidence": np.zeros(2)}}, "must be one number"),
        ({"notes": "Too few."}, "a tuple of strings"),
        ({"weights": np.ones(3)}, "one for each draw of a single chain"),
        ({"positions": np.zeros((2, 5, 2)), "weights": np.ones(5)}, "for 2 chains"),
        ({"weights": -np.ones(1000)}, "From logarithms"),
        ({"weights": np.zeros(1000)}, "not all zero"),
    ],
)
def test_a_faulty_result_is_refused(changes, message):
    with pytest.raises(jc.InputError, match=message):
        jc.calibrate(cases.line_problem(), returning(dataclasses.replace(GOOD, **changes)), key=0)


def test_sample_is_owed_and_must_return_sampled():
    class Empty(jc.Method):
        pass

    with pytest.raises(TypeError, match="abstract.*sample"):
        Empty()
    with pytest.raises(jc.InputError, match="What Fixed.sample returns must be a jc.Sampled; got ndarray"):
        jc.calibrate(cases.line_problem(), returning(GOOD.positions), key=0)


def test_jax_arrays_are_taken_and_notes_are_warnings():
    result = jc.Sampled(jnp.asarray(GOOD.positions), figures={"log_evidence": jnp.ones(())}, notes=["Beware."])
    with pytest.warns(jc.CalibrationWarning, match="Beware"):
        assert jc.calibrate(cases.line_problem(), returning(result), key=0).log_evidence == 1.0
