"""The subcommands that fit a config, or say what fitting it would do."""

import contextlib
import os
import shlex
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.cli.config import Config
from jaxcal.cli.tasks import perform
from jaxcal.data.inputs import Inputs
from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.calibrate import choose_method
from jaxcal.inference.history.match import HistoryMatch
from jaxcal.model.description import model_facts
from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import example_values
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.files import PARTIAL, write_table
from jaxcal.runtime.jit.cache import programs
from jaxcal.simulators.function import JaxFunction
from jaxcal.storage.checkpoint import ForeignCheckpoint

_RESULTS = ("summary.csv", "posterior.nc", "estimate.nc", "emulator.nc", "report.html")
CHECKPOINT = "checkpoint.npz"
_WRITING = ".writing"  # marks a folder whose results are not all there yet


def check_config(path: Path) -> None:
    study = Config(path).study()
    problem = study.problem(fit=False) if study.field else None
    facts = model_facts(problem) if problem else [("Runs", repr(study.runs))]
    if problem and study.task == "calibrate":
        method = study.arguments.get("method") or choose_method(problem)
        method.check(problem.unconstrained())
        facts.append(("Method", repr(method)))
    else:
        facts.append(("Method", study.task))
    width = max(len(name) for name, _ in facts)
    print("\n".join(f"{name:<{width}}  {value}" for name, value in facts))
    for title, data in (("field", study.field), ("runs", study.runs)):
        if data is not None:
            names = data.x_names if title == "field" else data.input_names  # type: ignore[union-attr]
            columns = dict(zip(names, np.asarray(data.matrix()).T)) | {"(output)": np.ravel(data.y)}
            ranges = pd.DataFrame(
                {name: pd.Series(values).agg(["min", "mean", "max"]) for name, values in columns.items()}
            )
            print(f"\nThe {title}:\n{ranges.T.to_string(float_format='{:.6g}'.format)}")
    print(f"\n{path.name} is ready to run.")


def _summary(result: Any, seed: int) -> Any:
    if isinstance(result, HistoryMatch):
        left = (
            {}
            if result.conflict
            else {name: v.reshape(len(v), -1) for name, v in result.sample(1000, key=seed).items()}
        )
        columns = {name + f"[{i}]" * (v.shape[1] > 1): v[:, i] for name, v in left.items() for i in range(v.shape[1])}
        return (
            pd.DataFrame(columns, dtype=float).agg(["mean", "std", "min", "max"]).T.rename_axis("parameter")
            if columns
            else pd.DataFrame({"parameter": []}).set_index("parameter")
        )
    if isinstance(result, Emulator):
        numbers = {name: value for name, value in result.hyperparameters.items() if np.ndim(value) == 0}
        return pd.Series(numbers, name="estimate").rename_axis("parameter").to_frame()
    if isinstance(result, pd.DataFrame):
        return result
    return result.summary() if hasattr(result, "summary") else result.to_dataframe()


def _introduce(problem: Problem) -> None:
    """Let the cache know the user's simulator by its values and derivatives, so that a repeat need not trace."""
    simulator, kept = problem.simulator, programs()
    if kept and isinstance(simulator, JaxFunction):

        def probe(at: Inputs, theta: Params) -> Any:
            output, pull_back = jax.vjp(lambda theta: simulator.draw(at, theta, jax.random.key(0)), theta)
            return output, pull_back(output)

        kept.introduce(simulator.function, probe, problem.field.inputs, example_values(problem.priors))


def run_config(path: Path, out: Path, overwrite: bool, checkpoint: bool) -> None:
    config = Config(path)
    study = config.study()
    if study.field:
        _introduce(study.problem(fit=False))  # bad input is refused here, before the emulator's fit
    if any((out / name).exists() for name in _RESULTS) and not (overwrite or (out / _WRITING).exists()):
        raise InputError(f"{out} already holds a result. Choose another folder, or add --overwrite.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK):
            raise PermissionError(0, "it is read-only")
    except OSError as error:
        raise InputError(f"Cannot write results to {out}: {error.strerror}. Choose another folder.") from None
    try:
        result = perform(study, out / CHECKPOINT if checkpoint else None, out)
    except ForeignCheckpoint:
        if not overwrite:
            raise
        (out / CHECKPOINT).unlink()
        result = perform(study, out / CHECKPOINT, out)
    (out / _WRITING).touch()
    written = _write(result, out, config, study.seed)
    for stale in [
        *(out / name for name in (*_RESULTS, CHECKPOINT) if name not in written),
        *out.glob(f".*{PARTIAL}"),
        out / _WRITING,
    ]:
        with contextlib.suppress(FileNotFoundError):
            stale.unlink()
    print(f"\nWrote {', '.join(written)} to {out}")


def _write(result: Any, out: Path, config: Config, seed: int) -> list[str]:
    """The result itself first, so that a failure later cannot lose it."""
    written = []
    if hasattr(result, "save"):
        written.append("emulator.nc" if isinstance(result, Emulator) else f"{type(result).__name__.lower()}.nc")
        result.save(out / written[0], overwrite=True)
    table = _summary(result, seed)
    write_table(table.reset_index(), out / "summary.csv", overwrite=True)
    print(table.to_string(float_format="{:.4g}".format, max_rows=60))
    if not written and not isinstance(result, HistoryMatch):
        return ["summary.csv"]
    from jaxcal.report.page import write_report

    name = config.path.name
    recipe = f"jaxcal run {shlex.quote(name)} --out results\n\n# {name}\n{config.text}"
    title = config.path.resolve().parent.name if config.path.stem == "config" else config.path.stem
    write_report(result, out / "report.html", title=f"Calibration: {title}", overwrite=True, recipe=recipe)
    return [*written, "summary.csv", "report.html"]
