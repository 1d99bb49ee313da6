"""Whether the model explains the measurements.

The residuals are in sds, so under a sound model they are about standard normal. A test's p-value is averaged over the
draws of the parameters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc, ndtr, ndtri

from jaxcal.model.problem import Problem
from jaxcal.results.diagnostics.findings import FALSE_ALARM_RATE, Examination, Finding
from jaxcal.runtime.arrays import Array

# An extreme residual is an outlier only if few others are large. If many are, the noise or the model is at fault.
_LARGE_RESIDUAL = 3
_MOST_LARGE_SHARE = 0.15

# Latent terms correlate the residuals, which gives their sum of squares a heavier tail than the chi-squared's.
_CORRELATED_ALARM_RATE = FALSE_ALARM_RATE / 100

# Shared among all the orderings that are tried. Fitting tends to make neighbours' residuals disagree, so the test fires
# less often than its nominal rate, which can be looser.
_PATTERN_ALARM_RATE = 3 * FALSE_ALARM_RATE


class _Residuals(NamedTuple):
    by_draw: Float[Array, "draws n d"]
    mean: Float[np.ndarray, "n d"]  # over the draws; zero where the measurement is missing
    is_measured: Bool[np.ndarray, "n d"]

    @property
    def size(self) -> int:
        return int(self.is_measured.sum())


def check_residuals(examination: Examination) -> Iterator[Finding]:
    """An outlier, residuals that are too large, or a pattern in them: the first only, as it may cause the others."""
    if examination.fit is None:
        return
    problem = examination.problem
    by_draw = examination.fit.residual
    is_measured = ~np.isnan(problem.field.table)
    residuals = _Residuals(by_draw, np.where(is_measured, by_draw.mean(axis=0), 0), is_measured)
    if finding := _outlier(residuals) or _too_large(residuals, problem) or _pattern(residuals, problem):
        yield finding


def _outlier(residuals: _Residuals) -> Finding | None:
    largest = np.abs(residuals.by_draw).max(axis=(1, 2))
    p_values = np.minimum(1, 2 * residuals.size * ndtr(-largest))  # two-sided, with Bonferroni's correction
    sizes = np.abs(residuals.mean)
    large_share = np.mean(sizes[residuals.is_measured] > _LARGE_RESIDUAL)
    if np.mean(p_values) < FALSE_ALARM_RATE and large_share < _MOST_LARGE_SHARE:
        row = int(sizes.max(axis=1).argmax())
        return _finding(
            f"The model cannot explain row {row} of the field, which is {sizes.max():.1f} sds from its prediction.",
            "Check that measurement; if it is sound, use heavier-tailed or varying noise.",
        )
    return None


def _too_large(residuals: _Residuals, problem: Problem) -> Finding | None:
    p_values = chdtrc(residuals.size, np.sum(residuals.by_draw**2, axis=(1, 2)))
    alarm_rate = _CORRELATED_ALARM_RATE if problem.traits.has_latent_terms else FALSE_ALARM_RATE
    if np.mean(p_values) < alarm_rate:
        root_mean_square = np.sqrt(np.mean(residuals.mean[residuals.is_measured] ** 2))
        return _finding(
            f"The residuals are {root_mean_square:.1f} times as large as the model allows.",
            f"Check the noise's size. {_advice_on_misfit(problem)}",
        )
    return None


def _pattern(residuals: _Residuals, problem: Problem) -> Finding | None:
    if problem.traits.has_latent_terms and problem.field.table.shape[1] > 1:
        return None  # the values of a row share its latents, so they agree even under a sound model
    orderings = _orderings(residuals.mean, problem)
    for name, ordered in orderings.items():
        # Without a pattern, the lag-one autocorrelation times the root of the size is about standard normal.
        critical_value = -ndtri(_PATTERN_ALARM_RATE / len(orderings))
        lagged_products = np.sum(ordered[1:] * ordered[:-1])
        if lagged_products * np.sqrt(residuals.size) > critical_value * np.sum(ordered**2):
            return _finding(
                f"The residuals follow a pattern in {name}, which the model takes for noise.",
                _advice_on_misfit(problem),
            )
    return None


def _orderings(residuals: Float[np.ndarray, "n d"], problem: Problem) -> dict[str, Float[np.ndarray, "_along _across"]]:
    """The residuals with their first axis sorted by each input that varies, and by the support."""
    field = problem.field
    orderings = {}
    for name, column in zip(field.x_names, np.asarray(field.matrix()).T):
        if np.ptp(column):
            orderings[name] = residuals[np.argsort(column, kind="stable")]
    if field.support is not None and not problem.traits.has_correlated_errors:
        order = np.argsort(np.broadcast_to(field.support, residuals.shape), axis=1)
        orderings["the support"] = np.take_along_axis(residuals, order, axis=1).T
    return orderings


def _advice_on_misfit(problem: Problem) -> str:
    if problem.traits.has_discrepancy:
        return "Loosen the discrepancy's priors."
    return "Add a discrepancy, or revisit the simulator."


def _finding(message: str, advice: str) -> Finding:
    return Finding(kind="residuals", parameters=(), message=message, advice=advice)
