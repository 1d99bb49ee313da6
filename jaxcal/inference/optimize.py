"""`optimize`: the MAP and the MLE."""

from typing import Any

import jax
import numpy as np

from jaxcal.inference.method import require_problem
from jaxcal.inference.starts import best_starts
from jaxcal.model.problem import Problem
from jaxcal.parameters import priors
from jaxcal.parameters.climb import climb_all
from jaxcal.parameters.unconstrained import Unconstrained, nan_as_impossible
from jaxcal.results.estimate import Estimate
from jaxcal.results.posterior import Record
from jaxcal.runtime.compile import host_jit
from jaxcal.runtime.errors import count, one_of, warn
from jaxcal.runtime.keys import Key, generator, key_words
from jaxcal.runtime.precision import precision, require


def _objective(position: Any, target: Unconstrained, prior_weight: Any) -> jax.Array:
    """Without the Jacobian, so that the mode is that of the density in the user's units."""
    params = target.constrain(position)
    log_prior = sum(priors.log_density(prior, params[name]) for name, prior in target.model.free.items())
    return nan_as_impossible(target.model.score(params) + jax.numpy.where(prior_weight > 0, log_prior, 0))


_objective_and_gradient = host_jit(jax.value_and_grad(_objective))


def optimize(
    problem: Problem, *, key: Key, objective: str = "posterior", starts: int = 8, steps: int = 1000
) -> Estimate:
    """The mode of the "posterior", or of the "likelihood" within the priors' supports, by L-BFGS from several starts.

    It warns if the best start did not converge within `steps`.
    """
    require_problem(problem)
    weight = float(one_of("objective", objective, ("posterior", "likelihood")) == "posterior")
    rng, starts, steps = generator(key), count("starts", starts), count("steps", steps)
    with precision(require(problem.dtype)):
        target = jax.device_put(problem.unconstrained())

        def value(position: np.ndarray, weight: float = weight) -> Any:
            return _objective_and_gradient(position, target, weight)

        peaks = climb_all(value, best_starts(target, rng, starts, value), steps=steps)
        best = peaks[0]
        params = target.space.params(best.position)
        arrays = {"log_likelihood": np.asarray(value(best.position, 0.0)[0])}
    agreeing = sum(peak.value > best.value - 1e-3 for peak in peaks)
    converged = any(peak.converged for peak in peaks if peak.value > best.value - 1e-6)
    message = f"{best.message}; {agreeing} of {starts} starts reached this optimum"
    if not converged:
        warn(f"optimize did not converge: {best.message}. Try more steps or starts, or narrower priors.")
    names = tuple(problem.free)
    record = Record(f"optimize(objective={objective!r})", tuple(map(int, key_words(key))))
    return Estimate(problem, tuple(params[name] for name in names), arrays, names, converged, message, record)
