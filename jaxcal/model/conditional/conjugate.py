"""The conjugate draw of an inverse-gamma noise variance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcal.linalg.conditioning import condition, draw_latents, update
from jaxcal.priors.independent import Target
from jaxcal.simulators.base import Moments


def noise_is_conjugate(problem: Any) -> bool:
    """It is when that variance is all that stands between reality and the data."""
    prior = problem.nuisance.get("noise_variance")
    return type(prior) is dist.InverseGamma and not prior.shape() and problem.noise_alone_is_independent


def draw_noise_variance(
    target: Target, key: jax.Array, position: Float[jax.Array, " dim"], moments: Moments
) -> Float[jax.Array, " dim"]:
    """Draw reality at the field's inputs given everything else, then the variance given that, and forget reality."""
    problem, space, keys = target.model, target.space, jax.random.split(key)
    params = target.constrain(position)
    gaussian = problem.gaussian(params, problem.moments(params) if problem.coupling == "full" else moments)
    residual, seen = gaussian.residual(problem.field.table)
    if gaussian.latents:
        covs = jnp.concatenate([latent.matrices for latent in gaussian.latents])
        trend = (
            None if gaussian.trend is None else jnp.zeros((len(covs), *gaussian.trend.shape)).at[-1].set(gaussian.trend)
        )
        mean, change = update(condition(gaussian, problem.field.table), covs, trend, joint=True)
        residual -= seen * gaussian.spread_out(draw_latents(mean, covs, change, keys[0]))
    prior = problem.free["noise_variance"]
    shape, rate = prior.concentration + seen.sum() / 2, prior.rate + jnp.sum(residual**2) / 2
    index = space.indices(["noise_variance"])[0]
    drawn = (jnp.log(rate) - jax.random.loggamma(keys[1], shape) - space.centre[index]) / space.scale[index]
    return position.at[index].set(drawn)
