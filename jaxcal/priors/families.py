"""Common priors as seen on the real line, in NumPy. JAX takes seconds to compile a sampler for the same."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxcal.priors.distributions import CorrelationBeta, Prior
from jaxcal.runtime.arrays import Array

# These only scale positions, so they need not be exact.
_LOGISTIC_SD = 1.6  # of the normal that is as high at its centre as the standard logistic
_HALF_NORMAL_MEDIAN = 0.67  # in units of its scale
_LOG_HALF_NORMAL_SD = 1.0  # whatever its scale
# The variance of the logarithm of a Gamma(a) is trigamma(a), which is near 1/a + c/a^2. These are c.
_GAMMA_CORRECTION = 0.5  # the next term of the series
_BETA_CORRECTION = 0.3  # smaller, so that Beta(1, 1) gets a uniform prior's sd


class Middle(NamedTuple):
    """Roughly where a prior lies on the real line."""

    centre: Array | float
    sd: Array | float


class Family(abc.ABC):
    """The distribution of `to_real` of a prior's draws.

    A subclass reads the arguments from the prior that it is given. To cover another prior, add it to `_FAMILIES`.
    """

    @abc.abstractmethod
    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        """Computed with `xp`, which is NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        """Exact draws, of shape `size`."""


class _Logistic(Family):
    """The logit of a uniform."""

    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        return Middle(0.0, _LOGISTIC_SD)

    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        return rng.logistic(size=size)


class _Normal(Family):
    """A normal, or the logarithm of a log-normal."""

    def __init__(self, normal_of: Callable[[Prior], dist.Normal]) -> None:
        self.normal_of = normal_of

    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        normal = self.normal_of(prior)
        return Middle(normal.loc, normal.scale)

    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        normal = self.normal_of(prior)
        return rng.normal(normal.loc, normal.scale, size)


class _LogHalfNormal(Family):
    """The logarithm of a half-normal."""

    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        return Middle(xp.log(_HALF_NORMAL_MEDIAN * prior.scale), _LOG_HALF_NORMAL_SD)

    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        return np.log(np.abs(rng.normal(0, prior.scale, size)))


class _LogGamma(Family):
    """The logarithm of a Gamma, or with a `sign` of -1 of an inverse Gamma."""

    def __init__(self, shape_and_rate: Callable[[Prior], tuple[Array | float, Array]], sign: int = 1) -> None:
        self.shape_and_rate = shape_and_rate
        self.sign = sign

    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        shape, rate = self.shape_and_rate(prior)
        centre = self.sign * xp.log(shape / rate)
        variance = 1 / shape + _GAMMA_CORRECTION / shape**2
        return Middle(centre, xp.sqrt(variance))

    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        shape, rate = self.shape_and_rate(prior)
        return self.sign * (_log_gamma_draws(rng, shape, size) - np.log(rate))


class _LogitBeta(Family):
    """The logit of a Beta, which is the difference of two log-Gammas."""

    def __init__(self, shapes: Callable[[Prior], tuple[Array, Array]]) -> None:
        self.shapes = shapes

    def middle(self, xp: ModuleType, prior: Prior) -> Middle:
        a, b = self.shapes(prior)
        centre = xp.log(a / b)
        variance = 1 / a + 1 / b + _BETA_CORRECTION / a**2 + _BETA_CORRECTION / b**2
        return Middle(centre, xp.sqrt(variance))

    def draw(self, rng: np.random.Generator, prior: Prior, size: tuple[int, ...]) -> np.ndarray:
        a, b = self.shapes(prior)
        return _log_gamma_draws(rng, a, size) - _log_gamma_draws(rng, b, size)


def _log_gamma_draws(rng: np.random.Generator, shape: Array | float, size: tuple[int, ...]) -> np.ndarray:
    """Gamma(a) is Gamma(a + 1) U^(1/a), whose logarithm does not underflow for a small shape."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


_FAMILIES: dict[type, Family] = {
    dist.Uniform: _Logistic(),
    dist.Normal: _Normal(lambda prior: prior),
    dist.LogNormal: _Normal(lambda prior: prior.base_dist),
    dist.HalfNormal: _LogHalfNormal(),
    dist.Exponential: _LogGamma(lambda prior: (1.0, prior.rate)),
    dist.Gamma: _LogGamma(lambda prior: (prior.concentration, prior.rate)),
    dist.InverseGamma: _LogGamma(lambda prior: (prior.base_dist.concentration, prior.base_dist.rate), sign=-1),
    dist.Beta: _LogitBeta(lambda prior: (prior.concentration1, prior.concentration0)),
    CorrelationBeta: _LogitBeta(lambda prior: (prior.a, prior.b)),
}


class Member(NamedTuple):
    """A prior of a known family."""

    family: Family
    prior: Prior  # the one that holds the arguments, inside any that only reshape it


def family_of(prior: Prior) -> Member | None:
    """None for a prior that only JAX can draw from."""
    while type(prior) in (dist.ExpandedDistribution, dist.Independent):
        prior = prior.base_dist
    if type(prior) not in _FAMILIES:
        return None
    return Member(_FAMILIES[type(prior)], prior)
