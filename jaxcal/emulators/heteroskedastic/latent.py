"""The likelihood of runs whose log noise is a second GP's smoothing of a latent value at each site."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcal.emulators.heteroskedastic.surface import Noisy
from jaxcal.gp.kriging import Kriging
from jaxcal.gp.marginal import Marginal
from jaxcal.gp.names import PREFIX
from jaxcal.gp.process import Covariance
from jaxcal.gp.solvers.dense import DenseSolver
from jaxcal.gp.trend import Trend
from jaxcal.linalg.dense import add_diagonal, dense_solve
from jaxcal.priors.distributions import Prior
from jaxcal.priors.settings import log_normal
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.modules import replaced
from jaxcal.target.likelihood import Execution, LogLikelihood, Simulated

LATENTS = f"{PREFIX}latents"
NOISE_SD = f"{PREFIX}log_noise_sd"  # of the second GP
NOISE_STRETCH = f"{PREFIX}log_noise_stretch"  # its lengthscales, as a multiple of the first's

# One run informs a log variance as would an observation of it with this variance. A stored emulator is rebuilt with
# it, so it is part of the file format.
_LATENT_NOISE = 2.0

# Both priors are log-normal about 1.
_NOISE_SD_LOG_SD = 1.0  # from noise that is nearly constant to noise that spans orders of magnitude
_STRETCH_LOG_SD = 0.7  # within a factor of four, with 95% probability


class _Smoothed(NamedTuple):
    """The model at given hyperparameters and latents."""

    covariance: Covariance  # of the mean
    smoother: Covariance  # of the log noise
    log_level: Float[jax.Array, ""]  # the mean log noise
    noise: Float[Array, " m"]  # the variance of one run at each site
    log_prior: Float[jax.Array, ""]  # of the log noise


class LatentNoise(LogLikelihood):
    """The joint likelihood of Binois, Gramacy and Ludkovski (2018).

    Their objective grows without bound as the second GP shrinks. Here its prior term is the Laplace approximation to
    integrating the log noise out, which has a proper maximum and can be compared with the constant-noise fit.
    """

    marginal: Marginal

    @property
    def latent_prior(self) -> Prior:
        """Only a scale for the optimiser: `__call__` cancels it."""
        counts = self.marginal.design.counts
        return dist.Normal(0 * counts, (_LATENT_NOISE / counts) ** 0.5, validate_args=False)

    @property
    def free(self) -> dict[str, Prior]:
        return self.marginal.free | {
            NOISE_SD: log_normal(1.0, _NOISE_SD_LOG_SD),
            NOISE_STRETCH: log_normal(1.0, _STRETCH_LOG_SD),
            LATENTS: self.latent_prior,
        }

    @property
    def execution(self) -> Execution:
        return Execution(2 * DenseSolver.working_bytes(self.marginal.design))

    def __call__(self, params: Params, simulated: Simulated | None = None) -> Float[jax.Array, ""]:
        smoothed = self.smoothed(params)
        cancelled = jnp.sum(self.latent_prior.log_prob(params[LATENTS]))
        return self.marginal.under(smoothed.covariance, smoothed.noise) + smoothed.log_prior - cancelled

    def smoothed(self, params: Params) -> _Smoothed:
        design = self.marginal.design
        latents = params[LATENTS]
        covariance, level = self.marginal.settings(params)
        smoother = replaced(covariance.lengthened(params[NOISE_STRETCH]), variance=params[NOISE_SD] ** 2)
        latent_variance = _LATENT_NOISE / design.counts
        matrix = add_diagonal(smoother(design.points, design.points), latent_variance)
        log_determinant, weights = dense_solve(matrix, latents)
        log_ratio = latents - latent_variance * weights  # of each site's noise to the level
        noise = self.marginal.floored(level * jnp.exp(log_ratio), covariance)
        log_prior = -0.5 * (weights @ log_ratio + log_determinant - jnp.sum(jnp.log(latent_variance)))
        return _Smoothed(covariance, smoother, jnp.log(level), noise, log_prior)

    def surface(self, params: Params) -> Noisy:
        """From the host."""
        no_trend = Trend("zero", np.asarray(self.marginal.design.points))
        noisy = _surface(self, no_trend, params)
        return Noisy(noisy.mean.checked(), noisy.log_noise.checked())


@host_jit
def _surface(likelihood: LatentNoise, no_trend: Trend, params: Params) -> Noisy:
    marginal = likelihood.marginal
    smoothed = likelihood.smoothed(params)
    latents = replaced(marginal.design, means=smoothed.log_level + params[LATENTS])
    level = replaced(no_trend, offset=smoothed.log_level)
    log_noise = Kriging(smoothed.smoother, jnp.asarray(_LATENT_NOISE), level, latents)
    return Noisy(Kriging(smoothed.covariance, smoothed.noise, marginal.trend, marginal.design), log_noise)
