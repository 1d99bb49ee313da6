"""Oxygen in the South Atlantic from random backward paths (Barbillon; Baker et al. 2022). The field data are synthetic.

Run as `python -m examples.ocean`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcal as jc
from examples import datasets

STEP, PATHS = 1e7, 6  # seconds; paths a run
SIZE = 111_000 * np.array([45 * np.cos(np.radians(17.5)), 29])  # metres east and north
MEAN, VARIANCE = 235.0571591, 82.0743768  # by which the published response is standardised


def make_simulator():
    u, v, oxygen = (np.loadtxt(datasets.folder("ocean") / f"grid_{n}.csv", delimiter=",") for n in ("u", "v", "oxygen"))
    drift = np.stack([u, v], axis=2)

    def cell(place):
        column, row = jnp.clip(jnp.ceil(place / SIZE * np.array([36, 18])).astype(int) - 1, 0, np.array([36, 18]))
        return row, column

    def path(key, start, diffusion):
        def move(state):
            place, steps = state
            jump = jnp.sqrt(2 * diffusion * STEP) * jax.random.normal(jax.random.fold_in(key, steps), (2,))
            return place - STEP * jnp.asarray(drift)[cell(place)] + jump, steps + 1

        place, steps = jax.lax.while_loop(lambda s: jnp.all((s[0] > 0) & (s[0] < SIZE)), move, (start * SIZE, 0))
        return jnp.asarray(oxygen)[cell(place)] * jnp.exp(-1e-11 * STEP * steps)

    def simulator(x, theta, key):
        starts = jnp.repeat(jnp.column_stack([x["long"], x["lat"]]), PATHS, axis=0)
        diffusion = 100 + 900 * jnp.stack([theta["u_kx"], theta["u_ky"]])
        values = jax.vmap(path, (0, 0, None))(jax.random.split(key, len(starts)), starts, diffusion)
        return values.reshape(-1, PATHS).mean(axis=1)

    return simulator


def runs():
    return jc.Runs.from_table(
        datasets.folder("ocean") / "runs_static.csv", x=["long", "lat"], theta=["u_kx", "u_ky"], y="oxygen"
    )


def problem(emulator):
    """With the published discrepancy, whose correlation is exp(-d^2 / 0.5) and whose variance is at most 3."""
    table = pd.read_csv(datasets.folder("ocean") / "field.csv")
    field = jc.Field(table[["long", "lat"]], MEAN + np.sqrt(VARIANCE) * table["y_std"])
    discrepancy = jc.Discrepancy(jc.SquaredExponential(0.5), variance=dist.LogUniform(1e-3, 3.0))
    return jc.Problem(
        emulator, field, {"u_kx": dist.Uniform(0, 1), "u_ky": dist.Uniform(0, 1)}, discrepancy=discrepancy
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    posterior = jc.calibrate(problem(jc.emulate(runs(), jc.HetGP(), key=0)), jc.NUTS(warmup=200, draws=300), key=0)
    print(posterior)
    for name, label in (("u_kx", "Kx"), ("u_ky", "Ky")):
        print(
            f"{label} = {100 + 900 * posterior.draws[name].mean():.0f} +- {900 * posterior.draws[name].std():.0f} m^2/s"
        )
