"""Emulators of stochastic simulators whose noise varies. Their cost is cubic in the distinct sites only."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.special import digamma, polygamma

from jaxcal.emulators.exact import GP, GPSettings, checked_peak, factored, prefixed, require_exact_size, unprefixed
from jaxcal.gp.design import Design
from jaxcal.gp.kernels.base import Kernel
from jaxcal.gp.kriging import Kriging
from jaxcal.gp.marginal import PREFIX, Marginal
from jaxcal.gp.process import Covariance
from jaxcal.gp.surface import Fitted, PredictiveMoments, Surface
from jaxcal.gp.trend import Trend
from jaxcal.linalg.dense import add_diagonal, dense_solve
from jaxcal.optimizers.lbfgs import lbfgs
from jaxcal.priors.distributions import Prior
from jaxcal.priors.settings import log_normal
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel.threads import thread_map
from jaxcal.storage.schema import stored
from jaxcal.target.likelihood import Execution, LogLikelihood, Simulated
from jaxcal.target.target import Target, density_and_gradient

_START_SITES = 250
_LEAST_GAIN = 3.0  # in log marginal likelihood, for varying noise to be worth having
_LATENT_NOISE = 2.0  # one run informs a log variance as would an observation of it with this variance


class Noisy(Surface):
    mean: Kriging
    log_noise: Kriging

    @property
    def footprint(self) -> float:
        return 1.5 * self.mean.footprint

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        return self.mean.pointwise(points)._replace(noise=jnp.exp(self.log_noise.pointwise(points).mean))

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> PredictiveMoments:
        return self.mean.at_theta(x, theta, joint)._replace(
            noise=jnp.exp(self.log_noise.at_theta(x, theta, False).mean)
        )

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        return self.mean.cross(a, b, theta)

    def leave_one_out(self, design: Design, sites: np.ndarray) -> PredictiveMoments:
        return self.mean.leave_one_out(design, sites)

    def log_likelihood(self, design: Design) -> float:
        return self.mean.log_likelihood(design)


class Joint(LogLikelihood):
    """Binois, Gramacy and Ludkovski (2018): the log noise is a second GP's smoothing of a latent value at each site.

    Their objective grows without bound as that GP shrinks. Here its prior term is the Laplace approximation to
    integrating the log noise out, which has a proper maximum and can be compared with the constant-noise fit.
    """

    marginal: Marginal

    @property
    def latent_prior(self) -> Prior:
        """Only a scale for the optimiser: `score` cancels it."""
        counts = self.marginal.design.counts
        return dist.Normal(0 * counts, (_LATENT_NOISE / counts) ** 0.5, validate_args=False)

    @property
    def free(self) -> dict[str, Prior]:
        own = {
            "log_noise_sd": log_normal(1.0, 1.0),
            "log_noise_stretch": log_normal(1.0, 0.7),
            "latents": self.latent_prior,
        }
        return self.marginal.free | prefixed(own)

    @property
    def execution(self) -> Execution:
        return Execution(48.0 * self.marginal.design.size**2)

    def parts(self, params: Params) -> tuple[Covariance, Covariance, Any, Any, Any]:
        """The two covariances, the mean log noise, each site's noise, and the prior term."""
        design, latents = self.marginal.design, params[f"{PREFIX}latents"]
        covariance, level = self.marginal.settings(params)
        smoother = dataclasses.replace(
            covariance.lengthened(params[f"{PREFIX}log_noise_stretch"]), variance=params[f"{PREFIX}log_noise_sd"] ** 2
        )
        slack = _LATENT_NOISE / design.counts
        determinant, weights = dense_solve(add_diagonal(smoother(design.points, design.points), slack), latents)
        smoothed = latents - slack * weights
        noise = self.marginal.floored(level * jnp.exp(smoothed), covariance)
        return (
            covariance,
            smoother,
            jnp.log(level),
            noise,
            -0.5 * (weights @ smoothed + determinant - jnp.sum(jnp.log(slack))),
        )

    def __call__(self, params: Params, simulated: Simulated | None = None) -> Float[jax.Array, ""]:
        covariance, _, _, noise, penalty = self.parts(params)
        cancelled = jnp.sum(self.latent_prior.log_prob(params[f"{PREFIX}latents"]))
        return self.marginal.under(covariance, noise) + penalty - cancelled


@host_jit
def _joint_surface(joint: Joint, flat: Trend, params: Params) -> Noisy:
    covariance, smoother, level, noise, _ = joint.parts(params)
    design = joint.marginal.design
    latents = dataclasses.replace(design, means=level + params[f"{PREFIX}latents"])
    log_noise = Kriging(smoother, jnp.asarray(_LATENT_NOISE), eqx.tree_at(lambda t: t.offset, flat, level), latents)
    return Noisy(Kriging(covariance, noise, joint.marginal.trend, design), log_noise)


class NoisySettings(GPSettings):
    noisy: ClassVar[bool] = True

    def __init__(
        self,
        kernel: Kernel | None = None,
        sd: Any = None,
        mean: Any = "constant",
        *,
        variance: Any = None,
        starts: int = 2,
    ) -> None:
        self.configure(kernel, sd, None, mean, variance, starts)

    def check(self, design: Design) -> None:
        super().check(design)
        require_exact_size(type(self).__name__, design)


@stored("HetGP", "kernel", "sd", "mean", "variance", "starts")
class HetGP(NoisySettings):
    """A GP whose log noise variance is a second GP, fitted jointly; replicates help but are not needed.

    If constant noise fits as well, that is used instead, and `emulate` says so. Its arguments are those of `GP`.
    """

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        target = jax.device_put(Target.of(Joint(self.marginal(design))))
        space, names = target.priors, list(target.likelihood.free)

        def objective(position: np.ndarray) -> Any:
            return density_and_gradient(position, target)

        # A start only, unless the noise turns out to be constant. Another thread compiles the objective meanwhile.
        jobs = [lambda: self.maximise(design, rng, most=_START_SITES), lambda: objective(np.zeros(space.dimension))]
        constant = thread_map(lambda job: job(), jobs)[0]
        # Scatter gives a rough first noise. A lone run has none, and starts at the constant's.
        level = constant["nugget_sd"] ** 2
        latents = np.log((design.scatter + level) / design.counts / level)
        start = space.positions(
            prefixed(constant | {"log_noise_sd": 1.0, "log_noise_stretch": 1.0, "latents": latents})
        )
        # Every site informs a hyperparameter, and only one a latent.
        scale = np.full(space.dimension, design.size**-0.5)
        scale[space.indices(names[-1:])] = 1
        peak = lbfgs(objective, np.clip(start, -10, 10), steps=400, tolerance=2e-4 * design.size, scale=scale)
        params = space.params(checked_peak(peak))
        # The constant fit saw a subset, so constant noise is also tried with this fit's hyperparameters.
        pooled = np.sqrt(design.scatter.sum() / max(np.sum(design.counts - 1), 1)) or constant["nugget_sd"]
        level_noise = prefixed({"log_noise_sd": 1e-6, "log_noise_stretch": 1.0, "latents": 0 * latents})
        flats = [
            space.positions(p | level_noise) for p in (prefixed(constant), params | prefixed({"nugget_sd": pooled}))
        ]
        own = space.indices(names[-3:-1])  # their priors are no part of the comparison
        gain = min(
            peak.value - float(objective(z)[0]) + np.sum(peak.position[own] ** 2 - z[own] ** 2) / 2 for z in flats
        )
        if gain < _LEAST_GAIN:
            return constant if design.size <= _START_SITES else self.maximise(design, rng)
        return constant | unprefixed(params)

    def surface(self, design: Design, fitted: Fitted) -> Surface:
        if "latents" not in fitted:
            return self.stationary(design, fitted)
        noisy = _joint_surface(Joint(self.marginal(design)), Trend("zero", design.points), prefixed(fitted))
        return Noisy(factored(noisy.mean), factored(noisy.log_noise))

    def remark(self, fitted: Fitted) -> str | None:
        return (
            None
            if "latents" in fitted
            else "Constant noise fits these runs as well as varying noise, so HetGP uses it."
        )

    def describe(self, fitted: Fitted) -> str:
        return "HetGP" if "latents" in fitted or not fitted else "HetGP that fell back to constant noise"


@stored("StochasticKriging", "kernel", "sd", "mean", "variance", "starts")
class StochasticKriging(NoisySettings):
    """Ankenman, Nelson and Staum (2010): each site's noise is the variance of its replicates, of which ten or more is
    best.

    A second GP on the logarithms of those variances predicts the noise elsewhere. Its arguments are those of `GP`.
    """

    def check(self, design: Design) -> None:
        super().check(design)
        if design.counts.min() < 2 or not design.scatter.any():
            raise InputError(
                "StochasticKriging needs two or more differing runs at every input. Use jc.HetGP(), which does not."
            )

    def _designs(self, design: Design) -> tuple[Design, Design]:
        """The means and the unbiased log variances, each with its known error."""
        spare = design.counts - 1
        # Counts can agree by chance; that is no proof of zero variance.
        variances = np.maximum(design.scatter / spare, 0.5 * np.min((design.scatter / spare)[design.scatter > 0]))
        logs = np.log(variances) - digamma(spare / 2) + np.log(spare / 2)
        single = dataclasses.replace(design, means=logs, counts=np.ones(design.size), scatter=0 * logs)
        return dataclasses.replace(design, known=variances), dataclasses.replace(single, known=polygamma(1, spare / 2))

    def _models(self) -> tuple[GP, GP]:
        mean = GP(self.kernel, self.sd, 0.0, self.mean, variance=self.variance, starts=self.starts)
        return mean, GP(self.kernel.with_defaults(), log_normal(1.0, 1.0), 0.0, starts=self.starts)

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        mean, logs = (model.maximise(part, rng) for model, part in zip(self._models(), self._designs(design)))
        return mean | {f"log_noise_{name}": value for name, value in logs.items()}

    def surface(self, design: Design, fitted: Fitted) -> Surface:
        fits = (
            fitted,
            {name.removeprefix("log_noise_"): v for name, v in fitted.items() if name.startswith("log_noise_")},
        )
        return Noisy(
            *(model.surface(part, fit) for model, part, fit in zip(self._models(), self._designs(design), fits))
        )
