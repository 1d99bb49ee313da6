"""How the field data sit against the model at given parameters: for leave-one-out, the diagnosis and least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.linalg.conditioning import condition, leave_one_out, update
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.joint import JointLikelihood, Outputs
from jaxcal.model.likelihoods.base import RowFits
from jaxcal.model.problem import Problem
from jaxcal.model.terms import DISCREPANCY, EMULATOR_ERROR, RUN_VARIANCE
from jaxcal.runtime.arrays import Array, Params, take, to_host
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.modules import replaced
from jaxcal.runtime.precision import precision, require
from jaxcal.simulators.base import Moments
from jaxcal.target.batches import map_params

# Beyond these, leaving out each row costs more than the calibration did, so plain residuals stand in.
_MOST_ROWS_LEFT_OUT = 2000
_MOST_CURVES_LEFT_OUT = 50


class Fit(NamedTuple):
    """What the diagnosis looks at. The leading axes are over draws of the parameters."""

    simulator: Float[Array, "*draws n d"]  # its mean
    discrepancy: Float[Array, "*draws n d"] | None  # its mean given the data
    residual: Float[Array, "*draws n d"]  # in sds, with each row left out where that is affordable
    emulator_share: Float[Array, "*draws"]  # the median ratio of the emulator's variance to the noise's


def row_fits(problem: Problem, params: Params) -> RowFits:
    """Each row predicted from the others, for each of a batch of parameters."""
    with precision(require(problem.dtype)):
        return map_params(_row_fits, problem.likelihood, params)


def _row_fits(likelihood: JointLikelihood, params: Params, simulated: Outputs | None) -> RowFits:
    experiment = likelihood.experiment
    return experiment.likelihood.leave_one_out(likelihood.predictive(params, simulated), experiment.field)


def examine(problem: Problem, params: Params) -> Fit | None:
    """For each of a batch of parameters; None if residuals have no Gaussian scale to be judged on."""
    experiment = problem.likelihood.experiment
    exact = experiment.likelihood.is_noiseless and experiment.term(RUN_VARIANCE) is None
    if experiment.simulator.stochastic or exact or not experiment.likelihood.is_gaussian:
        return None
    return map_params(_examine, problem.likelihood, params)


def _examine(likelihood: JointLikelihood, params: Params, simulated: Outputs | None) -> Fit:
    experiment = likelihood.experiment
    y = experiment.field.table
    reality = likelihood.predictive(params, simulated)
    data = experiment.likelihood.gaussian(reality, experiment.field)
    emulator_variance = reality.gaussian([EMULATOR_ERROR]).marginal_variance()
    noise_variance = replaced(data, latents=()).marginal_variance() - reality.moments.variance
    share = jnp.nanmedian(jnp.where(jnp.isnan(y), jnp.nan, emulator_variance / noise_variance))
    discrepancy = None
    if DISCREPANCY in reality.parts:
        latents, _ = update(condition(data, y), reality.covariances(), reality.trends())
        discrepancy = data.spread_out(reality.membership([DISCREPANCY])[:, None] * latents)
    return Fit(reality.moments.mean, discrepancy, _standardised(data, y), share)


def _standardised(data: Gaussian, y: Float[Array, "n d"]) -> Float[Array, "n d"]:
    most = _MOST_ROWS_LEFT_OUT if y.shape[1] == 1 else _MOST_CURVES_LEFT_OUT
    if data.latents and len(y) > most:
        error, _ = data.residual(y)
        return error / jnp.sqrt(data.marginal_variance())
    left_out = leave_one_out(data, y)
    return left_out.error / jnp.sqrt(left_out.variance)


def simulator_mean(likelihood: JointLikelihood, params: Params) -> Float[Array, "n d"]:
    """At the field's inputs, under `jit`."""
    experiment = likelihood.experiment
    point = experiment.point(params, likelihood.theta)
    return point.simulator.moments(experiment.field, point.theta, joint=False).mean


def simulator_means_on_host(likelihood: JointLikelihood, params: Params) -> Float[Array, "size n d"] | None:
    """For a batch of parameters; None if compiled code should compute them."""
    outputs = likelihood.simulate_on_host(params)
    return None if outputs is None else outputs[0].mean


def known_offset(problem: Problem) -> Float[np.ndarray, ""]:
    """What the terms add to the simulator's mean, whatever the parameters."""
    return np.asarray(sum(term.offset for term in problem.likelihood.experiment.terms))


def field_gaussian(problem: Problem, params: Params) -> Gaussian:
    """The distribution of the field data at one point, on the host."""
    simulated = take(problem.likelihood.simulate_on_host(take(params, None)), 0)
    return to_host(_field_gaussian(problem.likelihood, params, simulated))


def error_gaussian(problem: Problem, params: Params) -> Gaussian:
    """The same for its covariance alone, so that a simulator that adds no variance is not run."""
    if problem.emulators:
        return field_gaussian(problem, params)
    return noise_gaussian(problem, params)


def noise_gaussian(problem: Problem, params: Params) -> Gaussian:
    """The same without any emulator's error."""
    silent = (Moments(np.zeros(problem.field.table.shape)),)
    return to_host(_field_gaussian(problem.likelihood, params, silent))


@host_jit
def _field_gaussian(likelihood: JointLikelihood, params: Params, simulated: Outputs | None) -> Gaussian:
    experiment = likelihood.experiment
    return experiment.likelihood.gaussian(likelihood.predictive(params, simulated), experiment.field)
