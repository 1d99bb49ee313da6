"""Data that the model itself might have given."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jaxcal.model.joint import JointLikelihood, Outputs
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.keys import as_key
from jaxcal.target.batches import batch_size, map_params
from jaxcal.target.likelihood import DataSet


def draw_data_sets(problem: Problem, params: Params, key_data: UInt32[np.ndarray, "size 2"]) -> DataSet:
    """One for each of a batch of parameters, with the field's missing values. Coupled runs are drawn afresh too.

    A flat trend leaves the posterior unchanged whatever its coefficients, so they are taken as zero.
    """
    return map_params(_draw_data_set, problem.likelihood, params, key_data)


def _draw_data_set(
    likelihood: JointLikelihood, params: Params, simulated: Outputs | None, key_data: UInt32[Array, " 2"]
) -> DataSet:
    keys = jax.random.split(as_key(key_data), 3)
    observed = likelihood.observed
    data: DataSet = {}
    if runs := likelihood.experiment.coupling.included:
        data = runs.draw_runs(params, keys[:2])
        likelihood = likelihood.with_data(data | {"y": observed})
    y = likelihood.draw_data(params, simulated, keys[2])
    return data | {"y": jnp.where(jnp.isnan(observed), jnp.nan, y)}


def draw_runs(problem: Problem, params: Params, rng: np.random.Generator) -> Float[np.ndarray, "size n d"]:
    """One run of a stochastic simulator at the field's inputs, for each of a batch of parameters."""
    return problem.simulator.draw_many(problem.field, problem.likelihood.thetas(params), batch_size(params), rng)
