"""26,458 runs through a local GP, with and without discrepancy. Run as `python -m examples.crash_radiative_shock`."""

import jax
import numpy as np

import jaxcal as jc
from examples import datasets

jax.config.update("jax_enable_x64", True)

runs, table = datasets.shock()
field, emulator = jc.Field.from_table(table, x=runs.x_names, y="ShockLocation"), jc.emulate(runs, key=0)
posteriors = []
for discrepancy in (None, jc.Discrepancy()):
    posteriors.append(
        jc.calibrate(jc.Problem(emulator, field, datasets.uniform_over(runs), discrepancy=discrepancy), key=0)
    )
    scores = posteriors[-1].loo()
    print(posteriors[-1])
    print(
        f"Leave-one-out RMSE {np.sqrt(np.mean(scores.error**2)):.0f} microns; "
        f"largest Pareto k {scores.pareto_k.max():.2f}"
    )
