"""Common priors as seen on the real line, in NumPy. JAX takes seconds to compile a sampler for the same."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxcal.priors.distributions import CorrelationBeta, Prior


class Family(NamedTuple):
    """Of the value that `priors.to_real` gives."""

    middle: Callable[[Any, Prior], tuple[Any, Any]]  # roughly its centre and sd, using NumPy or jax.numpy
    draw: Callable[[np.random.Generator, Prior, tuple[int, ...]], np.ndarray]


def _log_gamma(rng: np.random.Generator, shape: Any, size: tuple[int, ...]) -> np.ndarray:
    """Without underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


def _normal(base: Callable[[Prior], Any]) -> Family:
    return Family(
        lambda xp, p: (base(p).loc, base(p).scale), lambda rng, p, size: rng.normal(base(p).loc, base(p).scale, size)
    )


def _gamma(sign: int, arguments: Callable[[Prior], tuple[Any, Any]]) -> Family:
    def middle(xp: Any, prior: Prior) -> tuple[Any, Any]:
        shape, rate = arguments(prior)
        return sign * xp.log(shape / rate), xp.sqrt(1 / shape + 0.5 / shape**2)

    return Family(
        middle, lambda rng, p, size: sign * (_log_gamma(rng, arguments(p)[0], size) - np.log(arguments(p)[1]))
    )


def _beta(arguments: Callable[[Prior], tuple[Any, Any]]) -> Family:
    def middle(xp: Any, prior: Prior) -> tuple[Any, Any]:
        a, b = arguments(prior)
        return xp.log(a / b), xp.sqrt(1 / a + 1 / b + 0.3 / a**2 + 0.3 / b**2)

    return Family(
        middle, lambda rng, p, size: _log_gamma(rng, arguments(p)[0], size) - _log_gamma(rng, arguments(p)[1], size)
    )


_FAMILIES = {
    dist.Uniform: Family(lambda xp, p: (0.0, 1.6), lambda rng, p, size: rng.logistic(size=size)),
    dist.Normal: _normal(lambda p: p),
    dist.LogNormal: _normal(lambda p: p.base_dist),
    dist.HalfNormal: Family(
        lambda xp, p: (xp.log(0.67 * p.scale), 1.0), lambda rng, p, size: np.log(np.abs(rng.normal(0, p.scale, size)))
    ),
    dist.Exponential: _gamma(1, lambda p: (1.0, p.rate)),
    dist.Gamma: _gamma(1, lambda p: (p.concentration, p.rate)),
    dist.InverseGamma: _gamma(-1, lambda p: (p.base_dist.concentration, p.base_dist.rate)),
    dist.Beta: _beta(lambda p: (p.concentration1, p.concentration0)),
    CorrelationBeta: _beta(lambda p: (p.a, p.b)),
}


def family_of(prior: Prior) -> tuple[Family, Prior] | None:
    """Its family, and the prior that holds the arguments."""
    while type(prior) in (dist.ExpandedDistribution, dist.Independent):
        prior = prior.base_dist
    return (_FAMILIES[type(prior)], prior) if type(prior) in _FAMILIES else None
