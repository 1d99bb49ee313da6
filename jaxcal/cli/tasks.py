"""What `[method]` can name besides a sampler, and how each is carried out."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxcal as jc
from jaxcal.priors.distributions import bounds, central_range, is_prior
from jaxcal.runtime.errors import InputError

# Each with the arguments that the command supplies itself.
TASKS = {
    "optimize": ("problem", "key"),
    "least_squares": ("simulator", "field", "key", "noise", "discrepancy", "dtype"),
    "gaussian_calibration": ("problem",),
    "history_match": ("problem", "key", "simulator", "store"),
    "grid": ("problem", "progress"),
    "compare": ("key",),
    "emulate": ("runs", "model", "key", "dtype"),
}


def perform(study: Any, checkpoint: Path | None, out: Path) -> Any:
    arguments, key = dict(study.arguments), study.seed
    if study.task == "emulate":
        return study.emulator()
    if study.task == "compare":
        others = {name: other.problem() for name, other in arguments.pop("problems").items()}
        return jc.compare({study.name: study.problem()} | others, key=key, **arguments)
    problem = study.problem()
    if study.task == "calibrate":
        return jc.calibrate(problem, key=key, checkpoint=checkpoint, progress=True, **arguments)
    if study.task == "least_squares":
        return _least_squares(problem, study.options, arguments, key)
    if study.task == "history_match":
        return jc.history_match(
            problem, key=key, simulator=study.simulator if study.runs else None, store=out / "runs", **arguments
        )
    if study.task == "grid":
        return jc.grid(problem, {name: _axis(name, v) for name, v in arguments["values"].items()}, progress=True)
    return (
        jc.optimize(problem, key=key, **arguments)
        if study.task == "optimize"
        else jc.gaussian_calibration(problem, **arguments)
    )


def _axis(name: str, values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    if values.keys() != {"low", "high", "size"}:
        raise InputError(f'[method] values "{name}" must be a number, a list, or {{ low = , high = , size = }}.')
    return np.linspace(values["low"], values["high"], int(values["size"]))


def _least_squares(problem: Any, given: dict[str, Any], arguments: dict[str, Any], key: int) -> Any:
    """A number in [parameters] is a start. A prior gives a start in its middle, and its support as bounds."""
    start = {name: np.mean(central_range(p), axis=0) if is_prior(p) else p for name, p in problem.priors.items()}
    limits = {name: bounds(prior) for name, prior in problem.theta.free.items() if np.isfinite(bounds(prior)).any()}
    arguments |= {"start": start | arguments.get("start", {}), "bounds": limits | arguments.get("bounds", {})}
    noise = None if given.get("noise") == "none" else given.get("noise")
    options = {"noise": noise, "discrepancy": given.get("discrepancy"), "key": key, "dtype": problem.dtype}
    return jc.least_squares(problem.simulator, problem.field, **options, **arguments)
