"""`compare`: which of several models explains the same field data best."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcal.inference.calibrate import calibrate
from jaxcal.inference.method import Job, Method
from jaxcal.inference.smc import SMC
from jaxcal.model.problem import Problem
from jaxcal.results.diagnostics.importance import PARETO_LIMIT
from jaxcal.results.diagnostics.loo import leave_one_out
from jaxcal.results.posterior import Posterior
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import Key, generator
from jaxcal.runtime.precision import precision
from jaxcal.target.target import Target


def compare(problems: Mapping[str, Any] | Sequence[Any], method: Method | None = None, *, key: Key) -> Any:
    """A DataFrame with a row for each problem, or finished posterior, the best leave-one-out score first.

    `log_evidence` is that of the field data given any runs, and `probability` follows from it with equal prior odds.
    `elpd_loo` sums the log-density of each row of the field given the others. Higher is better for both, and each has a
    standard error. Problems are sampled by `method`, which is `SMC()` by default.
    """
    import pandas as pd

    check_type("problems", problems, (Mapping, list, tuple), "a dict or a list of problems")
    items = list(problems.values() if isinstance(problems, Mapping) else problems)
    for item in items:
        check_type("Each of problems", item, (Problem, Posterior), "a jc.Problem or a posterior")
    models = [getattr(item, "problem", item) for item in items]
    if not models:
        raise InputError("There is nothing to compare. Give at least one problem.")
    kinds = [model.kind for model in models]
    names = (
        list(problems)
        if isinstance(problems, Mapping)
        else [k if kinds.count(k) == 1 else f"{k} ({i})" for i, k in enumerate(kinds)]
    )
    for name, model in zip(names, models):
        if not np.array_equal(model.field.table, models[0].field.table, equal_nan=True):
            raise InputError(
                f'"{name}" has other field data than "{names[0]}". Only models of the same y can be compared.'
            )
    rows, pointwise = [], []
    for name, item in zip(names, items):
        posterior = item if isinstance(item, Posterior) else calibrate(item, method or SMC(), key=key)
        scores = leave_one_out(posterior.problem, posterior.flat())
        if scores.pareto_k.max() > PARETO_LIMIT:
            warn(
                f'The leave-one-out score of "{name}" is unreliable: '
                f"{np.sum(scores.pareto_k > PARETO_LIMIT)} rows have a "
                f"Pareto k above {PARETO_LIMIT}, so each sways the posterior. Go by the evidence, "
                "or refit without them."
            )
        pointwise.append(scores.log_density)
        rows.append(
            [
                *_evidence(name, posterior, key),
                scores.log_density.sum(),
                _error(scores.log_density),
                scores.pareto_k.max(),
            ]
        )
    columns = ["log_evidence", "log_evidence_se", "elpd_loo", "elpd_loo_se", "pareto_k"]
    table = pd.DataFrame(rows, index=pd.Index(names, name="model"), columns=columns)
    odds, best = np.exp(table["log_evidence"] - table["log_evidence"].max()), pointwise[table["elpd_loo"].argmax()]
    table.insert(2, "probability", odds / odds.sum(skipna=False))
    table["elpd_diff"], table["elpd_diff_se"] = (
        [(p - best).sum() for p in pointwise],
        [_error(p - best) for p in pointwise],
    )
    return table.sort_values("elpd_loo", ascending=False)


def _error(values: np.ndarray) -> float:
    return float(np.sqrt(len(values) * np.var(values)))


def _evidence(name: str, posterior: Posterior, key: Key) -> tuple[float, float]:
    problem, value, error = posterior.problem, posterior.log_evidence, posterior.figures.get("log_evidence_se", np.nan)
    if problem.traits.has_improper_prior:
        warn(
            f'"{name}" has no evidence, as the trend of its discrepancy has a flat prior. Use mean="zero", or elpd_loo.'
        )
        return np.nan, np.nan
    if value is None:
        warn(f'"{name}" has no evidence: that needs jc.SMC() or jc.Laplace(), and coupling other than "cut".')
        return np.nan, np.nan
    with precision(problem.dtype):
        for runs in problem.included_runs:
            if not runs.free:
                value -= float(runs({}))
                continue
            alone = SMC().sample(Target.of(runs), Job(generator(key))).figures
            value -= alone["log_evidence"]
            error = float(np.hypot(error, alone["log_evidence_se"]))
    return value, error
