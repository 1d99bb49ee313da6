"""Gradient-free Metropolis steps, shared by `Metropolis`, `Gibbs` and `SMC`.

A step is split into proposing and deciding, so that a simulator on the host can run in between.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcal.runtime.arrays import Array, Scalar

T = TypeVar("T")

DEGREES = 5  # of the Student t from which independent proposals come: its tails should be heavier than the target's


def propose(
    noise: Float[Array, " draws"],
    position: Float[Array, " dim"],
    centre: Float[Array, " dim"],
    cholesky: Float[Array, "dim dim"],
    inverse_cholesky: Float[Array, "dim dim"],
    size: Scalar,
    leap: Bool[Array, ""] | bool,
) -> tuple[Float[jax.Array, " dim"], Float[jax.Array, ""]]:
    """A random-walk step, or a leap: an independent draw from a Student t that is fitted to the target.

    Leaps mix a nearly Gaussian posterior at once, and the walk copes where they fail.

    Args:
        noise: Standard normal draws: one for each dimension, and then `DEGREES` more.
        position: Where the chain is.
        centre: Of the t.
        cholesky: The shape of both kinds of proposal.
        inverse_cholesky: Its inverse.
        size: Of a random-walk step.
        leap: Whether to leap.

    Returns:
        The proposal, and log q(position) - log q(proposal).
    """
    dimension = len(position)
    normal = noise[:dimension]
    radius = jnp.sqrt(jnp.mean(noise[dimension:] ** 2))  # a normal over this is a t
    proposal = jnp.where(leap, centre, position) + cholesky @ normal * jnp.where(leap, 1 / radius, size)

    old_distance = jnp.sum((inverse_cholesky @ (position - centre)) ** 2)
    new_distance = jnp.sum(normal**2) / radius**2
    log_ratio = (DEGREES + dimension) / 2 * jnp.log((DEGREES + new_distance) / (DEGREES + old_distance))
    return proposal, jnp.where(leap, log_ratio, 0)


def decide(key: jax.Array, log_ratio: Float[Array, ""], old: T, new: T) -> tuple[T, Float[jax.Array, ""]]:
    """The state after BlackJAX's accept-reject step, and the probability of acceptance."""
    from blackjax.mcmc.proposal import static_binomial_sampling

    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    state, (_, probability, _) = static_binomial_sampling(key, log_ratio, old, new)
    return state, probability
