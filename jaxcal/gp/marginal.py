"""The likelihood of the runs as a function of a GP's hyperparameters, with the trend integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.gp.process import Covariance, Process
from jaxcal.gp.surface import PredictiveMoments, with_theta
from jaxcal.gp.trend import Trend
from jaxcal.linalg.dense import LOG_2PI, add_diagonal, dense_forms, integrated_log_density
from jaxcal.linalg.kronecker import kronecker_forms
from jaxcal.priors.distributions import Prior
from jaxcal.runtime.arrays import Array, Params, backend
from jaxcal.runtime.precision import jitter
from jaxcal.target.likelihood import Execution, LogLikelihood, Simulated

PREFIX = "emulator_"


def scatter_log_density(design: Design, noise: Any) -> Float[jax.Array, ""]:
    """Of the replicates about their means, given the variance of one run."""
    counts, xp = design.counts, backend(design, noise)
    return -0.5 * xp.sum((counts - 1) * (LOG_2PI + xp.log(noise)) + design.scatter / noise + xp.log(counts))


class Marginal(LogLikelihood):
    process: Process
    trend: Trend
    design: Design

    @property
    def free(self) -> dict[str, Prior]:
        return self.process.hyper.free

    @property
    def execution(self) -> Execution:
        return Execution(
            24.0 * self.design.size * (sum(self.design.product) if self.design.product else self.design.size)
        )

    def settings(self, params: Params) -> tuple[Covariance, Float[jax.Array, ""]]:
        """The covariance, and the nugget's variance held above what rounding allows."""
        covariance = self.process.covariance(params)
        nugget = (
            self.process.hyper.variance(params, f"{PREFIX}nugget_") if self.design.known is None else self.design.known
        )
        return covariance, self.floored(nugget, covariance)

    def floored(self, noise: Any, covariance: Any) -> jax.Array:
        return jnp.maximum(noise, jitter(self.design.size) * covariance.variance)

    def forms(self, covariance: Covariance, noise: Array, extra: Array | None = None) -> tuple[jax.Array, jax.Array]:
        """log |K| and the forms of the rows [y, H', extra]. `noise` is one run's variance: one value, or one a site."""
        design, q = self.design, self.design.split
        rows = [(design.means - self.trend.offset)[None], self.trend.basis(design.points).T]
        stacked = jnp.concatenate(rows if extra is None else [*rows, extra])
        if design.product is None or noise.ndim:
            return dense_forms(add_diagonal(covariance(design.points, design.points), noise / design.counts), stacked)
        theta, x = design.points[:: design.product[1], q:], design.points[: design.product[1], :q]
        factors = covariance.over_theta(theta, theta), covariance.over_x(x, x)
        return kronecker_forms(*factors, noise / design.counts[0], stacked.reshape(-1, *design.product))

    def log_density(self, determinant: Array, forms: Array, noise: Array) -> Float[jax.Array, ""]:
        own = slice(1 + self.trend.terms)
        sites = integrated_log_density(determinant, forms[own, own], self.design.size)
        return sites + self.trend.log_volume + scatter_log_density(self.design, noise)

    def under(self, covariance: Covariance, noise: Array) -> Float[jax.Array, ""]:
        return self.log_density(*self.forms(covariance, noise), noise)

    def __call__(self, params: Params, simulated: Simulated | None = None) -> Float[jax.Array, ""]:
        return self.under(*self.settings(params))

    def profile(self, params: Params) -> Float[jax.Array, ""]:
        """The plain log-likelihood, with the trend at its best rather than integrated out."""
        covariance, nugget = self.settings(params)
        determinant, forms = self.forms(covariance, nugget)
        if self.trend.terms:
            forms = forms[:1, :1] - dense_forms(forms[1:, 1:], forms[:1, 1:])[1]
        return integrated_log_density(determinant, forms, self.design.size) + scatter_log_density(self.design, nugget)

    def joint(
        self, params: Params, x: Float[Array, "n q"], theta: Float[Array, " p"]
    ) -> tuple[jax.Array, PredictiveMoments]:
        """The runs' log-likelihood and the simulator at (x, theta) given the runs, from one factorisation."""
        covariance, nugget = self.settings(params)
        determinant, forms = self.forms(covariance, nugget, covariance.at_theta(x, theta, self.design.points))
        new, trend = slice(1 + self.trend.terms, None), slice(1, 1 + self.trend.terms)
        mean, cov = self.trend.offset + forms[new, 0], covariance.over_x(x, x) - forms[new, new]
        if self.trend.terms:
            gap = self.trend.basis(with_theta(x, theta)) - forms[new, trend]
            extra = dense_forms(forms[trend, trend], jnp.concatenate([forms[:1, trend], gap]))[1]
            mean, cov = mean + extra[1:, 0], cov + extra[1:, 1:]
        return self.log_density(determinant, forms, nugget), PredictiveMoments(
            mean, cov, jnp.broadcast_to(nugget, mean.shape)
        )
