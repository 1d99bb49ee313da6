"""Each function returns a matplotlib figure. At most 12 parameters, inputs or experiments are drawn, unless named."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcal.data.columns import element_names
from jaxcal.model.conditional.residuals import row_fits
from jaxcal.report.canvas import BLUE, GREY, INK, MOST_PANELS, ORANGE, Figure, label, legend, panels
from jaxcal.results.diagnostics.findings import prior_draws
from jaxcal.results.posterior import Posterior, elements
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.precision import precision
from jaxcal.target.batches import evenly

__all__ = [
    "discrepancy",
    "fit",
    "implausibility",
    "pairs",
    "prior_posterior",
    "residuals",
    "surface",
    "traces",
    "validation",
]


def _chosen(posterior: Posterior, names: Sequence[str] | None, most: int = MOST_PANELS) -> dict[str, np.ndarray]:
    check_type("posterior", posterior, Posterior, "the result of jc.calibrate")
    if names is None:
        return dict(itertools.islice(elements(posterior.draws), most))
    names = [names] if isinstance(names, str) else names
    if not names or set(names) - posterior.draws.keys():
        raise InputError(f"names must be among {listing(posterior.names)}; got {listing(names)}.")
    return dict(elements({name: posterior.draws[name] for name in names}))


def prior_posterior(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    chosen, problem = _chosen(posterior, names), posterior.problem
    with precision(problem.dtype):
        free = problem.drawn
        priors = dict(elements({name: values[None] for name, values in prior_draws(free, 20_480).items()}))
    figure, axes = panels(len(chosen))
    for axis, (name, values) in zip(axes, chosen.items()):
        (low, high), prior = np.quantile(values, [0.001, 0.995]), priors[name].ravel()
        ends = np.quantile(prior, [0.001, 0.999])
        low, high = np.clip(ends[0], low - (high - low), low), np.clip(ends[1], high, high + (high - low))
        for draws, bins, colour, text in ((prior, 15, GREY, "prior"), (values.ravel(), 50, BLUE, "posterior")):
            counts, edges = np.histogram(draws, bins, (low, high))
            axis.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=colour, alpha=0.75, label=text)
        axis.set_yticks([])
        label(axis, name)
    legend(axes[0])
    return figure


def pairs(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """By default, of the first five parameters."""
    chosen = {
        name: values.ravel()[:: max(1, values.size // 1500)] for name, values in _chosen(posterior, names, 5).items()
    }
    if len(chosen) < 2:
        raise InputError("A pairs plot needs two or more parameters. Use jc.plots.prior_posterior.")
    combinations = list(itertools.combinations(chosen, 2))
    figure, axes = panels(len(combinations))
    for axis, (first, second) in zip(axes, combinations):
        axis.plot(chosen[first], chosen[second], ".", color=BLUE, alpha=0.25, markersize=3)
        label(axis, first, second)
    return figure


def traces(posterior: Posterior, names: Sequence[str] | None = None) -> Figure:
    """Of the first four chains."""
    chosen = _chosen(posterior, names)
    figure, axes = panels(len(chosen))
    for axis, (name, values) in zip(axes, chosen.items()):
        steps = np.arange(values.shape[1])[:: max(1, values.shape[1] // 300)]
        axis.plot(steps, values[:4, steps].T, linewidth=0.5, alpha=0.7)
        label(axis, "draw", title=name)
    return figure


def _band(axis: Any, at: np.ndarray, parts: Any, colour: str, text: str, joined: bool) -> None:
    order = np.argsort(at, kind="stable")
    at, (mean, low, high) = at[order], (part[order] for part in parts)
    if joined:
        axis.fill_between(at, low, high, color=colour, alpha=0.22, linewidth=0)
        axis.plot(at, mean, color=colour, label=text)
    else:
        axis.vlines(at, low, high, color=colour, alpha=0.5, linewidth=3)
        axis.plot(at, mean, "_", color=colour, label=text)


def _predictions(result: Any, layers: Sequence[tuple[str, str]], data: bool) -> Figure:
    """A line where there is one input or a curve; else intervals at the field's own rows, against each input."""
    field, draws = result.problem.field, {"draws": 500} if isinstance(result, Posterior) else {}
    x, y = np.asarray(field.matrix()), field.table
    along = x.shape[1] == 1 and y.shape[1] <= MOST_PANELS and field.support is None and field.sites > 2
    along = along and result.problem.simulator.traceable
    grid = np.linspace(x.min(), x.max(), 100)[:, None] if along else x
    bands = []
    for of, colour in layers:
        got = result.predict(grid if along else None, of, **draws)
        bands.append((np.reshape([got.mean, *got.interval(0.95)], (3, len(grid), -1)), colour, of))
    outputs = field.y_names or ([f"y[{j}]" for j in range(y.shape[1])] if y.shape[1] > 1 else ["y"])
    views: list[Any]
    if y.shape[1] > 1 and not along:
        support = np.broadcast_to(np.arange(y.shape[1]) if field.support is None else field.support, y.shape)
        titles = [", ".join(f"{n} = {v:.3g}" for n, v in zip(field.x_names, row)) for row in x[:MOST_PANELS]]
        curve = field.support is not None
        views = [
            (support[i], support[i], (i, slice(None)), curve, ("support" if curve else "output", "", t))
            for i, t in enumerate(titles)
        ]
    else:
        varying = [(name, grid[:, i], x[:, i]) for i, name in enumerate(field.x_names) if np.ptp(x[:, i])]
        columns = varying or [("row", np.arange(len(y)), np.arange(len(y)))]
        views = [
            (at, own, (slice(None), j), along, (name, outputs[j]))
            for j in range(y.shape[1])
            for name, at, own in columns
        ]
    figure, axes = panels(min(len(views), MOST_PANELS))
    for axis, (at, own, index, joined, texts) in zip(axes, views):
        for parts, colour, text in bands:
            _band(axis, at, [part[index] for part in parts], colour, text, joined)
        if data:
            axis.plot(own, y[index], ".", color=INK, markersize=4, label="measured")
        else:
            axis.axhline(0, color=INK, linewidth=0.8)
        label(axis, *texts)
    legend(axes[0])
    return figure


def fit(result: Any) -> Figure:
    """The measurements, with 95% bands for reality and for a new observation; of a posterior or an estimate."""
    simulator = [("simulator", ORANGE)] if result.problem.traits.has_discrepancy else []
    return _predictions(result, [("observation", GREY), *simulator, ("reality", BLUE)], data=True)


def discrepancy(result: Any) -> Figure:
    return _predictions(result, [("discrepancy", ORANGE)], data=False)


def residuals(result: Any) -> Figure:
    """Each row's error when predicted from the others, in sds, against the prediction and each input."""
    problem = result.problem
    if (
        problem.simulator.stochastic
        or not problem.traits.has_gaussian_errors
        or (problem.field.rows > 2000 and problem.traits.has_latent_terms)
    ):
        got = result.predict(of="observation")
        errors, scores = problem.field.table - got.mean.reshape(len(got.mean), -1), None
        scores = errors / got.sd.reshape(errors.shape)
    else:
        _, errors, variances = row_fits(problem, evenly(result.flat(), 32))
        errors, scores = errors.mean(axis=0), (errors / np.sqrt(variances)).mean(axis=0)
    field = problem.field
    columns = {"prediction": field.table - errors} | {
        n: c[:, None] for n, c in zip(field.x_names, np.asarray(field.matrix()).T) if np.ptp(c)
    }
    columns |= {} if field.support is None else {"support": field.support}
    figure, axes = panels(min(len(columns), MOST_PANELS))
    seen = ~np.isnan(field.table)
    for axis, (name, values) in zip(axes, columns.items()):
        axis.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
        axis.plot(np.broadcast_to(values, seen.shape)[seen], scores[seen], ".", color=BLUE, markersize=4)
        label(axis, name, "residual, in sds")
    return figure


def validation(emulator: Any, runs: Any = None) -> Figure:
    """Predictions for left-out or held-out runs, and their errors in sds against a standard normal."""
    check = emulator.validate(runs)
    some = slice(None, None, max(1, check.actual.size // 3000))
    figure, (left, right) = panels(2, size=(4.2, 3.4))
    left.plot(np.ravel(check.actual)[some], np.ravel(check.prediction.mean)[some], ".", color=BLUE, markersize=4)
    left.axline((float(np.mean(check.actual)),) * 2, slope=1, color=INK, linewidth=0.8)
    label(left, "simulator", "emulator", f"{check.method} RMSE {check.rmse:.3g}")
    z = np.linspace(-5, 5, 41)
    right.stairs(
        np.histogram(np.clip(check.residuals, -5, 5), z, density=True)[0], z, fill=True, color=BLUE, alpha=0.75
    )
    right.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=0.8)
    label(right, "error, in sds", title=f"95% intervals cover {check.coverage:.0%}")
    return figure


def surface(likelihood: Any) -> Figure:
    """The result of `grid`, relative to its peak. Dimensions that are not shown are maximised over."""
    if not getattr(likelihood, "dims", None):
        raise InputError("surface takes the result of jc.grid, with one or more vectors of values.")
    relative = (likelihood - likelihood.max()).clip(min=-20)
    views = list(itertools.combinations(likelihood.dims, min(2, likelihood.ndim)))[:MOST_PANELS]
    figure, axes = panels(len(views))
    for axis, dims in zip(axes, views):
        values = relative.max([dim for dim in relative.dims if dim not in dims])
        values = values.sortby([dim for dim in dims if dim in values.coords])
        if len(dims) == 1:
            axis.plot(values[dims[0]], values, color=BLUE)
            label(axis, dims[0], "log-likelihood below its peak")
        else:
            mesh = axis.pcolormesh(
                values[dims[0]], values[dims[1]], values.T, cmap="Blues", vmin=-20, vmax=0, shading="nearest"
            )
            figure.colorbar(mesh, ax=axis)
            label(axis, dims[0], dims[1], "log-likelihood below its peak")
    return figure


def implausibility(match: Any, names: Sequence[str] | None = None) -> Figure:
    """What each wave left, over one or two parameters; by default the first two."""
    free = match.problems[0].theta.free
    labels = [item for name, prior in free.items() for item in element_names(name, prior.shape())]
    names = list(names or labels[:2])
    if set(names) - set(labels) or len(names) > 2:
        raise InputError(f"names must be one or two of {listing(labels)}; got {listing(names)}.")
    with precision(match.problems[0].dtype):
        theta = prior_draws(free)
    if match.conflict is None:  # the last region may be too small for any of those to fall in
        theta = {name: np.concatenate([theta[name], values]) for name, values in match.sample(500, key=0).items()}
    columns = {name: values[0] for name, values in elements({name: values[None] for name, values in theta.items()})}
    figure, axes = panels(len(match.problems))
    for wave, axis in enumerate(axes, 1):
        scores = match.implausibility(theta, wave)
        x, y, left = (
            columns[names[0]],
            columns[names[1]] if names[1:] else np.minimum(scores, 5 * match.cutoff),
            scores <= match.cutoff,
        )
        axis.plot(x[~left], y[~left], ".", color=GREY, markersize=2, label="ruled out")
        axis.plot(x[left], y[left], ".", color=BLUE, markersize=3, label="left")
        label(
            axis,
            names[0],
            names[1] if names[1:] else "implausibility",
            f"wave {wave}: {match.fractions[wave - 1]:.2g} left",
        )
    return figure
