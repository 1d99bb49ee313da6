"""Small problems that several test files use."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

import jaxcal as jc

# Wiffle ball: the mean and sd of g and the log evidence, by quadrature.
WIFFLE = {"known": (8.1650, 0.2238, 68.690), "unknown": (8.2889, 0.7235, None), "biased": (8.2221, 1.3312, 66.372)}
WAVE_PRIORS = {"a": dist.Uniform(0.0, 1.0), "b": dist.Uniform(0.0, 1.0)}
LINE_PRIORS = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(1.0, 3.0)}


def fall_time(x, theta):
    return jnp.sqrt(2 * x["height"] / theta["g"])


def wiffle(data, case):
    field = jc.Field.from_table(data / "wiffle_ball/field.csv", x=["height"], y="time")
    noise = {"known": {"sd": 0.08}, "unknown": {"variance": dist.InverseGamma(5, 2)}, "biased": {"sd": 0.05}}[case]
    bias = jc.Discrepancy(jc.SquaredExponential(1.0), sd=0.1) if case == "biased" else None
    return jc.Problem(fall_time, field, {"g": dist.Uniform(6, 14)}, discrepancy=bias, noise=jc.Noise(**noise))


def wave(x, theta):
    return (1 + theta["a"]) * jnp.sin(3 * x["s"]) + theta["b"] * (1 + x["s"] ** 2)


def wave_runs(size=30, seed=0):
    s, a, b = qmc.LatinHypercube(3, seed=seed).random(size).T
    return jc.Runs({"s": s}, {"a": a, "b": b}, (1 + a) * np.sin(3 * s) + b * (1 + s**2))


def wave_field(seed=0, sd=0.05):
    s = np.repeat(np.linspace(0.05, 0.95, 6), 2)
    return jc.Field({"s": s}, 1.4 * np.sin(3 * s) + 0.6 * (1 + s**2) + np.random.default_rng(seed).normal(0, sd, 12))


@functools.cache
def wave_emulator():
    return jc.emulate(wave_runs(), jc.GP(), key=0)


def line(x, theta):
    return theta["a"] + theta["b"] * x["s"]


def line_problem(seed=0, simulator=line, **options):
    s = np.linspace(0, 1, 12)
    field = jc.Field({"s": s}, 0.5 + 2 * s + np.random.default_rng(seed).normal(0, 0.2, 12))
    return jc.Problem(simulator, field, LINE_PRIORS, **{"noise": jc.Noise(sd=0.2)} | options)


def line_posterior(problem, cov=None):
    """The exact mean, covariance and log evidence."""
    from tests import oracle

    design, y = oracle.basis("linear", problem.field.x["s"][:, None]), problem.field.y
    cov, prior, centre = 0.04 * np.eye(len(y)) if cov is None else cov, np.diag([4.0, 9.0]), np.array([0.0, 1.0])
    total = design @ prior @ design.T + cov
    gain = prior @ design.T @ np.linalg.inv(total)
    return (
        centre + gain @ (y - design @ centre),
        prior - gain @ design @ prior,
        oracle.log_density(y - design @ centre, total),
    )
