"""Prediction after calibration: the average, over the parameters, of what is exact given them."""

import numpy as np

from jaxcal.gp.prediction import Prediction
from jaxcal.model.conditional.forecast import Marginals, marginals, realisations
from jaxcal.model.conditional.request import Request
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Params, take
from jaxcal.runtime.errors import warn
from jaxcal.runtime.keys import new_key_data
from jaxcal.target.batches import batch_size, evenly

_MOST_NUMBERS = 2 * 10**7  # draws times predicted values that are kept for intervals


def default_draws(problem: Problem) -> int:
    execution = problem.execution
    return 200 if execution.on_host else 4000 if execution.evaluation_bytes < 2**18 else 1000


def forecast(problem: Problem, params: Params, request: Request, draws: int | None = None) -> Prediction:
    """The average over a batch of parameters."""
    room = max(20, _MOST_NUMBERS // (request.at.rows * request.width))
    params = evenly(params, draws or min(default_draws(problem), room))
    if request.quantity.noise and not problem.traits.has_gaussian_errors:
        # The user's distribution may have no moments, so it is drawn from, with a fixed key.
        size = max(batch_size(params), min(4000, room))
        params = take(params, np.arange(size) % batch_size(params))
        values = realisations(problem, params, request, new_key_data(np.random.default_rng(0), size))
        each = Marginals(values, np.zeros_like(values), np.zeros_like(values))
    else:
        each = marginals(problem, params, request)
    if not np.isfinite(each.mean).all():
        warn("The simulator gives NaN at some of these inputs, so the prediction is NaN there.")
    mean, variance, run_variance = (np.mean(part, axis=0, dtype=float) for part in each)
    variance += np.var(each.mean, axis=0, dtype=float)
    return Prediction(mean, variance, run_variance, request.at.support, (each.mean, each.variance))
