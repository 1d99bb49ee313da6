"""`least_squares`: the frequentist estimate, with no priors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcal.data.columns import element_names
from jaxcal.data.field import Field
from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.estimation.levenberg import Ends, Linear, Minimiser, Solution
from jaxcal.inference.estimation.optimize import optimize
from jaxcal.inference.estimation.residuals import MOST_DENSE, Residuals, Whitener
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.conditional.residuals import field_gaussian, noise_gaussian
from jaxcal.model.discrepancy.settings import Discrepancy
from jaxcal.model.likelihoods.noise import Noise
from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import is_prior
from jaxcal.results.estimate import Estimate
from jaxcal.results.record import Record
from jaxcal.runtime.arrays import Params, floats
from jaxcal.runtime.checks import check_int, check_type
from jaxcal.runtime.errors import InputError, listing, suggestion, warn
from jaxcal.runtime.keys import Key, generator
from jaxcal.runtime.precision import precision

_CONFOUNDED = 1e-7  # a singular value of the scaled Jacobian below which a direction has no useful estimate


def least_squares(
    simulator: Any,
    field: Field,
    start: Mapping[str, Any],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    weights: Any = None,
    noise: Noise | None = None,
    discrepancy: Discrepancy | None = None,
    bootstrap: int = 0,
    key: Key | None = None,
    steps: int = 2000,
    dtype: str = "float64",
) -> Estimate:
    """Minimise the sum of squared residuals from `start`, a dict of values.

    `bounds` maps a name to (low, high), either of which may be None; an emulator's default to the range of its runs.
    `weights` multiply the squared residuals, and the noise level is estimated. A known `noise` is used as it stands.
    With `discrepancy`, a GP is then fitted to the residuals: predictions include it, and `cov` allows for it.
    `bootstrap` refits that many resamplings of the residuals, and needs `key`.
    """
    check_type("start", start, Mapping, 'a dict such as {"g": 9.8}')
    if not start or any(map(is_prior, start.values())):
        raise InputError(
            "start needs a number for each parameter. To use priors, build a jc.Problem and call jc.optimize."
        )
    if noise is not None and weights is not None:
        raise InputError("Give weights (relative) or noise (known), not both.")
    check_type("field", field, Field, "a jc.Field")
    rng = generator(key) if check_int("bootstrap", bootstrap, 0) else None
    relative = Noise(sd=1.0) if weights is None else _from_weights(weights)
    problem = Problem(simulator, field, start, noise=relative if noise is None else noise, dtype=dtype)
    problem.execution.require_likelihood()
    if not problem.traits.has_gaussian_errors or problem.nuisance:
        raise InputError(
            "least_squares takes a known, Gaussian noise. Leave it out to estimate it, or use jc.optimize."
        )
    shapes = tuple((name, np.shape(value)) for name, value in problem.priors.items())
    labels = np.array([label for name, shape in shapes for label in element_names(name, shape)])
    vector, size = _flat(problem.priors.values()), int(np.sum(~np.isnan(field.y)))
    if size < len(vector):
        raise InputError(
            f"There are {len(vector)} parameters but only {size} measurements. Fix some, or give them priors and use "
            "jc.gaussian_calibration or jc.calibrate."
        )
    ends = _ends(problem, bounds or {}, vector, labels)
    with precision(problem.dtype):
        errors = noise_gaussian(problem, {})
        residuals = Residuals(
            problem, field.table, Whitener.of(errors, field.table), vector, np.zeros((0, len(vector))), shapes
        )
        span = ends[1] - ends[0]
        sizes = np.where(np.isfinite(span), span, np.where(vector != 0, np.abs(vector), 1.0))
        minimiser = Minimiser(residuals.with_mode(), sizes, ends, check_int("steps", steps))
        best = minimiser.minimise(vector)
        linear = Linear.of(best.residual, best.jacobian, max(best.noise, _CONFOUNDED * 1e-3))
        spare = size - int(linear.known.sum())
        variance = 1.0 if noise is not None else best.squares / spare if spare else np.nan
        arrays = {
            "cov": variance * linear.cov(),
            "rss": best.squares,
            "residual_sd": np.sqrt(best.squares / max(spare, 1)),
        }
        fitted = noise or _scaled(relative, max(np.nan_to_num(variance), best.floor**2, 1e-300))
        params = residuals.params(best.vector)
        final = Problem(problem.simulator, field, params, noise=fitted, dtype=dtype)
        if rng is not None:
            arrays["bootstrap"] = _bootstrap(minimiser, best, bootstrap, size / max(spare, 1), rng)
        extra: Params = {}
        if discrepancy is not None:
            final, extra = _second_step(final, discrepancy, noise or (None if weights is None else fitted), key)
            arrays["cov"] = _sandwich(final, params | extra, residuals.whitener, best.jacobian, linear.cov())
    unknown = linear.undetermined()
    arrays["cov"][unknown] = arrays["cov"][:, unknown] = np.nan
    arrays["cov"][unknown, unknown] = np.inf
    converged, message, notes = _verdict(best, linear, labels, spare or noise is not None)
    for note in notes:
        warn(note)
    arrays |= {f"hyperparameter_{name}": value for name, value in extra.items()}
    record = Record("least_squares", notes=tuple(notes))
    return Estimate(
        final, tuple(params.values()), jax.tree.map(np.asarray, arrays), tuple(params), converged, message, record
    )


def _flat(values: Any) -> np.ndarray:
    return np.concatenate([np.ravel(value) for value in values]).astype(float)


def _from_weights(weights: Any) -> Noise:
    weights = np.asarray(floats("weights", weights))
    if not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError("weights must be positive and finite. To ignore a row, leave it out of the field.")
    return Noise(variance=1 / weights)


def _scaled(relative: Noise, variance: float) -> Noise:
    return Noise(variance=variance * (1.0 if relative.variance is None else relative.variance))


def _ends(problem: Problem, bounds: Mapping[str, Any], start: np.ndarray, labels: np.ndarray) -> Ends:
    for name in bounds.keys() - problem.priors.keys():
        raise InputError(f'bounds names "{name}", which is not in start.{suggestion(name, problem.priors)}')
    runs = problem.simulator.runs.theta or {} if isinstance(problem.simulator, Emulator) else {}
    lows, highs = [], []
    for name, value in problem.priors.items():
        default = (np.minimum(runs[name].min(0), value), np.maximum(runs[name].max(0), value)) if runs else (None, None)
        try:
            low, high = bounds.get(name, default)
            lows.append(np.broadcast_to(np.asarray(-np.inf if low is None else low, float), value.shape))
            highs.append(np.broadcast_to(np.asarray(np.inf if high is None else high, float), value.shape))
        except (TypeError, ValueError):
            raise InputError(f'The bounds of "{name}" must be (low, high); got {bounds[name]!r}.') from None
    low, high = _flat(lows), _flat(highs)
    if (wrong := ~((low <= start) & (start <= high) & (low < high))).any():
        raise InputError(f"The start of {listing(labels[wrong])} must lie within its bounds, with low < high.")
    return low, high


def _verdict(best: Solution, linear: Linear, labels: np.ndarray, has_scatter: Any) -> tuple[bool, str, list[str]]:
    notes, message = [], "no step would reduce the residuals"
    if not best.stationary:
        message = "the residuals could still be reduced, but no step tried did so within the limit"
        notes.append(f"least_squares did not converge: {message}. Try another start, bounds, or more steps.")
    weak = linear._replace(known=linear.values > _CONFOUNDED).undetermined()
    if weak.any():
        message += f", and the data cannot determine {listing(labels[weak])}"
        notes.append(
            f"The data cannot tell {listing(labels[weak])} apart, or say nothing of them: "
            "here some change to them leaves "
            "the output as it is. Fix one, measure under other conditions, or try another start."
        )
    if best.held.any():
        notes.append(f"{listing(labels[best.held])} ended on a bound, where the sd and cov are only a rough guide.")
    if not has_scatter:
        notes.append("There are as many parameters as measurements, so the sd is unknown. Give noise=jc.Noise(sd=...).")
    return best.sound, message, notes


def _bootstrap(minimiser: Minimiser, best: Solution, size: int, inflation: float, rng: Any) -> np.ndarray:
    residuals, whitener = minimiser.residuals, minimiser.residuals.whitener
    seen = np.ravel(whitener.weights > 0)
    root = None if whitener.matrix is None else np.linalg.inv(whitener.matrix)
    pool = np.sqrt(inflation) * (best.residual[seen] - best.residual[seen].mean())
    refits = []
    for _ in range(size):
        change = seen * (rng.choice(pool, len(seen)) - best.residual)
        change = change if root is None else change.reshape(-1, len(root)) @ root.T
        y = residuals.y + change.reshape(residuals.y.shape) / np.where(whitener.weights > 0, whitener.weights, 1)
        again = Minimiser(dataclasses.replace(residuals, y=y), minimiser.sizes, minimiser.ends, minimiser.steps)
        refits.append(again.minimise(best.vector, thorough=False))
    if failed := sum(not refit.stationary for refit in refits):
        warn(f"{failed} of {size} bootstrap refits did not converge. They are kept where they stopped.")
    return np.array([refit.vector for refit in refits])


def _second_step(first: Problem, discrepancy: Any, noise: Noise | None, key: Key | None) -> tuple[Problem, Params]:
    """Wong, Storlie and Lee (2017): theta stays at its estimate while the discrepancy is fitted."""
    check_type("discrepancy", discrepancy, Discrepancy, "jc.Discrepancy() or None")
    problem = Problem(
        first.simulator, first.field, first.priors, discrepancy=discrepancy, noise=noise, dtype=first.dtype
    )
    return problem, optimize(problem, key=0 if key is None else key).params if problem.free else {}


def _sandwich(
    problem: Problem, params: Params, whitener: Whitener, jacobian: np.ndarray, bread: np.ndarray
) -> np.ndarray:
    """The estimate's covariance when the errors are those of the fitted discrepancy and noise."""
    if problem.field.y.size > MOST_DENSE:
        raise InputError(f"least_squares with a discrepancy takes at most {MOST_DENSE:,} values. Use jc.optimize.")
    sensitivity = whitener.transposed(bread @ jacobian.T)
    return sensitivity @ np.asarray(eqx.filter_jit(Gaussian.dense)(field_gaussian(problem, params))) @ sensitivity.T
