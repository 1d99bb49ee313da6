"""`optimize`: the MAP and the MLE."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcal.inference.starts import best_starts
from jaxcal.model.problem import Problem, require_problem
from jaxcal.optimizers.lbfgs import LbfgsResult, lbfgs, lbfgs_from_each
from jaxcal.priors.distributions import log_density
from jaxcal.results.estimate import Estimate
from jaxcal.results.record import Record
from jaxcal.runtime.arrays import Array, Scalar, take
from jaxcal.runtime.checks import check_choice, check_int
from jaxcal.runtime.errors import warn
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.keys import Key, generator, key_data_of
from jaxcal.runtime.precision import precision, require
from jaxcal.target.batches import nan_as_impossible
from jaxcal.target.likelihood import Simulated
from jaxcal.target.target import Target

_GRADIENT_STARTS = 8
_SIMPLEX_STARTS = 3  # fewer, as each takes hundreds of simulations
_SAME_OPTIMUM = 1e-3  # a gap in log-density that no inference would notice
_TIED = 1e-6  # a start that ended this near the best shares its verdict on convergence

# Without gradients in theta. Lengths are in prior sds.
_SIMPLEX_SIZE = 0.3  # wide enough to stride over a local GP's jumps
_SIMPLEX_TOLERANCE = 1e-5
_WORST = 1e300  # in place of infinity, which Nelder-Mead cannot rank
_NUISANCE_STEPS = 200  # each search starts from the last one's end, and so is short
_NUISANCE_TOLERANCE = 1e-7  # in log-density: finer than the differences that steer the simplex


class _Search(NamedTuple):
    optima: list[LbfgsResult]  # one for each start, the highest first
    log_likelihood: Float[Array, ""] | float  # at the highest


def optimize(
    problem: Problem, *, key: Key, objective: str = "posterior", starts: int | None = None, steps: int = 1000
) -> Estimate:
    """Find the mode of the posterior or of the likelihood, in the user's units, from several starts.

    It uses L-BFGS, or Nelder-Mead where the likelihood has no gradient in theta. It warns if the best start did not
    converge.

    Args:
        problem: The problem.
        key: An int or a JAX key, for the draws from the prior among which the starts are chosen.
        objective: "posterior", or "likelihood" for its maximum within the priors' supports.
        starts: How many. Left out, 8 for L-BFGS and 3 for Nelder-Mead.
        steps: The most from each start.

    Returns:
        The best parameters found, hyperparameters too.

    Example:
        >>> estimate = jc.optimize(problem, key=0)
        >>> estimate.converged, round(float(estimate.params["g"]))
        (True, 10)
    """
    require_problem(problem)
    prior_weight = 1.0 if check_choice("objective", objective, ("posterior", "likelihood")) == "posterior" else 0.0
    differentiable = problem.execution.differentiable
    if starts is None:
        starts = _GRADIENT_STARTS if differentiable else _SIMPLEX_STARTS
    search = _with_gradients if differentiable else _without_gradients
    starts = check_int("starts", starts)
    rng = generator(key)
    steps = check_int("steps", steps)
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
        optima, log_likelihood = search(target, prior_weight, rng, starts, steps)
        best = optima[0]
        params = target.priors.params(best.position)
    agreeing = sum(optimum.value > best.value - _SAME_OPTIMUM for optimum in optima)
    converged = any(optimum.converged for optimum in optima if optimum.value > best.value - _TIED)
    message = f"{best.message}; {agreeing} of {starts} starts reached this optimum"
    if not converged:
        warn(f"optimize did not converge: {best.message}. Try more steps or starts, or narrower priors.")
    record = Record(f"optimize(objective={objective!r})", tuple(map(int, key_data_of(key))))
    arrays = {"log_likelihood": np.asarray(log_likelihood)}
    return Estimate(problem, tuple(params.values()), arrays, tuple(params), converged, message, record)


def _objective(
    position: Float[Array, " dim"], target: Target, prior_weight: Scalar, simulated: Simulated | None
) -> Float[jax.Array, ""]:
    """Without the Jacobian, so that the mode is that of the density in the user's units.

    `prior_weight` is 1 or 0. It is traced, so that one compilation serves both objectives.
    """
    params = target.constrain(position)
    log_prior = sum(log_density(prior, params[name]) for name, prior in target.likelihood.free.items())
    return nan_as_impossible(target.likelihood(params, simulated) + jnp.where(prior_weight > 0, log_prior, 0))


_objective_alone = host_jit(_objective)
_objective_and_gradient = host_jit(jax.value_and_grad(_objective))


@host_jit
def _simulate(position: Float[Array, " dim"], target: Target) -> Simulated:
    return target.likelihood.simulate(target.constrain(position))


def _with_gradients(target: Target, prior_weight: float, rng: np.random.Generator, starts: int, steps: int) -> _Search:
    on_device = jax.device_put(target)

    def objective(position: np.ndarray, weight: float = prior_weight) -> tuple[jax.Array, jax.Array]:
        return _objective_and_gradient(position, on_device, weight, None)

    optima = lbfgs_from_each(objective, best_starts(target, rng, starts, objective), steps=steps)
    log_likelihood, _ = objective(optima[0].position, 0.0)
    return _Search(optima, log_likelihood)


def _without_gradients(
    target: Target, prior_weight: float, rng: np.random.Generator, starts: int, steps: int
) -> _Search:
    """Score a sparse, random grid over theta's prior, and refine its best points."""
    positions = best_starts(target, rng, starts, centred=_nuisance_indices(target))
    optima = [_Profile(target, prior_weight, position).refine(steps) for position in positions]
    optima.sort(key=lambda optimum: -optimum.value)
    return _Search(optima, target.log_likelihoods(optima[0].position[None])[0])


def _nuisance_indices(target: Target) -> Int[np.ndarray, " elements"]:
    likelihood = target.likelihood
    return target.priors.indices([name for name in likelihood.free if name not in likelihood.theta_names])


class _Profile:
    """The objective as a function of theta alone: one simulation, and then the hyperparameters by their gradient."""

    def __init__(self, target: Target, prior_weight: float, position: Float[np.ndarray, " dim"]) -> None:
        self.target = target
        self.on_device = jax.device_put(target)
        self.prior_weight = prior_weight
        self.theta = target.priors.indices(target.likelihood.theta_names)
        self.nuisance = _nuisance_indices(target)
        self.best = position  # so far
        self.best_value = -np.inf

    def refine(self, steps: int) -> LbfgsResult:
        """By Nelder-Mead, which is not misled by jumps."""
        start = self.best[self.theta]
        if not len(start):
            value = self(start)
            return LbfgsResult(self.best, value, True, 0, "theta is fixed")
        options = {
            "initial_simplex": np.vstack([start, start + _SIMPLEX_SIZE * np.eye(len(start))]),
            "maxiter": steps,
            "xatol": _SIMPLEX_TOLERANCE,
            "fatol": np.inf,  # across a jump the values never agree
            "adaptive": len(start) > 2,
        }
        result = scipy.optimize.minimize(
            lambda theta: min(-self(theta), _WORST), start, method="Nelder-Mead", options=options
        )
        message = "the simplex has shrunk to a point" if result.success else f"the limit of {steps} steps was reached"
        return LbfgsResult(self.best, self.best_value, bool(result.success), result.nit, message)

    def __call__(self, theta: Float[np.ndarray, " p"]) -> float:
        position = self.best.copy()
        position[self.theta] = theta
        simulated = self._simulated(position)
        if len(self.nuisance):
            objective = functools.partial(self._over_nuisance, position, simulated)
            found = lbfgs(objective, position[self.nuisance], _NUISANCE_STEPS, _NUISANCE_TOLERANCE)
            position[self.nuisance] = found.position
            value = found.value
        else:
            value = float(_objective_alone(position, self.on_device, self.prior_weight, simulated))
        if value > self.best_value:
            self.best = position
            self.best_value = value
        return value

    def _simulated(self, position: Float[np.ndarray, " dim"]) -> Simulated:
        if not self.target.execution.on_host:
            return _simulate(position, self.on_device)
        batch_of_one = self.target.priors.params(position[None])
        return take(self.target.likelihood.simulate_on_host(batch_of_one), 0)

    def _over_nuisance(
        self, position: Float[np.ndarray, " dim"], simulated: Simulated, nuisance: Float[np.ndarray, " k"]
    ) -> tuple[Float[jax.Array, ""], Float[np.ndarray, " k"]]:
        moved = position.copy()
        moved[self.nuisance] = nuisance
        value, gradient = _objective_and_gradient(moved, self.on_device, self.prior_weight, simulated)
        return value, np.asarray(gradient)[self.nuisance]
