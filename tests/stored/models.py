"""The simulators and data behind the stored files. Never change a number here: the files were made with them.

A checkpoint knows its data bit for bit, so the data are rounded, and owe nothing to a random number generator.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxcal as jc

FOLDER = Path(__file__).parent / "format1"
TRUTH = {"a": 0.4, "b": 0.6}
UNIFORM = {"a": dist.Uniform(0.0, 1.0), "b": dist.Uniform(0.0, 1.0)}
NORMAL = {"a": dist.Normal(0.5, 1.0), "b": dist.Normal(0.0, 2.0)}
TIMES = np.array([0.0, 0.2, 0.45, 0.7, 1.0])


def line(x, theta):
    return theta["a"] + theta["b"] * x["s"]


def wave(x, theta):
    return (1 + theta["a"]) * jnp.sin(3 * x["s"]) + theta["b"] * (1 + x["s"] ** 2)


def sheet(x, theta):
    return theta["a"] * jnp.exp(x["s"]) + theta["b"] * x["s"] * x["u"]


def curve(x, theta, support):
    return (1 + theta["a"] * x["s"][:, None]) * jnp.exp(-theta["b"] * jnp.atleast_2d(support))


def gauges(x, theta):
    return {"force": 20 * line(x, theta), "gap": theta["a"] * x["s"] ** 2}


def quadratic_trend(points):
    first = points[:, 0]
    return jnp.stack([jnp.ones_like(first), first**2], axis=1)


def bumps(support):
    centres = jnp.array([0.1, 0.5, 0.9])
    return jnp.exp(-8 * (support[:, None] - centres[None, :]) ** 2)


def heavy_tails(prediction, params):
    return dist.StudentT(4.0, prediction, params["scale"])


def mean_and_rise(y):
    return jnp.stack([jnp.mean(y), y[-1] - y[0]])


def rounded(values):
    return np.round(np.asarray(values, dtype=float), 4)


def measured(values, sd=0.05):
    """With irregular errors of about this sd."""
    index = np.arange(1, np.size(values) + 1).reshape(np.shape(values))
    return rounded(values + 1.4 * sd * np.sin(index**2))


def scalar_field(simulator, replicates=2):
    s = np.repeat([0.1, 0.25, 0.4, 0.6, 0.75, 0.9], replicates)
    reality = simulator({"s": s}, TRUTH) + 0.1 * np.cos(5 * s)
    return jc.Field({"s": s}, measured(reality))


def sheet_field():
    x = {"s": np.repeat([0.1, 0.5, 0.9], 3), "u": np.tile([1.0, 2.5, 3.0], 3)}
    reality = sheet(x, TRUTH) + 0.1 * np.cos(x["u"])
    return jc.Field(x, measured(reality))


def curve_field():
    x = {"s": np.array([0.15, 0.4, 0.6, 0.85])}
    reality = curve(x, TRUTH, TIMES) + 0.2 * np.outer(x["s"], np.sin(4 * TIMES))
    return jc.Field(x, measured(reality, sd=0.02), TIMES)


def ragged_field():
    whole = curve_field()
    kept = [slice(0, 5), slice(1, 4), slice(0, 4), slice(2, 5)]
    curves = [y[points] for y, points in zip(whole.y, kept)]
    supports = [TIMES[points] for points in kept]
    return jc.Field(whole.x, curves, supports)


def gauge_field():
    x = {"s": np.array([0.1, 0.3, 0.5, 0.7, 0.9])}
    reality = gauges(x, TRUTH)
    return jc.Field(x, {"force": measured(reality["force"], sd=0.5), "gap": measured(reality["gap"], sd=0.01)})


def lattice(size=17, replicates=1):
    """The x and theta of runs that fill the unit cube. `size` is a prime."""
    index = np.repeat(np.arange(size), replicates)
    s, a, b = (rounded((step * index + step // 2) % size / (size - 1)) for step in (1, 5, 7))
    return {"s": s}, {"a": a, "b": b}


def wave_runs():
    x, theta = lattice()
    return jc.Runs(x, theta, rounded(wave(x, theta)))


def noisy_runs():
    x, theta = lattice(replicates=4)
    return jc.Runs(x, theta, measured(wave(x, theta), sd=0.03 * np.exp(2 * x["s"])))


def curve_runs():
    x, theta = lattice()
    columns = {name: values[:, None] for name, values in theta.items()}
    return jc.Runs(x, theta, rounded(curve(x, columns, TIMES)), TIMES)
