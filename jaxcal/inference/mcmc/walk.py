"""Gradient-free Metropolis steps, shared by `Metropolis`, `Gibbs` and `SMC`.

A step is split into proposing and deciding, so that a simulator on the host can run in between.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.runtime.arrays import Array

DEGREES = 5  # of the Student t from which independent proposals come


def propose(
    noise: Float[Array, " dim+5"], position: Array, centre: Array, root: Array, inverse: Array, size: Any, leap: Any
) -> tuple[jax.Array, jax.Array]:
    """A random-walk step of this `size`, or a `leap`: an independent draw from a t fitted to the target.

    Leaps mix a nearly Gaussian posterior at once, and the walk copes where they fail. Also returns
    log q(position) - log q(proposal).
    """
    dimension = len(position)
    normal, radius = noise[:dimension], jnp.sqrt(jnp.mean(noise[dimension:] ** 2))
    proposal = jnp.where(leap, centre, position) + root @ normal * jnp.where(leap, 1 / radius, size)
    old, new = jnp.sum((inverse @ (position - centre)) ** 2), jnp.sum(normal**2) / radius**2
    return proposal, jnp.where(leap, (DEGREES + dimension) / 2 * jnp.log((DEGREES + new) / (DEGREES + old)), 0)


def decide(key: jax.Array, log_ratio: Any, old: Any, new: Any) -> tuple[Any, jax.Array]:
    """The state after BlackJAX's accept-reject step, and the probability of acceptance."""
    from blackjax.mcmc.proposal import static_binomial_sampling

    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    state, (_, probability, _) = static_binomial_sampling(key, log_ratio, old, new)
    return state, probability
