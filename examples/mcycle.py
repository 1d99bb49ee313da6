"""Head acceleration in a motorcycle impact (Silverman 1985), whose noise varies. Run as `python -m examples.mcycle`."""

import jax

import jaxcal as jc
from examples import datasets

jax.config.update("jax_enable_x64", True)

runs = jc.Runs.from_table(datasets.folder("mcycle") / "mcycle.csv", x="times", y="accel")
constant = jc.emulate(runs, jc.GP(jc.SquaredExponential(), objective="likelihood"), key=0)
varying = jc.emulate(runs, jc.HetGP(jc.SquaredExponential()), key=0)
for emulator in (constant, varying):
    print(f"{emulator}: log density {emulator.log_likelihood:.2f}; {emulator.validate()}")
