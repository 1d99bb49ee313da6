"""The exact Gaussian process."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxcal.emulators.base import EmulatorModel
from jaxcal.emulators.exact_runs import ExactRuns
from jaxcal.gp.design import Design
from jaxcal.gp.kernels.base import Kernel
from jaxcal.gp.kernels.lengthscales import Columns, log_normal_lengthscales
from jaxcal.gp.kernels.stationary import Matern52
from jaxcal.gp.kriging import Kriging
from jaxcal.gp.marginal import PREFIX, Marginal
from jaxcal.gp.process import Process
from jaxcal.gp.surface import Fitted, Surface
from jaxcal.gp.trend import Mean, Trend, mean_setting
from jaxcal.optimizers.lbfgs import LbfgsResult, lbfgs, lbfgs_from_each
from jaxcal.priors.distributions import Setting
from jaxcal.priors.settings import at_most_one, exponential, log_normal, named_spread, spread_setting
from jaxcal.runtime.arrays import Params, to_host
from jaxcal.runtime.checks import check_choice, check_int, check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.modules import replaced
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target, density_and_gradient

MOST_RUNS = 8000  # distinct inputs; the factor alone is then 0.5 GB
_SEARCH_RUNS = 250
_FIT_RUNS = 2000
_LARGE_NUGGETS = (1.7, 1.3)  # in sds of their prior; by default a half and a seventh of the outputs' sd


class GPSettings(EmulatorModel):
    """What the models built on a stationary GP share."""

    kernel: Kernel
    sd: Any
    variance: Any
    nugget_sd: Any
    mean: Mean = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    default_kernel: ClassVar[type[Kernel]] = Matern52

    def configure(self, kernel: Any, sd: Any, nugget_sd: Any, mean: Any, variance: Any, starts: int) -> None:
        name = type(self).__name__
        self.kernel = self.default_kernel() if kernel is None else kernel
        check_type(f"{name} kernel", self.kernel, Kernel, "a kernel such as jc.Matern52()")
        at_most_one(name, sd=sd, variance=variance)
        self.sd, self.variance = spread_setting(f"{name} sd", sd), spread_setting(f"{name} variance", variance)
        self.nugget_sd = spread_setting(f"{name} nugget_sd", nugget_sd, zero=True)
        self.mean, self.starts = mean_setting(mean), check_int("starts", starts)

    def default_settings(self, design: Design) -> dict[str, Setting]:
        """A fit's default nugget leans to interpolating."""
        spreads = {"sd": log_normal(design.spread, 1.5), "nugget_sd": log_normal(3e-3 * design.spread, 3.0)}
        lengthscales = log_normal_lengthscales(Columns.of(design.names, design.points), 0.5, 1.5)
        return self.kernel.default_settings(lengthscales) | spreads

    def marginal(self, design: Design, defaults: Mapping[str, Setting] | None = None) -> Marginal:
        defaults = self.default_settings(design) if defaults is None else defaults
        spreads = named_spread(PREFIX, self.sd, self.variance, defaults["sd"])
        spreads |= named_spread(f"{PREFIX}nugget_", self.nugget_sd, None, defaults["nugget_sd"])
        process = Process(PREFIX, self.kernel, spreads, Columns.of(design.names, design.points), design.split, defaults)
        return Marginal(process, Trend(self.mean, design.points, design.level), design)

    def check(self, design: Design) -> None:
        needed = 2 + (len(design.names) if self.mean == "linear" else 0)
        if design.size < needed:
            raise InputError(
                f"{type(self).__name__}(mean={self.mean!r}) needs at least {needed} distinct runs; got {design.size}. "
                "Make more runs."
            )

    def checked_surface(self, design: Design, fitted: Fitted) -> Surface:
        return self.surface(design, fitted)

    def maximise(self, design: Design, rng: np.random.Generator, most: int = _FIT_RUNS, plain: bool = False) -> Fitted:
        """The mode of marginal likelihood times prior, over the logarithms of the hyperparameters.

        Many starts are tried on a few runs, and the best is refined on at most `most`. `plain` then drops the priors.
        """
        target = Target.of(self.marginal(design))
        hyper = target.likelihood.process.hyper
        if not target.dimension:
            return unprefixed(hyper.resolve({}))
        staged = most > _SEARCH_RUNS and design.size > 1.5 * _SEARCH_RUNS and not design.product
        scope = _on(target, design.subset(_SEARCH_RUNS if staged else most, rng))
        peaks = _search(scope, rng, self.starts, 1e-3 if staged else 1e-6)
        peak = peaks[0]
        if staged:
            scope = _on(target, design.subset(most, rng))
            peak = _refine(scope, peaks)
        if plain:
            peak = lbfgs(lambda z: _profile_and_gradient(z, scope), peak.position)
        return unprefixed(hyper.resolve(target.priors.params(checked_peak(peak))))

    def stationary(self, design: Design, fitted: Fitted) -> Kriging:
        """The surface of what `maximise` found."""
        return factored(conditioned(self.marginal(design), prefixed(fitted))).with_shortcut(design)

    def report(self, fitted: Fitted) -> dict[str, Any]:
        return {name: value for name, value in super().report(fitted).items() if value < 1e30}


def _on(target: Target, design: Design) -> Target:
    return jax.device_put(target.with_likelihood(replaced(target.likelihood, design=design)))


def _search(target: Target, rng: np.random.Generator, starts: int, tolerance: float) -> list[LbfgsResult]:
    """Climb from the priors' medians, from there with a large nugget, and from the most promising prior draws."""

    def objective(position: np.ndarray) -> Any:
        return density_and_gradient(position, target)

    draws = 0.7 * target.priors.draw(rng, 4 * starts)
    values = np.array([float(objective(draw)[0]) for draw in draws])
    middle = np.zeros(target.dimension)
    chosen = [middle, *_noisier(target, middle)[:1], *draws[np.argsort(-values)]]
    return lbfgs_from_each(objective, chosen[:starts], steps=200, tolerance=tolerance)


def _noisier(target: Target, position: np.ndarray) -> list[np.ndarray]:
    """Short lengthscales can stand in for noise, and a nugget near zero then has no gradient to bring it back."""
    nugget = np.isin(np.arange(target.dimension), target.priors.indices([f"{PREFIX}nugget_sd"]))
    return [np.where(nugget, size, position) for size in _LARGE_NUGGETS if np.any(position[nugget] < size)]


def _refine(target: Target, peaks: list[LbfgsResult]) -> LbfgsResult:
    """On more runs than the `peaks` were found on, which may rank them otherwise."""

    def objective(position: np.ndarray) -> Any:
        return density_and_gradient(position, target)

    others = [peak.position for above, peak in zip(peaks, peaks[1:]) if above.value - peak.value > 0.1]
    starts = [peaks[0].position, *others, *_noisier(target, peaks[0].position)]
    return lbfgs(objective, max(starts, key=lambda start: float(objective(start)[0])), 100, 5e-3)


def checked_peak(peak: LbfgsResult) -> np.ndarray:
    if not np.isfinite(peak.value):
        raise InputError("The runs' covariance could not be factored from any start. Give a larger nugget_sd.")
    if not peak.converged and "limit" in peak.message:
        warn(f"The emulator's fit did not converge: {peak.message}. Check it with emulator.validate().")
    return peak.position


def prefixed(fitted: Params) -> Params:
    return {PREFIX + name: value for name, value in fitted.items()}


def unprefixed(params: Params) -> Fitted:
    return {name.removeprefix(PREFIX): np.asarray(value, dtype=float) for name, value in params.items()}


def krige(marginal: Marginal, params: Params) -> Kriging:
    return Kriging(*marginal.settings(params), marginal.trend, marginal.design)


def factored(kriging: Kriging) -> Kriging:
    kriging = to_host(kriging)
    if not np.isfinite(kriging.weights).all():
        raise InputError("The runs' covariance is not positive definite at this precision. Give a larger nugget_sd.")
    return kriging


def require_exact_size(name: str, design: Design) -> None:
    if design.size > MOST_RUNS:
        raise InputError(
            f"An exact {name} takes at most {MOST_RUNS:,} distinct runs; got {design.size:,}. "
            "Use jc.LocalGP(), which serves millions."
        )


_profile_and_gradient = host_jit(jax.value_and_grad(lambda z, target: target.likelihood.profile(target.constrain(z))))
conditioned = host_jit(krige)


@stored("GP", "kernel", "sd", "nugget_sd", "mean", "variance", "starts", "objective")
class GP(GPSettings):
    """An exact GP, fitted by marginal likelihood with weak priors from `starts` starts.

    `sd` (or `variance`), `nugget_sd` and the kernel's settings are each a number, a prior or left out. `mean` is
    "zero", "constant", "linear", a known level, or a function from the (n, inputs) matrix to an (n, terms) basis;
    coefficients are integrated out. The nugget is on the runs only. `objective="likelihood"` is plain maximum
    likelihood, as in laGP and hetGP, which is less safe with few runs.
    """

    objective: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel | None = None,
        sd: Any = None,
        nugget_sd: Any = None,
        mean: Any = "constant",
        *,
        variance: Any = None,
        starts: int = 6,
        objective: str = "posterior",
    ) -> None:
        self.objective = check_choice("objective", objective, ("posterior", "likelihood"))
        self.configure(kernel, sd, nugget_sd, mean, variance, starts)

    def check(self, design: Design) -> None:
        super().check(design)
        require_exact_size("GP", design)

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        return self.maximise(design, rng, plain=self.objective == "likelihood")

    def surface(self, design: Design, fitted: Fitted) -> Kriging:
        return self.stationary(design, fitted)

    @property
    def has_runs_likelihood(self) -> bool:
        return type(self).surface is GP.surface  # a subclass with a surface of its own is another model

    def sampling_defaults(self, design: Design) -> dict[str, Setting]:
        """The long tail of a fit's prior on the nugget would trap chains."""
        return self.default_settings(design) | {"nugget_sd": exponential(0.1 * design.spread)}

    def runs_likelihood(self, design: Design, fitted: Fitted, defaults: Mapping[str, Setting]) -> ExactRuns:
        marginal = self.marginal(design, defaults)
        return ExactRuns(marginal, {name: value for name, value in prefixed(fitted).items() if name in marginal.free})
