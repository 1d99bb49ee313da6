"""Konomi's first case study: a simulator that jumps at x = 0.4 and ignores t2. Its data are simulated."""

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

import jaxcal as jc


def simulator(x, t1):
    return (1 - x) * np.cos(np.pi * t1) + 0.5 * (x >= 0.4)


def runs(size, variance, seed):
    x, t1, t2 = qmc.LatinHypercube(3, seed=seed).random(size).T
    return jc.Runs(
        {"x": x}, {"t1": t1, "t2": t2}, simulator(x, t1) + np.random.default_rng(seed).normal(0, variance**0.5, size)
    )


def problem(emulator, seed):
    x = np.linspace(0.03, 0.97, 12)
    field = jc.Field({"x": x}, simulator(x, 0.5) + 0.7 + np.random.default_rng(seed).normal(0, 0.05, 12))
    priors = {"t1": dist.Uniform(0, 1), "t2": dist.Uniform(0, 1)}
    return jc.Problem(
        emulator, field, priors, discrepancy=jc.Discrepancy(jc.Matern52(1.0), 0.02, "constant"), noise=jc.Noise(0.05)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for model in (jc.GP(), jc.TreedGP()):
        emulator = jc.emulate(runs(600, 0.003, 0), model, key=0)
        print(f"{emulator}: RMSE {emulator.validate(runs(2000, 0, 99)).rmse:.4f}")
        print(jc.calibrate(problem(emulator, 0), jc.Laplace(600), key=0))
