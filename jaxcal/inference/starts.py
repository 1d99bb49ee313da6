"""Where chains and optimisers begin."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcal.optimizers.lbfgs import Objective
from jaxcal.runtime.errors import InputError
from jaxcal.target.batches import check_possible
from jaxcal.target.target import Target


def candidates(target: Target, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size dim"]:
    """Draws from the prior, except that what has a fitted value is drawn near it."""
    space, draws, guesses = target.priors, target.priors.draw(rng, size), target.likelihood.guesses
    if guesses:
        near = space.positions(space.params(draws[0]) | guesses)
        index = space.indices(guesses)
        draws[:, index] = np.clip(np.nan_to_num(near[index]), -8, 8) + 0.1 * np.clip(draws[:, index], -2, 2)
    return draws


def best_starts(
    target: Target, rng: np.random.Generator, count: int, objective: Objective | None = None, centred: Any = ()
) -> Float[np.ndarray, "count dim"]:
    """The most probable of many candidates, the best first.

    A method that follows gradients passes the `objective` that it must compile anyway. The `centred` elements are
    held at the middle of their priors.
    """
    size = max(2 * count, 32 if objective and target.execution.evaluation_bytes > 2**21 else 256)
    for attempt in (size, 16 * size):
        draws = candidates(target, rng, attempt)
        draws[:, list(centred)] = 0
        if objective:
            results = [objective(draw) for draw in draws]
            values = np.array([value for value, _ in results])
            usable = np.isfinite(values) & np.isfinite([slope for _, slope in results]).all(axis=1)
        else:
            values = target.log_densities(draws)
            usable = np.isfinite(values)
        if usable.any():
            break
    check_possible(values)
    if not usable.any():
        raise InputError(
            "The likelihood is finite but its gradient is NaN, as when the simulator takes sqrt or a power of zero, or "
            "hides a NaN with jnp.where. Guard that expression, or use jc.Metropolis(), which needs no gradient."
        )
    order = np.flatnonzero(usable)[np.argsort(-values[usable])]
    return draws[np.resize(order, count)]
