"""Each prior, seen on the real line, has the right density and the right draws."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcal as jc
from jaxcal.priors.independent import IndependentPriors


@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform(2.0, 5.0),
        dist.LogNormal(1.0, 0.5),
        dist.HalfNormal(3.0),
        dist.Exponential(4.0),
        dist.Gamma(0.5, 2.0),
        dist.InverseGamma(5.0, 2.0),
        dist.Beta(2.0, 0.7),
        dist.TruncatedNormal(1e3, 2.0, low=999.0),
        jc.CorrelationBeta(1.0, 0.3, 2.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_unconstrained_priors_are_normalised_and_drawn_from(prior):
    space, z = IndependentPriors.of({"p": prior}), np.linspace(-14, 14, 4001)
    density, values = np.exp(space.log_prior(z[:, None])), space.params(z[:, None])["p"]
    cdf = (np.cumsum(density) - density / 2) * (z[1] - z[0])
    assert_allclose(cdf[-1], 1, atol=1e-4)
    slope = np.gradient(values, z)[1900:2100]
    assert_allclose(
        density[1900:2100], np.exp(jax.jit(jax.vmap(prior.log_prob))(values[1900:2100])) * np.abs(slope), rtol=1e-3
    )
    draws = space.draw(np.random.default_rng(0), 4000)[:, 0]
    assert stats.kstest(draws, lambda at: np.interp(at, z, cdf)).pvalue > 1e-3


def test_a_very_large_batch_is_mapped_as_a_small_one_is():
    priors = IndependentPriors.of({"p": dist.Uniform(2.0, 5.0)})
    positions = np.random.default_rng(0).normal(size=(2**20 + 3, 1))
    assert_allclose(priors.params(positions)["p"], 2 + 3 / (1 + np.exp(-priors.scale * positions[:, 0])))
