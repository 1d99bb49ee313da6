"""`jaxcal predict`: a stored result at new inputs."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.cli.config import Config
from jaxcal.cli.source import load_function
from jaxcal.data.columns import element_names
from jaxcal.data.tables.table import read_table
from jaxcal.emulators.emulator import Emulator
from jaxcal.results.absent import AbsentProblem
from jaxcal.results.loading import load
from jaxcal.runtime.checks import check_fraction
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.files import refuse_existing, write_table
from jaxcal.storage.identity import statement_of


def _with_functions(path: Path, config: Path | None, simulator: str | None) -> Any:
    if config is not None:
        study = Config(config).study(task=False)
        stated = study.problem(fit=False) if study.field else study.emulator(fit=False)
        return load(path, **statement_of(stated).code)
    result = load(path, simulator and load_function("--simulator", simulator, Path))
    if isinstance(problem := getattr(result, "problem", None), AbsentProblem):
        needs = listing(problem.needs)
        raise InputError(
            f"{path.name} needs its {needs} again. Add --config CONFIG.toml, or --simulator model.py:name."
        )
    return result


def predict_table(
    path: Path,
    inputs: Path | None,
    out: Path,
    of: str,
    level: float,
    config: Path | None,
    simulator: str | None,
    overwrite: bool,
) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    level, result = check_fraction("--level", level), _with_functions(path, config, simulator)
    data = result.runs if isinstance(result, Emulator) else result.problem.field
    names = list(getattr(data, "input_names", data.x_names))
    if inputs is None:
        columns = dict(zip(names, np.asarray(data.matrix()).T))
    else:
        table = read_table(inputs, names)
        columns = {name: table.numbers(name, path.name) for name in names}
    x = {name: columns[name] for name in data.x_names} or None
    if isinstance(result, Emulator):
        shapes = data.theta_shapes.items()
        got = result.predict(
            x, {n: np.column_stack([columns[e] for e in element_names(n, s)]).reshape(-1, *s) for n, s in shapes}
        )
    else:
        got = result.predict(None if inputs is None else x, of)
    width = got.mean[0].size
    parts = [(name, np.repeat(values, width)) for name, values in columns.items()]
    if got.support is not None:
        parts.append(("support", np.broadcast_to(got.support, got.mean.shape).ravel()))
    elif width > 1:
        parts.append(("output", np.tile(data.y_names or np.arange(width), len(got.mean))))
    parts += zip(("mean", "sd", "lower", "upper"), map(np.ravel, (got.mean, got.sd, *got.interval(level))))
    write_table(pd.concat([pd.Series(values, name=name) for name, values in parts], axis=1), out, overwrite)
    print(f"Wrote {got.mean.size} predictions to {out}")
