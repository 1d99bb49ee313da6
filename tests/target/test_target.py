"""Samplers need nothing but a `Target`: here, one with no problem behind it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcal as jc
from jaxcal.target.likelihood import Execution, LogLikelihood


class OneObservation(LogLikelihood):
    """y = 1 is Normal(mu, 0.5), and is NaN above mu = 3."""

    @property
    def free(self):
        return {"mu": dist.Normal(0.0, 2.0)}

    @property
    def execution(self):
        return Execution(evaluation_bytes=64.0)

    def __call__(self, params, simulated=None):
        return jnp.where(params["mu"] < 3, dist.Normal(params["mu"], 0.5).log_prob(1.0), jnp.nan)


def test_a_batch_on_the_host_is_the_density_under_jit():
    target = jc.Target.of(OneObservation())
    positions = np.array([[-1.0], [0.4], [2.0]])
    mu = target.priors.params(positions)["mu"]
    exact = stats.norm(mu, 0.5).logpdf(1.0) + stats.norm.logpdf(positions[:, 0])
    assert_allclose(target.log_densities(positions), [*exact[:2], -np.inf])
    assert_allclose([target(position) for position in positions], target.log_densities(positions))


@pytest.mark.filterwarnings("ignore:The simulator gives NaN")
def test_a_sampler_gives_its_evidence():
    sampled = jc.SMC().sample(jc.Target.of(OneObservation()), jc.Job(np.random.default_rng(0)))
    exact = stats.norm(0, np.hypot(2, 0.5)).logpdf(1.0)
    assert abs(sampled.figures["log_evidence"] - exact) < 4 * 1.5 / np.sqrt(4000)  # the weights' sd is under 1.5


def test_a_method_that_needs_more_says_so():
    with pytest.raises(jc.InputError, match="cannot be drawn from OneObservation"):
        jc.ABC().check(jc.Target.of(OneObservation()))
