"""The likelihood at many points at once, whether the simulator runs in compiled code or on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.emulator import Emulator
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.likelihoods.noise import Noise
from jaxcal.model.problem import Problem
from jaxcal.priors.independent import nan_as_impossible
from jaxcal.runtime.arrays import Array, Params, take, to_host
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.simulators.base import Moments

_HOST_BATCH = 2048


def batch_size(params: Params) -> int:
    return len(next(iter(params.values())))


def thetas_of(problem: Problem, params: Params) -> Params:
    size = batch_size(params)
    return {
        name: np.asarray(params[name]) if name in params else np.broadcast_to(value, (size, *np.shape(value)))
        for name, value in problem.priors.items()
    }


def host_moments(problem: Problem, params: Params) -> Moments | None:
    """For a batch of parameters; None if compiled code should compute them itself."""
    if not problem.simulator.on_host:
        return None
    return to_host(problem.simulator.host_moments(problem.field, thetas_of(problem, params), batch_size(params)))


def map_params(function: Any, problem: Problem, params: Params, extra: Any = None, moments: Any = None) -> Any:
    """`function(problem, (params, moments or None, extra))` along the leading axis of the last three."""
    size = batch_size(params)
    step = _HOST_BATCH if problem.simulator.on_host else size
    parts = []
    for start in range(0, size, step):
        some, more, known = take((params, extra, moments), slice(start, start + step))
        parts.append(
            map_chunks(function, problem, (some, known or host_moments(problem, some), more), problem.evaluation_bytes)
        )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _score(problem: Problem, item: Any) -> jax.Array:
    return nan_as_impossible(problem.score(*item[:2]))


def log_likelihoods(problem: Problem, params: Params, moments: Moments | None = None) -> Float[np.ndarray, " size"]:
    return map_params(_score, problem, params, moments=moments)


@host_jit
def _gaussian(problem: Problem, params: Params, moments: Moments | None) -> Gaussian:
    return problem.gaussian(params, problem.moments(params) if moments is None else moments)


def gaussian_at(problem: Problem, params: Params, mean: bool = True) -> Gaussian:
    """The distribution of the field data at one point. Without `mean`, a simulator that adds no variance is not run."""
    if not mean and not isinstance(problem.simulator, Emulator):
        return to_host(_gaussian(problem, params, Moments(np.zeros(problem.field.table.shape))))
    return to_host(_gaussian(problem, params, take(host_moments(problem, take(params, None)), 0)))


def synthetic(problem: Problem, params: Params, moments: Moments | None, key: jax.Array) -> Array:
    """Data drawn from the model, shaped like the field's y."""
    theta, keys, shape = problem.theta.resolve(params), jax.random.split(key), problem.field.y.shape
    if moments is None:
        random = problem.simulator.stochastic
        moments = Moments(problem.simulator.draw(problem.field, theta, keys[0])) if random else problem.moments(params)
    if problem.observation:
        return problem.observation.sample(moments.mean, theta, keys[1]).reshape(shape)
    if isinstance(problem.noise, Noise) or problem.nuisance or problem.kind != "M1":
        return problem.gaussian(params, moments).sample(keys[1]).reshape(shape)
    return jnp.reshape(moments.mean, shape)  # without even a token noise, so that counts stay whole


def check_possible(values: np.ndarray, where: str = "draws from the prior", refuse: bool = True) -> None:
    """Warn about points of zero density, and refuse if there is no other kind."""
    failed = int(np.sum(~np.isfinite(values)))
    if failed == values.size and refuse:
        raise InputError(
            f"The likelihood is NaN or zero at all {values.size} {where}. Check that the simulator gives finite "
            "output there, and narrow the priors to where it does."
        )
    if failed:
        warn(
            f"The simulator gives NaN, or the likelihood is not finite, at {failed} of {values.size} {where}. Those "
            "points count as zero density. If that is not intended, narrow the priors or correct the simulator."
        )
