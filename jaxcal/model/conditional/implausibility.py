"""History matching's measures of misfit, for batches of parameters. Each is infinite where the simulator gives NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.joint import JointLikelihood, Outputs
from jaxcal.model.problem import Problem
from jaxcal.model.terms import RUN_VARIANCE
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.modules import replaced
from jaxcal.target.batches import map_params


class Errors(NamedTuple):
    residual: Float[Array, "*size n d"]  # zero where a value is missing
    variance: Float[Array, "*size n d"]  # of emulator, discrepancy, noise and one run of a stochastic simulator


def errors(problem: Problem, params: Params) -> Errors:
    return map_params(_errors, problem.likelihood, params)


def ranked_error(problem: Problem, params: Params, rank: int) -> Float[np.ndarray, " size"]:
    """The largest error in sds, or for a `rank` above one, the one that comes there."""
    return np.asarray(map_params(_ranked_error, problem.likelihood, params, rank=rank))


def mahalanobis_distance(problem: Problem, params: Params) -> Float[np.ndarray, " size"]:
    return np.asarray(map_params(_mahalanobis_distance, problem.likelihood, params))


def _data(likelihood: JointLikelihood, params: Params, simulated: Outputs | None, joint: bool) -> Gaussian:
    experiment = likelihood.experiment
    reality = likelihood.predictive(params, simulated, joint)
    data = replaced(experiment.likelihood.gaussian(reality, experiment.field), trend=None)
    # Whatever reality is taken to be, a theta is kept if one run there could match the data.
    if experiment.simulator.noisy and RUN_VARIANCE not in reality.parts:
        return data.plus(variance=reality.moments.run_variance)
    return data


def _errors(likelihood: JointLikelihood, params: Params, simulated: Outputs | None) -> Errors:
    data = _data(likelihood, params, simulated, joint=False)
    residual, _ = data.residual(likelihood.experiment.field.table)
    return Errors(residual, data.marginal_variance())


def _ranked_error(
    likelihood: JointLikelihood, params: Params, simulated: Outputs | None, rank: int
) -> Float[jax.Array, ""]:
    residual, variance = _errors(likelihood, params, simulated)
    sizes = jnp.ravel(jnp.abs(residual) / jnp.sqrt(variance))
    ranked = sizes.max() if rank == 1 else jax.lax.top_k(sizes, rank)[0][-1]
    return jnp.where(jnp.isnan(sizes).any(), jnp.inf, ranked)


def _mahalanobis_distance(
    likelihood: JointLikelihood, params: Params, simulated: Outputs | None
) -> Float[jax.Array, ""]:
    data = _data(likelihood, params, simulated, joint=True)
    y = likelihood.experiment.field.table
    perfect = jnp.where(jnp.isnan(y), jnp.nan, data.mean)
    squared = 2 * (data.log_prob(perfect) - data.log_prob(y))
    return jnp.where(jnp.isnan(squared), jnp.inf, jnp.sqrt(jnp.maximum(squared, 0)))
