"""Results that take no sampling to make."""

import functools

import numpy as np
import numpyro.distributions as dist

import jaxcal as jc
from jaxcal.results.record import Record
from tests import cases


@functools.cache
def posterior():
    """Independent draws from the exact posterior of a line."""
    problem = cases.line_problem()
    mean, cov, _ = cases.line_posterior(problem)
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, (5, 700))
    stats = {"acceptance_rate": np.ones((5, 700))}
    return jc.Posterior(problem, (draws[..., 0], draws[..., 1]), stats, {}, ("a", "b"), Record("exact", (1, 2)))


def estimate(problem, converged=True):
    values = (np.array(0.5), np.array(2.0))
    return jc.Estimate(problem, values, {}, ("a", "b"), converged, "it was given", Record("by hand"))


@functools.cache
def match():
    line = cases.line_problem()
    priors = {"a": dist.Uniform(0.0, 1.0), "b": dist.Uniform(1.0, 3.0)}
    return jc.history_match(jc.Problem(cases.line, line.field, priors, noise=jc.Noise(sd=0.2)), key=0)
