"""`optimize`: the MAP and the MLE."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcal.inference.starts import best_starts
from jaxcal.model.problem import Problem, require_problem
from jaxcal.optimizers.lbfgs import LbfgsResult, lbfgs, lbfgs_from_each
from jaxcal.priors import distributions as priors
from jaxcal.results.estimate import Estimate
from jaxcal.results.record import Record
from jaxcal.runtime.arrays import take
from jaxcal.runtime.checks import check_choice, check_int
from jaxcal.runtime.errors import warn
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.keys import Key, generator, key_data_of
from jaxcal.runtime.precision import precision, require
from jaxcal.target.batches import nan_as_impossible
from jaxcal.target.target import Target


def _objective(position: Any, target: Target, prior_weight: Any, moments: Any = None) -> jax.Array:
    """Without the Jacobian, so that the mode is that of the density in the user's units."""
    params = target.constrain(position)
    log_prior = sum(priors.log_density(prior, params[name]) for name, prior in target.likelihood.free.items())
    return nan_as_impossible(target.likelihood(params, moments) + jnp.where(prior_weight > 0, log_prior, 0))


_objective_and_gradient = host_jit(jax.value_and_grad(_objective))
_objective_alone = host_jit(_objective)
_moments = host_jit(lambda position, target: target.likelihood.simulate(target.constrain(position)))


def _nuisance(target: Target) -> np.ndarray:
    likelihood = target.likelihood
    return target.priors.indices(name for name in likelihood.free if name not in likelihood.theta_names)


class Profile:
    """The objective as a function of theta alone: one simulation, and then the hyperparameters by their gradient."""

    def __init__(self, target: Target, weight: float, position: np.ndarray) -> None:
        problem = target.likelihood
        self.target, self.on_device, self.weight = target, jax.device_put(target), weight
        self.theta, self.rest = target.priors.indices(problem.theta_names), _nuisance(target)
        self.best, self.value = position, -np.inf

    def moments(self, position: np.ndarray) -> Any:
        if not self.target.execution.on_host:
            return _moments(position, self.on_device)
        return take(self.target.likelihood.simulate_on_host(self.target.priors.params(position[None])), 0)

    def __call__(self, theta: np.ndarray) -> float:
        position = self.best.copy()
        position[self.theta] = theta
        moments = self.moments(position)

        def inner(rest: np.ndarray) -> tuple[Any, Any]:
            position[self.rest] = rest
            value, gradient = _objective_and_gradient(position, self.on_device, self.weight, moments)
            return value, np.asarray(gradient)[self.rest]

        if len(self.rest):
            position[self.rest], value, *_ = lbfgs(inner, position[self.rest], 200, 1e-7)
        else:
            value = float(_objective_alone(position, self.on_device, self.weight, moments))
        if value > self.value:
            self.best, self.value = position, value
        return value

    def refine(self, steps: int) -> LbfgsResult:
        """Nelder-Mead, which is not misled by jumps."""
        start = self.best[self.theta]
        if not len(start):
            return LbfgsResult(self.best, self(start), True, 0, "theta is fixed")._replace(position=self.best)
        simplex = np.vstack([start, start + 0.3 * np.eye(len(start))])
        options = {
            "initial_simplex": simplex,
            "maxiter": steps,
            "xatol": 1e-5,
            "fatol": np.inf,
            "adaptive": len(start) > 2,
        }
        result = scipy.optimize.minimize(lambda t: min(-self(t), 1e300), start, method="Nelder-Mead", options=options)
        message = "the simplex has shrunk to a point" if result.success else f"the limit of {steps} steps was reached"
        return LbfgsResult(self.best, self.value, bool(result.success), result.nit, message)


def _without_gradients(target: Target, weight: float, rng: Any, starts: int, steps: int) -> list[LbfgsResult]:
    """Score a sparse, random grid over the prior, and refine its best points."""
    positions = best_starts(target, rng, starts, centred=_nuisance(target))
    return sorted((Profile(target, weight, position).refine(steps) for position in positions), key=lambda p: -p.value)


def optimize(
    problem: Problem, *, key: Key, objective: str = "posterior", starts: int | None = None, steps: int = 1000
) -> Estimate:
    """The mode of the "posterior", or of the "likelihood" within the priors' supports, from several `starts`.

    It uses L-BFGS from 8 starts, or, where the likelihood has no gradient in theta, Nelder-Mead from the best 3 points
    of a sparse grid. It warns if the best start did not converge within `steps`.
    """
    require_problem(problem)
    weight = float(check_choice("objective", objective, ("posterior", "likelihood")) == "posterior")
    starts = (8 if problem.execution.differentiable else 3) if starts is None else check_int("starts", starts)
    rng, steps = generator(key), check_int("steps", steps)
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
        if problem.execution.differentiable:
            on_device = jax.device_put(target)

            def value(position: np.ndarray, weight: float = weight) -> Any:
                return _objective_and_gradient(position, on_device, weight)

            peaks = lbfgs_from_each(value, best_starts(target, rng, starts, value), steps=steps)
            likelihood = value(peaks[0].position, 0.0)[0]
        else:
            peaks = _without_gradients(target, weight, rng, starts, steps)
            likelihood = target.log_likelihoods(peaks[0].position[None])[0]
        best, params = peaks[0], target.priors.params(peaks[0].position)
    agreeing = sum(peak.value > best.value - 1e-3 for peak in peaks)
    converged = any(peak.converged for peak in peaks if peak.value > best.value - 1e-6)
    message = f"{best.message}; {agreeing} of {starts} starts reached this optimum"
    if not converged:
        warn(f"optimize did not converge: {best.message}. Try more steps or starts, or narrower priors.")
    record = Record(f"optimize(objective={objective!r})", tuple(map(int, key_data_of(key))))
    arrays = {"log_likelihood": np.asarray(likelihood)}
    return Estimate(problem, tuple(params.values()), arrays, tuple(params), converged, message, record)
