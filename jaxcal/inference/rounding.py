"""Whether 32-bit arithmetic has distorted a result."""

import jax
import numpy as np

from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.parallel.threads import on_cpu
from jaxcal.runtime.precision import precision
from jaxcal.target.batches import evenly, log_likelihoods

_POINTS = 16
_TOLERANCE = 0.1  # an error of this sd in the log-likelihood moves a mean by at most about as many posterior sds


def rounding_notes(problem: Problem, params: Params) -> tuple[str, ...]:
    """Compares the likelihood at a few draws with its 64-bit value, computed on the host's CPU."""
    if problem.dtype != "float32" or problem.simulator.stochastic or not problem.simulator.traceable:
        return ()
    few = evenly(params, _POINTS)
    narrow = log_likelihoods(problem.likelihood, few)
    with precision("float64"), jax.default_device(None if on_cpu() else jax.local_devices(backend="cpu")[0]):
        wide_problem, few = jax.tree.map(
            lambda leaf: np.asarray(leaf, float) if np.asarray(leaf).dtype.kind == "f" else leaf,
            (problem.likelihood, few),
        )
        score = jax.jit(lambda model, batch: jax.lax.map(lambda params: model(params), batch))
        errors = narrow - np.asarray(score(wide_problem, few))
    error = float(np.std(errors) if len(errors) > 1 else np.abs(errors[0])) if np.isfinite(errors).all() else np.inf
    if error < _TOLERANCE:
        return ()
    return (
        "This problem is too ill-conditioned for 32-bit numbers: "
        f"rounding changes its log-likelihood by about {error:.2g}. "
        'Use dtype="float64", or subtract large offsets from the data.',
    )
