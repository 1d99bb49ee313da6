"""The statement of a calibration problem, and its log-density."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.emulators.basis.model import BasisEmulator
from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.exact import GP, MOST_RUNS, krige, prefixed
from jaxcal.gp.design import Layout
from jaxcal.gp.marginal import Marginal
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.discrepancy.settings import BoundDiscrepancy, Discrepancy
from jaxcal.model.likelihoods.custom import Observation
from jaxcal.model.likelihoods.noise import BoundNoise, Noise
from jaxcal.model.likelihoods.residual_svd import ResidualSVD
from jaxcal.priors import distributions as prior_tools
from jaxcal.priors.distributions import Prior, is_prior
from jaxcal.priors.independent import Target, nan_as_impossible
from jaxcal.priors.settings import NamedSettings, read_priors, spread_setting
from jaxcal.runtime.arrays import Params, floats, spread
from jaxcal.runtime.checks import check_choice, check_type
from jaxcal.runtime.errors import InputError, listing, suggestion
from jaxcal.runtime.methods import plain_method
from jaxcal.runtime.parallel.chunks import UNBATCHED_BYTES
from jaxcal.runtime.precision import require
from jaxcal.simulators.base import Moments, Simulator
from jaxcal.simulators.function import JaxFunction


class Problem(eqx.Module):
    """field = simulator(x, theta) + discrepancy(x) + noise, with priors on theta. One Problem serves every method.

    `simulator` is a JAX function f(x, theta) or an emulator. `priors` maps each parameter's name to a NumPyro
    distribution, or to a number that fixes it. `coupling` says what becomes of an emulator's hyperparameters:
    "modular" keeps them at their fit, "full" samples them from the joint likelihood of field and runs, and "cut" from
    the runs alone. `noise` is a `Noise`, or a function from (prediction, params) to a NumPyro distribution of y,
    or "none".

    For an emulator of a stochastic simulator, `reality` is its "mean" or one "draw" of it. `inflate`, a number or a
    prior, takes reality as a draw with that many times the variance, in place of a discrepancy.
    """

    simulator: Simulator
    field: Field
    discrepancy: Any
    noise: Any
    theta: NamedSettings
    bias: BoundDiscrepancy | None
    error: BoundNoise | None
    observation: Observation | None  # in place of Gaussian error
    marginal: Marginal | None  # the runs' likelihood, unless the emulator stays at its fit
    inflation: NamedSettings
    noiseless: bool = eqx.field(static=True)
    coupling: str = eqx.field(static=True)
    reality: str = eqx.field(static=True)
    dtype: str = eqx.field(static=True)

    def __init__(
        self,
        simulator: Any,
        field: Field,
        priors: Mapping[str, Any],
        *,
        discrepancy: Any = None,
        noise: Any = None,
        coupling: str = "modular",
        reality: str = "mean",
        inflate: Any = None,
        dtype: str = "float64",
    ) -> None:
        self.dtype, self.coupling = require(dtype), check_choice("coupling", coupling, ("modular", "full", "cut"))
        check_type("field", field, Field, "a jc.Field")
        self.field, self.theta = field, read_priors(priors)
        self.simulator = as_simulator(simulator).bind(field, self.theta.all)
        self.marginal = None if coupling == "modular" else _runs_likelihood(self.simulator, coupling)
        self.discrepancy, self.bias = discrepancy, _bind_discrepancy(discrepancy, field, self.simulator)
        self.reality = check_choice("reality", reality, ("mean", "draw"))
        self.inflation = NamedSettings({} if inflate is None else {"inflation": spread_setting("inflate", inflate)})
        emulated = isinstance(self.simulator, Emulator)
        if not emulated and (inflate is not None or (reality == "draw" and not self.simulator.stochastic)):
            raise InputError(
                'reality="draw" and inflate need the variance of one run. Emulate the simulator with jc.HetGP().'
            )
        self.noise, self.noiseless = noise if isinstance(noise, Noise) else None, isinstance(noise, str)
        if callable(noise) and not isinstance(noise, type) and not is_prior(noise):
            if self.kind != "M1":
                raise InputError("A noise function needs no emulator and no discrepancy. With those, use jc.Noise.")
            self.error, self.observation = None, Observation(noise, field, self.priors)
        else:
            self.error, self.observation = _bind_noise(noise, discrepancy, field, self.simulator), None
        if (self.bias or (emulated and self.simulator.smooth)) and field.sites > MOST_RUNS:
            raise InputError(
                f"The field has {field.sites:,} distinct x, and an exact GP over them takes at most {MOST_RUNS:,}. "
                "Average nearby rows, or use jc.LocalGP() or a function, without a discrepancy."
            )
        for name in self.theta.all.keys() & (self.nuisance | (self.marginal.free if self.marginal else {})).keys():
            owner = {"n": "Noise", "d": "Discrepancy", "e": "GP", "i": "Problem(inflate=)"}[name[0]]
            raise InputError(f'"{name}" is the name of a hyperparameter. Rename it, or give that prior to jc.{owner}.')

    @property
    def priors(self) -> dict[str, Any]:
        return self.theta.all

    @property
    def free(self) -> dict[str, Prior]:
        """The prior of everything that is not fixed, hyperparameters too: the keys that `params` must have."""
        emulator = self.marginal.free if self.marginal and self.coupling == "full" else {}
        return self.theta.free | self.nuisance | emulator

    @plain_method
    def log_likelihood(self, params: Params) -> Float[jax.Array, ""]:
        """Normalised, in the user's units: of field and runs under "full" coupling, else of the field given the runs.

        It is minus infinity where the simulator gives NaN.
        """
        return _log_likelihood(self, self.checked(params))

    @plain_method
    def log_prior(self, params: Params) -> Float[jax.Array, ""]:
        return _log_prior(self.free, self.checked(params))

    @plain_method
    def log_posterior(self, params: Params) -> Float[jax.Array, ""]:
        """Log-likelihood plus log prior."""
        return self.log_likelihood(params) + self.log_prior(params)

    def unconstrained(self) -> Target:
        """The posterior as a log-density of one real vector, with the maps to and from parameters."""
        require(self.dtype)
        return Target.of(self)

    @plain_method
    def numpyro_model(self) -> None:
        """A NumPyro model with a sample site for each free parameter."""
        params = {name: numpyro.sample(name, prior) for name, prior in self.free.items()}
        numpyro.factor("log_likelihood", self.log_likelihood(params))

    def __repr__(self) -> str:
        parts = [self.simulator.describe(), repr(self.field), f"free: {listing(self.free)}"]
        return f"Problem({self.kind}, {self.coupling}; {'; '.join(parts)})"

    # What follows is what the methods build on.

    @property
    def kind(self) -> str:
        return f"M{1 + isinstance(self.simulator, Emulator) + 2 * (self.discrepancy is not None)}"

    @property
    def nuisance(self) -> dict[str, Prior]:
        """The free parameters that do not change the simulator's moments."""
        return (self.error.free if self.error else {}) | (self.bias.free if self.bias else {}) | self.inflation.free

    @property
    def adds_run_variance(self) -> bool:
        return self.reality == "draw" or bool(self.inflation.names)

    def run_variance(self, params: Params, moments: Moments) -> Any:
        """What the simulator's own randomness adds to reality."""
        return (
            self.inflation.resolve(params).get("inflation", 1.0) * moments.run_variance
            if self.adds_run_variance
            else 0.0
        )

    @property
    def smooth(self) -> bool:
        return self.simulator.smooth and not isinstance(self.discrepancy, ResidualSVD)

    @property
    def noise_alone_is_independent(self) -> bool:
        return not (
            isinstance(self.simulator, BasisEmulator) or self.adds_run_variance or (self.error and self.error.varying)
        )

    @property
    def guesses(self) -> Params:
        """Values that are a better start than a draw from the prior."""
        fitted = prefixed(self.simulator.fitted) if isinstance(self.simulator, Emulator) and self.marginal else {}
        return {name: value for name, value in fitted.items() if name in self.free}

    @property
    def evaluation_bytes(self) -> float:
        """Roughly the working memory of one evaluation."""
        field, refits = self.field, self.marginal is not None and self.coupling == "full"
        latents = self.bias.terms if self.bias else int(isinstance(self.simulator, Emulator))
        numbers = (4 + 3 * latents) * field.y.size + 3 * (latents * field.sites) ** 2 + self.simulator.footprint(field)
        numbers += self.marginal.evaluation_bytes / 8 if self.marginal and refits else 0
        least = UNBATCHED_BYTES if self.simulator.factors_matrices else 0
        return max(8.0 * (numbers + 64 + 3 * (np.size(self.error.cov) if self.error else 0)), least)

    def simulator_at(self, params: Params) -> Simulator:
        """With the emulator's hyperparameters taken from `params`, if they are there."""
        if self.marginal is None or not self.marginal.free.keys() & params.keys():
            return self.simulator
        return dataclasses.replace(self.simulator, surface=krige(self.marginal, params))  # type: ignore[call-arg]

    def moments(self, params: Params, joint: bool = True) -> Moments:
        return self.simulator_at(params).moments(self.field, self.theta.resolve(params), joint)

    def slopes(self, params: Params) -> Float[jax.Array, "nodes p"] | None:
        """The simulator's Jacobian in theta, if the discrepancy is to be orthogonal to it."""
        if self.bias is None or (nodes := self.bias.nodes) is None:
            return None
        theta = self.theta.resolve(params)
        moving = {name: jnp.asarray(theta[name]) for name in self.theta.free or theta}
        parts = jax.jacfwd(lambda part: self.simulator.moments(nodes, theta | part, joint=False).mean[:, 0])(moving)
        return jnp.concatenate([part.reshape(nodes.rows, -1) for part in parts.values()], axis=1)

    def gaussian(self, params: Params, moments: Moments, joint: bool = True) -> Gaussian:
        """The distribution of the field data, given the simulator's moments."""
        assert self.error is not None
        variance = moments.variance + self.run_variance(params, moments) + self.error.variance(params, self.field)
        result = Gaussian(moments.mean, variance, moments.latents, self.field.site, self.error.cov)
        if isinstance(self.discrepancy, ResidualSVD):
            return self.discrepancy.gaussian(result, self.field, self.noise is None)
        if self.bias is None:
            return result
        return result.plus(
            latents=(self.bias.latent(params, self.field, self.slopes(params), joint),),
            mean=moments.mean + self.bias.trend.offset,
            trend=self.bias.trend_basis(self.field),
        )

    def score(self, params: Params, moments: Moments | None = None) -> Float[jax.Array, ""]:
        """The log-likelihood, unchecked, and NaN where the simulator is."""
        total: Any = 0.0 if self.bias is None else self.bias.trend.log_volume
        if self.marginal is not None and self.coupling == "full":
            emulator: Any = self.simulator
            x, theta = self.field.site_matrix(emulator.runs.x_names), emulator.theta_matrix(self.theta.resolve(params))
            of_runs, belief = self.marginal.joint(params, x, theta)
            total, moments = total + of_runs, emulator.assemble(self.field, belief)
        moments = self.moments(params) if moments is None else moments
        if self.observation is not None:
            return jnp.sum(self.observation.by_row(moments.mean, self.theta.resolve(params), self.field.y))
        return total + self.gaussian(params, moments).log_prob(self.field.table)

    def checked(self, params: Any) -> Params:
        require(self.dtype)
        free = self.free
        check_type("params", params, Mapping, f"a dict with {listing(free)}")
        if self.marginal and self.marginal.free.keys() & params.keys():  # under "cut" they are optional
            free = free | self.marginal.free
        for name in params.keys() - free.keys():
            fault = "is fixed" if name in self.priors else "is not a parameter"
            raise InputError(f'params has "{name}", which {fault}.{suggestion(name, free)} It takes: {listing(free)}.')
        if missing := [name for name in free if name not in params]:
            raise InputError(f"params lacks {listing(missing)}. It takes a value for each of: {listing(free)}.")
        values = {name: floats(name, value) for name, value in params.items()}
        for name, prior in free.items():
            if values[name].shape != prior.shape():
                raise InputError(
                    f'"{name}" must have shape {prior.shape()}; got {values[name].shape}. For many, '
                    "use jax.vmap or jc.grid."
                )
        return values


_log_likelihood = jax.jit(lambda problem, params: nan_as_impossible(problem.score(params)))


@jax.jit
def _log_prior(free: dict[str, Prior], params: Params) -> jax.Array:
    return sum((prior_tools.log_density(prior, params[name]) for name, prior in free.items()), jnp.zeros(()))


def as_simulator(simulator: Any) -> Simulator:
    if isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise InputError(
            f"simulator must be a function f(x, theta) or an emulator; got {type(simulator).__name__}. "
            "To calibrate from runs, pass jc.emulate(runs, key=0)."
        )
    return JaxFunction(simulator)


def _bind_noise(noise: Any, discrepancy: Any, field: Field, simulator: Simulator) -> BoundNoise:
    if isinstance(noise, str):
        check_choice("noise, if not a jc.Noise or a function,", noise, ("none",))
    check_type("noise", noise, (Noise, str, type(None)), "such as jc.Noise(sd=0.1), or a function")
    if not isinstance(noise, Noise):
        # ResidualSVD estimates the noise itself, and a stochastic simulator brings its own.
        supplied = isinstance(discrepancy, ResidualSVD) or simulator.stochastic or noise == "none"
        noise = Noise(sd=1e-10 * spread(field.y)) if supplied else Noise()
    return BoundNoise(noise, field, simulator)


def _bind_discrepancy(discrepancy: Any, field: Field, simulator: Simulator) -> BoundDiscrepancy | None:
    if discrepancy is not None and simulator.stochastic:
        raise InputError(
            "A stochastic simulator takes no discrepancy. Use jc.ABC(model_error=), or emulate it with jc.HetGP()."
        )
    if isinstance(discrepancy, ResidualSVD):
        discrepancy.check(field)
    elif discrepancy is not None:
        check_type("discrepancy", discrepancy, Discrepancy, "jc.Discrepancy() or None")
        return BoundDiscrepancy(discrepancy, field, simulator)
    return None


def _runs_likelihood(simulator: Simulator, coupling: str) -> Marginal:
    if not isinstance(simulator, Emulator) or type(simulator.model) is not GP:
        raise InputError(
            f'coupling="{coupling}" samples the hyperparameters of an exact scalar jc.GP emulator, '
            "and the simulator is "
            f'{simulator.describe()}. Use coupling="modular".'
        )
    runs = simulator.runs
    return simulator.model.marginal(Layout.of(runs).design(runs.table[:, 0]), sampled=True)
