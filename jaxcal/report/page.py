"""One self-contained HTML page for a result."""

import base64
import importlib.resources
import math
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import numpy as np

from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.history.match import HistoryMatch
from jaxcal.model.description import model_facts
from jaxcal.report import plots
from jaxcal.results.estimate import Estimate
from jaxcal.results.posterior import Posterior
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import CalibrationWarning, InputError
from jaxcal.runtime.files import write_atomically
from jaxcal.storage.archive import versions

Chart = tuple[str, str, Callable[[], Any]]  # a title, how to read it, and its figure


def rounded(value: float, sd: float) -> str:
    """To the second digit of its sd."""
    if not (np.isfinite(value) and np.isfinite(sd) and sd > 0):
        return f"{value:.6g}"
    place = math.floor(math.log10(sd)) - 1
    if place >= -6 and abs(value) < 1e7:
        return f"{round(value, -place):.{max(0, -place)}f}"
    return f"{value:.{max(0, min(12, math.floor(math.log10(abs(value) or sd)) - place))}e}"


def _model_charts(result: Any) -> list[Chart]:
    problem = result.problem
    charts: list[Chart] = [
        ("Fit", "The measurements, with 95% bands. Most should lie inside the grey one.", lambda: plots.fit(result))
    ]
    if problem.traits.has_discrepancy:
        charts.append(
            (
                "Discrepancy",
                "What the calibrated simulator misses, with its 95% band.",
                lambda: plots.discrepancy(result),
            )
        )
    charts.append(
        ("Residuals", "About 95% should lie in the shaded strip, with no pattern.", lambda: plots.residuals(result))
    )
    return charts + [chart for emulator in problem.emulators for chart in _emulator_charts(emulator)]


def _emulator_charts(emulator: Emulator) -> list[Chart]:
    return [
        (
            "Emulator",
            "Each run predicted from the others. Points should follow the line.",
            lambda: plots.validation(emulator),
        )
    ]


def _of_posterior(posterior: Posterior) -> dict[str, Any]:
    rows = []
    for name, row in posterior.summary(diagnose=False).iterrows():
        mean, sd, low, high = (rounded(row[column], row["sd"]) for column in ("mean", "sd", "q2.5", "q97.5"))
        checks = [f"{row['ess_bulk']:.0f}", "" if np.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}"]
        rows.append([name, mean, sd, f"{low} to {high}", *checks])
    theta = list(posterior.problem.theta.free)
    size = sum(posterior.draws[name][0, 0].size for name in theta)
    charts = _model_charts(posterior)
    charts.insert(
        1,
        (
            "Prior and posterior",
            "The narrower the blue beside the grey, the more the data taught.",
            lambda: plots.prior_posterior(posterior),
        ),
    )
    if size > 1:
        charts.append(
            (
                "Pairs",
                "A thin band means that two parameters trade against each other.",
                lambda: plots.pairs(posterior, theta if size <= 5 else None),
            )
        )
    if "acceptance_rate" in posterior.stats:
        charts.append(("Traces", "Chains that have mixed overlap, and show no drift.", lambda: plots.traces(posterior)))
    columns = ["Parameter", "Mean", "SD", "95% interval", "Effective draws", "R-hat"]
    return {
        "columns": columns,
        "rows": rows,
        "main": size,
        "doubts": [(f.message, f.advice) for f in posterior.diagnose()],
        "charts": charts,
    }


def _of_estimate(estimate: Estimate) -> dict[str, Any]:
    table = estimate.summary()
    rows = [[name, *(rounded(value, row.get("sd", np.nan)) for value in row)] for name, row in table.iterrows()]
    doubts = [(note, "") for note in estimate.record.notes]
    if not estimate.converged and not doubts:
        doubts = [(f"The search did not converge: {estimate.message}.", "Try more steps or other starts.")]
    passed = "The search converged. This is a point estimate, so the checks that a posterior gets were not made."
    return {
        "columns": ["Parameter", *table.columns],
        "rows": rows,
        "doubts": doubts,
        "charts": _model_charts(estimate),
        "passed": passed,
    }


def _of_match(match: HistoryMatch) -> dict[str, Any]:
    rows = [[str(wave), f"{fraction:.3g}"] for wave, fraction in enumerate(match.fractions, 1)]
    charts = [("Implausibility by wave", "Blue settings are not ruled out.", lambda: plots.implausibility(match))]
    doubts, passed = (
        [(str(match.conflict), "")] if match.conflict else [],
        "Some settings are consistent with every measurement.",
    )
    return {
        "columns": ["Wave", "Share of the prior left"],
        "rows": rows,
        "doubts": doubts,
        "charts": charts,
        "passed": passed,
    }


def _of_emulator(emulator: Emulator) -> dict[str, Any]:
    check = emulator.validate()
    rows = [[name, f"{value:.4g}"] for name, value in emulator.hyperparameters.items() if np.ndim(value) == 0]
    doubts = [
        (f"Its 95% intervals cover only {check.coverage:.0%} of left-out runs.", "Add runs, or try another model.")
    ]
    passed = f"Its 95% intervals cover {check.coverage:.0%} of left-out runs, and its RMSE there is {check.rmse:.3g}."
    return {
        "columns": ["Hyperparameter", "Value"],
        "rows": rows,
        "doubts": doubts * (check.coverage < 0.85),
        "charts": _emulator_charts(emulator),
        "passed": passed,
    }


def _drawn(title: str, reading: str, make: Callable[[], Any]) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = make()
            image = base64.b64encode(figure.png()).decode()
    except InputError as error:  # the estimates matter more than any one plot
        return {"title": title, "reading": f"This could not be drawn: {error}"}
    return {"title": title, "reading": reading, "image": image, "width": round(100 * figure.get_figwidth())}


def write_report(
    result: Any, path: Any, *, title: str = "Calibration", overwrite: bool = False, recipe: str = ""
) -> None:
    """A page that opens offline, for a posterior, an estimate, a history match or an emulator.

    `recipe` is shown under "How to reproduce it": a command, a config or a script.
    """
    makers: dict[type, Any] = {
        Posterior: _of_posterior,
        Estimate: _of_estimate,
        HistoryMatch: _of_match,
        Emulator: _of_emulator,
    }
    check_type("result", result, tuple(makers), "a posterior, an estimate, a history match or an emulator")
    content = next(make(result) for kind, make in makers.items() if isinstance(result, kind))
    if isinstance(result, Emulator):
        facts = [("Emulator", result.describe())]
    else:
        facts = model_facts(result.problems[-1] if isinstance(result, HistoryMatch) else result.problem)
    record = getattr(result, "record", None)
    made = [("Method", record.method)] if record else []
    made += [("Key", str(record.key[0] << 32 | record.key[1]))] if record and record.key else []
    made.append(("Versions", ", ".join(f"{name} {version}" for name, version in versions().items())))
    source = importlib.resources.files("jaxcal.report").joinpath("page.html").read_text(encoding="utf-8")
    content["charts"] = [_drawn(*chart) for chart in content["charts"]]
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(content, title=title, facts=facts, made=made, recipe=recipe)
    )
    write_atomically(path, page.encode(), overwrite)
