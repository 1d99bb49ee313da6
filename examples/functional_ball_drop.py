"""Curves of height against time, each experiment timed at its own moments. All data here are simulated."""

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

import jaxcal as jc

jax.config.update("jax_enable_x64", True)


def fallen(time, radius, drag):
    rate = drag / radius
    return np.log(np.cosh(np.sqrt(9.81 * rate) * time)) / rate


rng, times = np.random.default_rng(0), np.linspace(0, 3, 60)
radius, drag = qmc.scale(qmc.LatinHypercube(2, seed=0).random(60), [0.05, 0.002], [0.25, 0.02]).T
runs = jc.Runs({"radius": radius}, {"drag": drag}, fallen(times, radius[:, None], drag[:, None]), times)

radii = [0.08, 0.12, 0.2]
supports = [np.sort(rng.uniform(0.2, 3, size)) for size in (8, 15, 11)]
curves = [fallen(t, r, 0.01) + 0.1 * t + rng.normal(0, 0.05, len(t)) for t, r in zip(supports, radii)]
field = jc.Field({"radius": radii}, curves, supports)

emulator = jc.emulate(runs, jc.Basis(jc.GP(), explained=0.9999), key=0)
posterior = jc.calibrate(
    jc.Problem(emulator, field, {"drag": dist.Uniform(0.002, 0.02)}, discrepancy=jc.Discrepancy()), key=0
)
print(posterior)
low, high = posterior.predict({"radius": [0.15]}, support=[1.0, 2.0, 3.0]).interval(0.95)
print("A new ball falls between", low[0].round(2), "and", high[0].round(2), "m in 1, 2 and 3 s.")
