"""Whether 32-bit arithmetic has distorted a result."""

import jax
import numpy as np
from jaxtyping import Float

from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.parallel.threads import on_cpu
from jaxcal.runtime.precision import precision
from jaxcal.target.batches import evenly, log_likelihoods
from jaxcal.target.likelihood import LogLikelihood

_POINTS = 16  # enough for the size of the error, and cheap in 64 bits on a CPU
_TOLERANCE = 0.1  # an error of this sd in the log-likelihood moves a mean by at most about as many posterior sds


def rounding_notes(problem: Problem, params: Params) -> tuple[str, ...]:
    """Compares the likelihood at a few draws with its 64-bit value, computed on the host's CPU."""
    execution = problem.execution
    if problem.dtype != "float32" or execution.stochastic or not execution.traceable:
        return ()
    few = evenly(params, _POINTS)
    error = _typical_size(log_likelihoods(problem.likelihood, few) - _in_64_bits(problem.likelihood, few))
    if error < _TOLERANCE:
        return ()
    return (
        "This problem is too ill-conditioned for 32-bit numbers: "
        f"rounding changes its log-likelihood by about {error:.2g}. "
        'Use dtype="float64", or subtract large offsets from the data.',
    )


def _in_64_bits(likelihood: LogLikelihood, params: Params) -> Float[np.ndarray, " size"]:
    device = None if on_cpu() else jax.local_devices(backend="cpu")[0]
    with precision("float64"), jax.default_device(device):
        likelihood, params = jax.tree.map(_widened, (likelihood, params))
        return np.asarray(_one_by_one(likelihood, params))


def _widened(leaf: Array) -> Array:
    return np.asarray(leaf, float) if np.asarray(leaf).dtype.kind == "f" else leaf


@jax.jit
def _one_by_one(likelihood: LogLikelihood, params: Params) -> Float[jax.Array, " size"]:
    return jax.lax.map(lambda own: likelihood(own), params)  # a lambda, since `map` hashes its function


def _typical_size(errors: Float[np.ndarray, " size"]) -> float:
    """Their sd, since an error that all draws share does not move the posterior."""
    if not np.isfinite(errors).all():
        return np.inf
    return float(np.std(errors) if len(errors) > 1 else np.abs(errors[0]))
