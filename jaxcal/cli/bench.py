"""`jaxcal bench`: the main workloads on simulated data, timed on this machine."""

import json
import os
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

import jaxcal as jc
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.files import refuse_existing, write_atomically
from jaxcal.runtime.parallel.threads import cores
from jaxcal.storage.archive import versions

Workload = tuple[Callable[[], Any], Callable[[Any], str]]  # the work, and the accuracy of its result
PRIORS = {name: dist.Uniform(0.0, 1.0) for name in "abc"}


def machine() -> dict[str, Any]:
    processor = platform.processor()
    if os.path.exists("/proc/cpuinfo"):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), processor)
    devices = [device.device_kind for device in jax.devices()]
    return {
        "processor": processor,
        "cores": cores(),
        "devices": devices,
        "python": platform.python_version(),
    } | versions()


def borehole(unit: Float[np.ndarray, "n 8"]) -> Float[np.ndarray, " n"]:
    """Water flow through a borehole (Harper and Gupta 1983), on the unit cube."""
    low, high = np.array(
        [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045]]
    )
    well, reach, upper, head, lower, foot, length, conductivity = (low + unit * (high - low)).T
    log = np.log(reach / well)
    return (
        2
        * np.pi
        * upper
        * (head - foot)
        / (log * (1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower))
    )


def response(x: Any, theta: Any) -> Any:
    return (1 + theta["a"]) * jnp.sin(4 * x["s"] + theta["b"]) + theta["c"] * x["t"] ** 2


def wavy(runs: int, points: int) -> tuple[Any, Any]:
    """Scattered runs of `response`, and a field with a bias that it lacks."""
    rng = np.random.default_rng(0)
    design, x = rng.random((5, runs)), dict(zip("st", rng.random((2, points))))
    inputs, theta = dict(zip("st", design)), dict(zip("abc", design[2:]))
    y = response(x, {"a": 0.4, "b": 0.6, "c": 0.5}) + 0.1 * np.cos(5 * x["t"]) + rng.normal(0, 0.05, points)
    return jc.Runs(inputs, theta, response(inputs, theta)), jc.Field(x, y)


def _calibration(emulated: bool, dtype: str, scale: float) -> Workload:
    runs, field = wavy(int(200 * scale), int(30 * scale))
    simulator = jc.emulate(runs, key=0, dtype=dtype) if emulated else response
    problem = jc.Problem(simulator, field, PRIORS, discrepancy=jc.Discrepancy(), dtype=dtype)
    return lambda: jc.calibrate(
        problem, key=0, progress=False
    ), lambda p: f"least ESS {p.summary(diagnose=False)['ess_bulk'].min():.0f}"


def _fit(dtype: str, scale: float) -> Workload:
    runs = wavy(int(500 * scale), 1)[0]
    return lambda: jc.emulate(
        runs, jc.GP(), key=0, dtype=dtype
    ), lambda e: f"leave-one-out RMSE {e.validate().rmse:.2g}"


def _grid(dtype: str, scale: float) -> Workload:
    runs, field = wavy(500, 30)
    emulator = jc.emulate(runs, jc.GP(jc.Matern52(1.0), 2.0, 0.01), key=0, dtype=dtype)
    problem = jc.Problem(emulator, field, PRIORS, noise=jc.Noise(sd=0.1), dtype=dtype)
    axes = {name: np.linspace(0, 1, max(2, round(20 * scale ** (1 / 3)))) for name in "abc"}
    return lambda: jc.grid(problem, axes), lambda values: f"{values.size:,} points"


def _local(dtype: str, scale: float) -> Workload:
    rng = np.random.default_rng(0)
    known, new = rng.random((int(100_000 * scale), 8)), rng.random((int(10_000 * scale), 8))
    emulator = jc.emulate(jc.Runs(known, y=borehole(known)), jc.LocalGP(), key=0, dtype=dtype)
    return lambda: emulator.predict(new), lambda got: f"RMSE {np.sqrt(np.mean((got.mean - borehole(new)) ** 2)):.2g}"


WORKLOADS: dict[str, Callable[[str, float], Workload]] = {
    "calibrate-function": lambda *settings: _calibration(False, *settings),
    "calibrate-emulator": lambda *settings: _calibration(True, *settings),
    "fit-gp": _fit,
    "grid": _grid,
    "predict-local": _local,
}


def run_workloads(out: Path, only: list[str], dtype: str, scale: float, overwrite: bool) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    rows = []
    for name in [check_choice("--only", name, list(WORKLOADS)) for name in only] or WORKLOADS:
        with warnings.catch_warnings(action="ignore", category=jc.CalibrationWarning):
            (work, judge), seconds = WORKLOADS[name](dtype, scale), []
            for _ in range(2):
                began, result = time.perf_counter(), work()
                seconds.append(time.perf_counter() - began)
            rows.append(
                {"workload": name, "first_seconds": seconds[0], "compiled_seconds": seconds[1], "result": judge(result)}
            )
    record = {"format": 1, "machine": machine(), "dtype": dtype, "scale": scale, "workloads": rows}
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format))
    write_atomically(out, json.dumps(record, indent=1).encode(), overwrite)
