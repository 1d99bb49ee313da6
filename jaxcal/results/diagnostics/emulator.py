"""Whether an emulator is good enough, where the posterior lies."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr

from jaxcal.emulators.emulator import Emulator
from jaxcal.model.conditional.residuals import Fit
from jaxcal.results.diagnostics.findings import FALSE_ALARM_RATE, Examination, Finding
from jaxcal.runtime.arrays import Params

# A design stops short of the priors' ends, so a draw is outside only beyond this share of the runs' range.
_RANGE_MARGIN = 0.1
# A thin tail outside does little harm. With over this share of the draws, the intervals rest on the emulator's guess.
_MOST_OUTSIDE = 0.1

_NOMINAL_COVERAGE = 0.95  # of the intervals that `Validation.coverage` counts
# Under this, they miss three times as often as they should.
LEAST_COVERAGE = 0.85
# With few runs, low coverage may be chance. This test only confirms the threshold above, so it can be less strict.
_COVERAGE_ALARM_RATE = 10 * FALSE_ALARM_RATE
_MOST_RUNS_LEFT_OUT = 10_000  # as in `Emulator.validate`
# Over this, the emulator leaves about half of the outputs' variance unexplained.
_MOST_RELATIVE_RMSE = 0.7


def check_emulators(examination: Examination) -> Iterator[Finding]:
    """A posterior beyond the runs, an error larger than the noise, or poor predictions of left-out runs."""
    theta = {name: examination.draws[name] for name in examination.problem.theta.free}
    for emulator in examination.problem.emulators:
        yield from _extrapolation(emulator, theta)
        if examination.fit is not None:
            yield from _dominant_error(examination.fit)
        yield from _failed_validation(emulator)


def _extrapolation(emulator: Emulator, theta: Params) -> Iterator[Finding]:
    theta_of_runs = emulator.runs.theta or {}
    for name, draws in theta.items():
        low = theta_of_runs[name].min(axis=0)
        high = theta_of_runs[name].max(axis=0)
        margin = _RANGE_MARGIN * (high - low)
        is_outside = (draws < low - margin) | (draws > high + margin)
        share = np.mean(is_outside.reshape(len(draws), -1).any(axis=1))
        if share > _MOST_OUTSIDE:
            yield Finding(
                kind="extrapolation",
                parameters=(name,),
                message=(
                    f"{share:.0%} of the posterior of {name} lies outside the range of the runs, "
                    "where the emulator guesses."
                ),
                advice="Add runs there, and fit the emulator again.",
            )


def _dominant_error(fit: Fit) -> Iterator[Finding]:
    variance_ratio = float(np.median(fit.emulator_share))
    if variance_ratio > 1:
        sd_ratio = np.sqrt(variance_ratio)
        yield Finding(
            kind="emulator_error",
            parameters=(),
            message=(
                f"The emulator's error dominates: at the field's inputs its sd is {sd_ratio:.1f} times the noise's."
            ),
            advice="More runs near the posterior, or more basis components, would sharpen the result.",
        )


def _failed_validation(emulator: Emulator) -> Iterator[Finding]:
    validation = emulator.validate()
    if _covers_too_few(validation.coverage, runs=min(emulator.runs.rows, _MOST_RUNS_LEFT_OUT)):
        fault = f"its 95% intervals cover {validation.coverage:.0%} of left-out runs"
    # No emulator can predict a stochastic simulator's own scatter.
    elif validation.relative_rmse > _MOST_RELATIVE_RMSE and not emulator.noisy:
        fault = f"its error on left-out runs is {validation.relative_rmse:.0%} of their sd"
    else:
        return
    yield Finding(
        kind="emulator_validation",
        parameters=(),
        message=f"The emulator fails its validation: {fault}.",
        advice="Add runs, or try jc.TreedGP() for a simulator that jumps, or jc.HetGP() for a noisy one.",
    )


def _covers_too_few(coverage: float, runs: int) -> bool:
    """Whether the coverage is low, and by more than a binomial count would be by chance."""
    return coverage < LEAST_COVERAGE and bdtr(int(coverage * runs), runs, _NOMINAL_COVERAGE) < _COVERAGE_ALARM_RATE
