"""How many fish are there, if 25 of 100 were caught twice? ABC through an emulator of Huang's agent-based model.

The runs are simulated and the one observation is posited. Run as `python -m examples.fish`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcal as jc
from examples import datasets


def recaptures(root):
    """The emulator is of the count's square root, whose noise is nearer to Gaussian."""
    return jnp.floor(root**2)


def calibrate():
    table = pd.read_csv(datasets.folder("fish") / "runs_grid.csv")
    runs = jc.Runs(theta=table[["population_size"]], y=np.sqrt(table["recaptures"]))
    emulator = jc.emulate(runs, jc.HetGP(jc.SquaredExponential()), key=0)
    priors = {"population_size": dist.Uniform(150, 4000)}
    problem = jc.Problem(emulator, jc.Field(y=[5.0]), priors, noise="none", reality="draw")
    return jc.calibrate(problem, jc.ABC(None, 0, scheme="rejection", summary=recaptures, budget=1_000_000), key=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    posterior = calibrate()
    print(posterior, posterior.figures, sep="\n")
