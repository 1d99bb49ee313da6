"""The seam for a new emulator: a `ScalarModel` estimates hyperparameters, and from them builds a `Surface`."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.gp.trend import Trend
from jaxcal.runtime.arrays import Array
from jaxcal.runtime.parallel.chunks import map_chunks

Fitted = dict[str, np.ndarray]  # all that is stored of a fit; names and meanings are part of the file format


class PredictiveMoments(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, " n"] | Float[Array, "n n"]  # of the mean surface
    noise: Float[Array, " n"]  # the variance of one run about it


class CoefficientMoments(NamedTuple):
    """A trend's coefficients, given the runs."""

    mean: Float[Array, " p"]
    cov: Float[Array, "p p"]
    cross: Float[Array, "p n"]  # their covariance with the surface at some points


def with_theta(x: Float[Array, "n q"], theta: Float[Array, " p"]) -> Float[jax.Array, "n q+p"]:
    return jnp.concatenate([x, jnp.broadcast_to(theta, (len(x), len(theta)))], axis=1)


class Surface(eqx.Module):
    """One scalar output as a function of the inputs, with its uncertainty."""

    @property
    def differentiable(self) -> bool:
        return True

    @property
    def on_host(self) -> bool:
        """Whether `predict` is much faster than the same under `jit`."""
        return False

    @property
    def footprint(self) -> float:
        """Roughly how many numbers one point needs."""
        raise NotImplementedError

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        raise NotImplementedError

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> PredictiveMoments:
        return self.pointwise(with_theta(x, theta))

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        """Needed only where `at_theta` gives a full covariance."""
        raise NotImplementedError

    def predict(self, points: Float[np.ndarray, "n D"]) -> PredictiveMoments:
        """`pointwise` from the host, in bounded memory."""
        return map_chunks(_one_point, self, points, 8 * self.footprint)

    @property
    def global_trend(self) -> Trend | None:
        """Its trend, if one set of coefficients serves everywhere."""
        return None

    def coefficient_moments(self, x: Float[Array, "n q"], theta: Float[Array, " p"]) -> CoefficientMoments:
        """Needed only where there is a `global_trend`."""
        raise NotImplementedError

    def log_likelihood(self, design: Design) -> float | None:
        """Of all runs, with the trend at its estimate; None unless it is one Gaussian."""
        return None

    def leave_one_out(self, design: Design, sites: np.ndarray) -> PredictiveMoments:
        """At these sites of the design that it was built on, each without its own runs."""
        raise NotImplementedError


def _one_point(surface: Surface, point: Float[Array, " D"]) -> PredictiveMoments:
    return jax.tree.map(lambda leaf: leaf[0], surface.pointwise(point[None]))


class Model(eqx.Module):
    """A choice of emulator. It holds settings only; `emulate` fits it."""

    noisy: ClassVar[bool] = False  # whether it is for stochastic simulators

    @property
    def has_runs_likelihood(self) -> bool:
        """Whether it gives `sampling_defaults` and `runs_likelihood`."""
        return False

    def remark(self, fitted: Fitted) -> str | None:
        """Anything about the fit that the user did not ask for."""
        return None


class ScalarModel(Model):
    def check(self, design: Design) -> None:
        """Raise `InputError` if it cannot be fitted to this design."""

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        raise NotImplementedError

    def surface(self, design: Design, fitted: Fitted) -> Surface:
        raise NotImplementedError

    def describe(self, fitted: Fitted) -> str:
        return type(self).__name__

    def report(self, fitted: Fitted) -> dict[str, Any]:
        """The hyperparameters that a user would want to see."""
        return {name: float(value) for name, value in fitted.items() if np.ndim(value) == 0}
