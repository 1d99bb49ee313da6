"""`python -m tests.on_devices OUT [PORT RANK]` writes results that must not depend on the devices."""

import sys
import warnings

import jax
import numpy as np


def results():
    import jaxcal as jc
    from tests import cases

    problem, runs = cases.line_problem(), cases.wave_runs(100)
    local = jc.emulate(runs, jc.LocalGP(12, jc.Matern52(1.0), 1.0, 0.01), key=0)
    found = {
        "grid": jc.grid(problem, {"a": np.linspace(0, 1, 31), "b": np.linspace(1, 3, 7)}).values,
        "local": local.predict(runs[:37].x, {"a": 0.3, "b": 0.6}).mean,
    }
    with warnings.catch_warnings(action="ignore", category=jc.CalibrationWarning):
        # Chains are short, as rounding differences grow along them.
        for method in (jc.ChEES(8, 10, 10), jc.Metropolis(8, 10, 10), jc.SMC(64, 2), jc.ABC(64, budget=2000)):
            found[type(method).__name__] = jc.calibrate(problem, method, key=0).draws["a"]
        y = [cases.line_problem(seed).field.y for seed in range(5)]
        posteriors = jc.calibrate_many(problem, y, jc.Metropolis(2, 20, 10), key=0)
        found["many"] = np.stack([posterior.draws["a"] for posterior in posteriors])
    return found


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    jax.config.update("jax_enable_x64", True)
    np.savez(sys.argv[1], devices=jax.device_count(), **results())
