"""`jaxcal bench`: the main workloads on simulated data, timed on this machine."""

import functools
import json
import platform
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

import jaxcal as jc
from jaxcal.runtime.arrays import Array
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.files import refuse_existing, write_atomically
from jaxcal.runtime.parallel.threads import cores
from jaxcal.storage.archive import versions

Result = TypeVar("Result")

FORMAT = 1
PRIORS = {name: dist.Uniform(0.0, 1.0) for name in "abc"}

# The range of each input of `borehole`, in the order in which it names them.
_BOREHOLE_LOW = (0.05, 100, 63070, 990, 63.1, 700, 1120, 9855)
_BOREHOLE_HIGH = (0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045)


class Workload(NamedTuple, Generic[Result]):
    """Something to time, whose data is ready.

    Attributes:
        work: What is timed.
        accuracy: Says how good its result is, so that a fast wrong answer shows.
    """

    work: Callable[[], Result]
    accuracy: Callable[[Result], str]


class Timing(NamedTuple):
    """A row of the table. The first call compiles, and the second does not."""

    workload: str
    first_seconds: float
    compiled_seconds: float
    result: str


def machine() -> dict[str, str | int | list[str]]:
    """What a timing should be quoted with."""
    return {
        "processor": _processor(),
        "cores": cores(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        **versions(),
    }


def _processor() -> str:
    """On Linux, `platform` gives the architecture at most."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            label, _, value = line.partition(":")
            if label.startswith("model name"):
                return value.strip()
    return platform.processor()


def borehole(unit: Float[np.ndarray, "n 8"]) -> Float[np.ndarray, " n"]:
    """Water flow through a borehole between two aquifers (Harper and Gupta 1983), on the unit cube."""
    low = np.array(_BOREHOLE_LOW)
    high = np.array(_BOREHOLE_HIGH)
    inputs = low + unit * (high - low)
    radius, reach, upper_transmissivity, upper_head, lower_transmissivity, lower_head, length, conductivity = inputs.T
    log_ratio = np.log(reach / radius)
    in_the_hole = 2 * length * upper_transmissivity / (log_ratio * radius**2 * conductivity)
    resistance = log_ratio * (1 + in_the_hole + upper_transmissivity / lower_transmissivity)
    return 2 * np.pi * upper_transmissivity * (upper_head - lower_head) / resistance


def response(x: Mapping[str, Array], theta: Mapping[str, Array | float]) -> jax.Array:
    """A smooth simulator of the inputs s and t, with the parameters of `PRIORS`."""
    return (1 + theta["a"]) * jnp.sin(4 * x["s"] + theta["b"]) + theta["c"] * x["t"] ** 2


def wavy(runs: int, points: int) -> tuple[jc.Runs, jc.Field]:
    """Scattered runs of `response`, and a noisy field that has a discrepancy from it."""
    rng = np.random.default_rng(0)
    design = rng.random((5, runs))
    run_x = dict(zip("st", design[:2]))
    run_theta = dict(zip("abc", design[2:]))
    x = dict(zip("st", rng.random((2, points))))
    discrepancy = 0.1 * np.cos(5 * x["t"])
    noise = rng.normal(0, 0.05, points)
    y = response(x, {"a": 0.4, "b": 0.6, "c": 0.5}) + discrepancy + noise
    return jc.Runs(run_x, run_theta, response(run_x, run_theta)), jc.Field(x, y)


def _calibration(dtype: str, scale: float, *, emulated: bool) -> "Workload[jc.Posterior]":
    runs, field = wavy(runs=int(200 * scale), points=int(30 * scale))
    simulator = jc.emulate(runs, key=0, dtype=dtype) if emulated else response
    problem = jc.Problem(simulator, field, PRIORS, discrepancy=jc.Discrepancy(), dtype=dtype)
    return Workload(
        work=lambda: jc.calibrate(problem, key=0, progress=False),
        accuracy=lambda posterior: f"least ESS {posterior.summary(diagnose=False)['ess_bulk'].min():.0f}",
    )


def _fit(dtype: str, scale: float) -> "Workload[jc.Emulator]":
    runs, _ = wavy(runs=int(500 * scale), points=1)
    return Workload(
        work=lambda: jc.emulate(runs, jc.GP(), key=0, dtype=dtype),
        accuracy=lambda emulator: f"leave-one-out RMSE {emulator.validate().rmse:.2g}",
    )


def _grid(dtype: str, scale: float) -> Workload[np.ndarray]:
    runs, field = wavy(runs=500, points=30)
    emulator = jc.emulate(runs, jc.GP(jc.Matern52(1.0), 2.0, 0.01), key=0, dtype=dtype)
    problem = jc.Problem(emulator, field, PRIORS, noise=jc.Noise(sd=0.1), dtype=dtype)
    per_axis = max(2, round(20 * scale ** (1 / 3)))  # so that the whole grid grows with `scale`
    axes = {name: np.linspace(0, 1, per_axis) for name in PRIORS}
    return Workload(work=lambda: jc.grid(problem, axes), accuracy=lambda values: f"{values.size:,} points")


def _local(dtype: str, scale: float) -> "Workload[jc.Prediction]":
    rng = np.random.default_rng(0)
    known = rng.random((int(100_000 * scale), 8))
    new = rng.random((int(10_000 * scale), 8))
    emulator = jc.emulate(jc.Runs(known, y=borehole(known)), jc.LocalGP(), key=0, dtype=dtype)
    return Workload(
        work=lambda: emulator.predict(new),
        accuracy=lambda prediction: f"RMSE {np.sqrt(np.mean((prediction.mean - borehole(new)) ** 2)):.2g}",
    )


# Each is made from a dtype, and a number that multiplies its size.
WORKLOADS: dict[str, Callable[[str, float], Workload[Any]]] = {
    "calibrate-function": functools.partial(_calibration, emulated=False),
    "calibrate-emulator": functools.partial(_calibration, emulated=True),
    "fit-gp": _fit,
    "grid": _grid,
    "predict-local": _local,
}


def run_workloads(out: Path, only: list[str], dtype: str, scale: float, overwrite: bool) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    names = [check_choice("--only", name, list(WORKLOADS)) for name in only] or list(WORKLOADS)
    with warnings.catch_warnings(action="ignore", category=jc.CalibrationWarning):
        rows = [_time(name, WORKLOADS[name](dtype, scale))._asdict() for name in names]
    record = {"format": FORMAT, "machine": machine(), "dtype": dtype, "scale": scale, "workloads": rows}
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format))
    write_atomically(out, json.dumps(record, indent=1).encode(), overwrite)


def _time(name: str, workload: Workload[Result]) -> Timing:
    began = time.perf_counter()
    workload.work()
    compiled = time.perf_counter()
    result = workload.work()
    ended = time.perf_counter()
    return Timing(name, compiled - began, ended - compiled, workload.accuracy(result))
