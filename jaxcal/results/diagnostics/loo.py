"""Each row of the field predicted from the others: exact given the parameters, and importance-weighted over them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcal.model.conditional.residuals import row_fits
from jaxcal.model.problem import Problem
from jaxcal.results.diagnostics.importance import smoothed_weights
from jaxcal.results.forecast import default_draws
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.precision import precision
from jaxcal.target.batches import evenly


class LeftOut(NamedTuple):
    log_density: Float[np.ndarray, " n"]
    error: Float[np.ndarray, "n d"]  # the measurement minus its prediction
    sd: Float[np.ndarray, "n d"]  # of that prediction
    pareto_k: Float[np.ndarray, " n"]


def leave_one_out(problem: Problem, params: Params) -> LeftOut:
    size = max(100, min(max(default_draws(problem), 1000), 10**7 // problem.field.y.size))
    densities, errors, variances = row_fits(problem, evenly(params, size))
    with precision(problem.dtype):
        smoothed = [smoothed_weights(-column) for column in densities.T]
    weights = np.column_stack([pair[0] for pair in smoothed])
    error = np.einsum("sn,snd->nd", weights, errors)
    variance = np.einsum("sn,snd->nd", weights, variances + (errors - error) ** 2)
    return LeftOut(
        logsumexp(densities, b=weights, axis=0), error, np.sqrt(variance), np.array([pair[1] for pair in smoothed])
    )
