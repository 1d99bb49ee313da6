"""Each row of the field predicted from the others: exact given the parameters, and importance-weighted over them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcal.linalg import conditioning
from jaxcal.model.evaluate import map_params
from jaxcal.model.problem import Problem
from jaxcal.results.diagnostics.importance import smoothed_weights
from jaxcal.results.forecast import default_draws, evenly
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.precision import precision, require


class LeftOut(NamedTuple):
    log_density: Float[np.ndarray, " n"]
    error: Float[np.ndarray, "n d"]  # the measurement minus its prediction
    sd: Float[np.ndarray, "n d"]  # of that prediction
    pareto_k: Float[np.ndarray, " n"]


def _given(problem: Problem, item: Any) -> tuple[Any, Any, Any]:
    params, field = item[0], problem.field
    moments = problem.moments(params) if item[1] is None else item[1]
    if problem.observation is None:
        return conditioning.leave_one_out(problem.gaussian(params, moments), field.table)
    density = problem.observation.by_row(moments.mean, problem.theta.resolve(params), field.y)
    if density.shape != (field.rows,):
        raise InputError("Leave-one-out needs a noise function whose rows are independent. Use jc.Noise(cov=).")
    return density, field.table - moments.mean, jnp.full(field.table.shape, jnp.nan)


def given_each(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log-densities, errors and variances, for each set of parameters."""
    with precision(require(problem.dtype)):
        return map_params(_given, problem, params)


def leave_one_out(problem: Problem, params: Params) -> LeftOut:
    size = max(100, min(max(default_draws(problem), 1000), 10**7 // problem.field.y.size))
    densities, errors, variances = given_each(problem, evenly(params, size))
    with precision(problem.dtype):
        smoothed = [smoothed_weights(-column) for column in densities.T]
    weights = np.column_stack([pair[0] for pair in smoothed])
    error = np.einsum("sn,snd->nd", weights, errors)
    variance = np.einsum("sn,snd->nd", weights, variances + (errors - error) ** 2)
    return LeftOut(
        logsumexp(densities, b=weights, axis=0), error, np.sqrt(variance), np.array([pair[1] for pair in smoothed])
    )
