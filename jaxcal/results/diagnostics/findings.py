"""Reasons to doubt a posterior whose chains have converged, each with what to do next."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import bdtr, chdtrc, ndtr, ndtri

from jaxcal.data.columns import element_names
from jaxcal.emulators.emulator import Emulator
from jaxcal.model.conditional.residuals import Fit, examine
from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import bounds
from jaxcal.priors.independent import IndependentPriors
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.errors import listing
from jaxcal.runtime.precision import precision
from jaxcal.target.batches import evenly

_WIDE = 0.3  # a posterior sd, over the prior's, above which a trade-off costs real precision
_ALARM = 1e-3  # how often a test of the residuals may fire on a sound model


@dataclasses.dataclass(frozen=True)
class Finding:
    """`kind` is one of: sampling, uninformed, confounded, discrepancy, bound, extrapolation, emulator_error,
    emulator_validation, residuals."""

    kind: str
    parameters: tuple[str, ...]
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


def _matrix(params: Params, names: Any) -> np.ndarray:
    return np.hstack([np.reshape(params[name], (len(params[name]), -1)) for name in names]).astype(float)


def prior_draws(free: dict[str, Any], size: int = 4096) -> Params:
    space = IndependentPriors.of(free)
    return space.params(space.draw(np.random.default_rng(0), size))


def findings(problem: Problem, params: Params) -> Iterator[Finding]:
    free = problem.theta.free
    labels = np.array([label for name, prior in free.items() for label in element_names(name, prior.shape())])
    with precision(problem.dtype):
        few = evenly(params, 24 if problem.simulator.on_host or problem.execution.evaluation_bytes > 2**22 else 128)
        fit = examine(problem, few)
        if free:
            draws, prior = _matrix(evenly(params, 4000), free), _matrix(prior_draws(free), free)
            # On the prior's own quantiles, every prior is uniform and units vanish.
            unit = np.column_stack([np.searchsorted(np.sort(p), d) / len(p) for p, d in zip(prior.T, draws.T)])
            wide = unit.std(axis=0) * np.sqrt(12) > _WIDE
            ends = (
                np.concatenate([np.broadcast_to(bounds(p)[i], p.shape()).ravel() for p in free.values()])
                for i in (0, 1)
            )
            traded = list(_confounded(labels, draws, wide))
            traded += (
                _with_discrepancy(labels, _matrix(few, free), wide, fit) if fit and fit.discrepancy is not None else []
            )
            yield from traded
            yield from _uninformed(labels, unit, {name for finding in traded for name in finding.parameters})
            yield from _piled(labels, draws, unit, *ends)
        for emulator in problem.emulators:
            yield from _of_emulator(emulator, {name: params[name] for name in free}, fit)
    if fit:
        yield from _of_residuals(problem, fit)


def _uninformed(labels: np.ndarray, unit: np.ndarray, explained: set[str]) -> Iterator[Finding]:
    gaps = np.abs(np.sort(unit, axis=0) - (np.arange(len(unit))[:, None] + 0.5) / len(unit)).max(axis=0)
    flat = [str(label) for label in labels[gaps + 0.5 / len(unit) < 0.1] if label not in explained]  # Kolmogorov's
    if flat:
        message = f"The data did not inform {listing(flat)}: the posterior is much the same as the prior."
        yield Finding(
            "uninformed",
            tuple(flat),
            message,
            "Do not report it as estimated. See jc.sobol for what it affects, and measure that.",
        )


def _confounded(labels: np.ndarray, draws: np.ndarray, wide: np.ndarray) -> Iterator[Finding]:
    if wide.sum() < 2:
        return
    # Ranks follow a curved ridge; the values follow a flat one in three or more dimensions.
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in draws[:, wide].T])
    for values in (draws[:, wide], ranks):
        sizes, directions = np.linalg.eigh(np.corrcoef(values.T))
        if sizes[0] < 0.05:
            names = tuple(map(str, labels[wide][np.abs(directions[:, 0]) > 0.25]))
            message = f"{listing(names)} are confounded: the data fix a combination of them, but not each one."
            yield Finding(
                "confounded", names, message, "Fix one, give it a tighter prior, or measure where their effects differ."
            )
            return


def _with_discrepancy(labels: np.ndarray, draws: np.ndarray, wide: np.ndarray, fit: Fit) -> Iterator[Finding]:
    simulator, bias = (
        part.reshape(len(draws), -1) - part.mean(axis=0).ravel() for part in (fit.simulator, fit.discrepancy)
    )
    if not np.sum((simulator + bias) ** 2) < 0.25 * np.sum(simulator**2):
        return
    # The share of the simulator's spread that each parameter accounts for by itself.
    standard = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
    shares = np.sum((standard.T @ simulator / len(draws)) ** 2, axis=1) / np.sum(simulator.var(axis=0))
    if names := tuple(map(str, labels[wide & (shares > 0.25)])):
        message = (
            f"{listing(names)} is confounded with the discrepancy, which cancels most of its effect. "
            "Predictions are still sound."
        )
        yield Finding(
            "discrepancy",
            names,
            message,
            "To pin it down, use jc.Discrepancy(orthogonal=True) or a tighter prior on the discrepancy's sd.",
        )


def _piled(
    labels: np.ndarray, draws: np.ndarray, unit: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> Iterator[Finding]:
    for label, values, u, low, high in zip(labels, draws.T, unit.T, lows, highs):
        for side, end, near in (("lower", low, u < 0.05), ("upper", high, u > 0.95)):
            # A half-normal's mean is 1.32 sds from its edge; a mode clear of the edge puts it further.
            if near.mean() > 0.25 and abs(values.mean() - end) < 1.45 * values.std():
                message = f"The posterior of {label} is piled on its {side} bound, {end:.4g}."
                yield Finding(
                    "bound",
                    (str(label),),
                    message,
                    "Widen the prior if that is physical; if not, the model may lack something.",
                )


def _of_emulator(emulator: Emulator, theta: Params, fit: Any) -> Iterator[Finding]:
    for name, values in theta.items():
        known = (emulator.runs.theta or {})[name]
        low, high = known.min(axis=0), known.max(axis=0)
        outside = np.mean(
            ((values < low - 0.1 * (high - low)) | (values > high + 0.1 * (high - low)))
            .reshape(len(values), -1)
            .any(axis=1)
        )
        if outside > 0.1:
            message = (
                f"{outside:.0%} of the posterior of {name} lies outside the range of the runs, "
                "where the emulator guesses."
            )
            yield Finding("extrapolation", (name,), message, "Add runs there, and fit the emulator again.")
    if fit and (share := float(np.median(fit.emulator_share))) > 1:
        message = (
            f"The emulator's error dominates: at the field's inputs its sd is {np.sqrt(share):.1f} times the noise's."
        )
        yield Finding(
            "emulator_error",
            (),
            message,
            "More runs near the posterior, or more basis components, would sharpen the result.",
        )
    check, size = emulator.validate(), min(emulator.runs.rows, 10_000)
    if check.coverage < 0.85 and bdtr(int(check.coverage * size), size, 0.95) < 10 * _ALARM:
        fault = f"its 95% intervals cover {check.coverage:.0%} of left-out runs"
    elif check.relative_rmse > 0.7 and not emulator.noisy:
        fault = f"its error on left-out runs is {check.relative_rmse:.0%} of their sd"
    else:
        return
    yield Finding(
        "emulator_validation",
        (),
        f"The emulator fails its validation: {fault}.",
        "Add runs, or try jc.TreedGP() for a simulator that jumps, or jc.HetGP() for a noisy one.",
    )


def _of_residuals(problem: Problem, fit: Fit) -> Iterator[Finding]:
    field, residuals = problem.field, fit.residual
    seen = ~np.isnan(field.table)
    size, mean = int(seen.sum()), np.where(seen, residuals.mean(axis=0), 0)
    cure = (
        "Add a discrepancy, or revisit the simulator."
        if not problem.traits.has_discrepancy
        else "Loosen the discrepancy's priors."
    )
    if (
        np.mean(np.minimum(1, 2 * size * ndtr(-np.abs(residuals).max(axis=(1, 2))))) < _ALARM
        and np.mean(np.abs(mean[seen]) > 3) < 0.15
    ):
        row = int(np.abs(mean).max(axis=1).argmax())
        message = (
            f"The model cannot explain row {row} of the field, "
            f"which is {np.abs(mean).max():.1f} sds from its prediction."
        )
        yield Finding(
            "residuals", (), message, "Check that measurement; if it is sound, use heavier-tailed or varying noise."
        )
    elif np.mean(chdtrc(size, np.sum(residuals**2, axis=(1, 2)))) < _ALARM / (
        1 if not problem.traits.has_latent_terms else 100
    ):
        message = f"The residuals are {np.sqrt(np.mean(mean[seen] ** 2)):.1f} times as large as the model allows."
        yield Finding("residuals", (), message, f"Check the noise's size. {cure}")
    elif not problem.traits.has_latent_terms or field.table.shape[1] == 1:
        series = {
            name: mean[np.argsort(column, kind="stable")]
            for name, column in zip(field.x_names, np.asarray(field.matrix()).T)
            if np.ptp(column)
        }
        if field.support is not None and not problem.traits.has_correlated_errors:
            series["the support"] = np.take_along_axis(
                mean, np.argsort(np.broadcast_to(field.support, mean.shape), axis=1), 1
            ).T
        for name, ordered in series.items():
            # Neighbours agree if there is a pattern; without one this statistic is about standard normal.
            if np.sum(ordered[1:] * ordered[:-1]) * np.sqrt(size) > -ndtri(3 * _ALARM / len(series)) * np.sum(
                ordered**2
            ):
                yield Finding(
                    "residuals", (), f"The residuals follow a pattern in {name}, which the model takes for noise.", cure
                )
                return
