"""A kernel and a variance tied to particular input columns: what emulators and discrepancies have in common."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcal.gp.kernels.stationary import Kernel, PowerExponential
from jaxcal.priors.distributions import CorrelationBeta, bounds, checked, is_prior, shape_of
from jaxcal.priors.settings import NamedSettings, log_normal
from jaxcal.runtime.arrays import Array, Params, backend, traced
from jaxcal.runtime.errors import InputError, listing, suggestion


class Covariance(eqx.Module):
    """variance * kernel(x, x') * kernel(theta, theta'), at given values. The first `split` columns are x."""

    variance: Float[Array, ""]
    lengthscale: Float[Array, " D"]
    power: Any
    centre: Float[Array, " D"]
    kernel: type[Kernel] = eqx.field(static=True)
    split: int = eqx.field(static=True)

    def stretch(self, points: Float[Array, "n c"], columns: slice = slice(None)) -> Float[Array, "n c"]:
        return (points - self.centre[None, columns]) / self.lengthscale[None, columns]

    def over_x(self, a: Float[Array, "n q"], b: Float[Array, "m q"]) -> Float[jax.Array, "n m"]:
        """With the variance."""
        columns = slice(self.split)
        return self.kernel.correlate(self.stretch(a, columns), self.stretch(b, columns), self.power) * self.variance

    def given_theta(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        """Between (a, theta) and (b, theta)."""
        return self.over_x(a, b)

    def over_theta(self, a: Float[Array, "n p"], b: Float[Array, "m p"]) -> Float[jax.Array, "n m"]:
        columns = slice(self.split, None)
        return self.kernel.correlate(self.stretch(a, columns), self.stretch(b, columns), self.power)

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], runs: Array) -> Float[jax.Array, "n m"]:
        """Between (x, theta) and the runs. Only an m-vector depends on theta."""
        return self.over_x(x, runs[:, : self.split]) * self.over_theta(theta[None], runs[:, self.split :])

    def correlate(self, a: Float[Array, "n D"], b: Float[Array, "m D"]) -> Float[jax.Array, "n m"]:
        """Of points that are already stretched."""
        q = self.split
        if self.kernel.factorises or q in (0, a.shape[1]):
            return self.kernel.correlate(a, b, self.power)
        return self.kernel.correlate(a[:, :q], b[:, :q], self.power) * self.kernel.correlate(
            a[:, q:], b[:, q:], self.power
        )

    def __call__(self, a: Float[Array, "n D"], b: Float[Array, "m D"]) -> Float[jax.Array, "n m"]:
        return self.correlate(self.stretch(a), self.stretch(b)) * self.variance


class Process(eqx.Module):
    """The hyperparameters of a `Covariance`, each fixed or free, under names that start with `prefix`."""

    hyper: NamedSettings
    centre: Float[Array, " D"]
    kernel: type[Kernel] = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    split: int = eqx.field(static=True)
    prefix: str = eqx.field(static=True)

    def __init__(
        self,
        prefix: str,
        kernel: Kernel,
        spreads: dict[str, Any],
        columns: Sequence[str],
        points: Float[Array, "m D"],
        split: int,
        log_sd: float,
    ) -> None:
        """Default lengthscales are log-normal about half the diagonal of the data's box, with this `log_sd`."""
        self.prefix, self.kernel, self.columns, self.split = prefix, type(kernel), tuple(columns), split
        low, high = points.min(axis=0), points.max(axis=0)
        self.centre = (low + high) / 2
        span = high - low
        varies = np.ones(len(columns), bool) if traced(points) else span > 1e-14 * np.abs(self.centre)
        settings = dict(spreads)
        for i, (column, given) in enumerate(zip(columns, _per_column(kernel.lengthscale, columns))):
            name = f"{prefix}lengthscale_{column}"
            settings[name] = _lengthscale(name, given, span[i] if varies[i] else None, int(varies.sum()), log_sd)
        if isinstance(kernel, PowerExponential):
            settings[f"{prefix}power"] = _power(kernel.power)
        self.hyper = NamedSettings(settings)

    def covariance(self, params: Params) -> Covariance:
        values = self.hyper.resolve(params)
        lengthscales = [values[f"{self.prefix}lengthscale_{column}"] for column in self.columns]
        lengthscale = jnp.stack(lengthscales) if lengthscales else jnp.zeros(0)
        variance, power = self.hyper.variance(params, self.prefix), values.get(f"{self.prefix}power")
        return Covariance(variance, lengthscale, power, self.centre, self.kernel, self.split)


def _per_column(given: Any, columns: Sequence[str]) -> list[Any]:
    if isinstance(given, dict):
        for name in given.keys() - set(columns):
            raise InputError(
                f'lengthscale names "{name}", which is not an input.{suggestion(name, columns)} '
                f"The inputs are: {listing(columns)}."
            )
        return [given.get(column) for column in columns]
    shape = (len(given),) if isinstance(given, tuple) else shape_of(given)
    if not shape:
        return [given] * len(columns)
    if shape != (len(columns),):
        raise InputError(
            f"lengthscale has shape {shape}, but there are {len(columns)} inputs: {listing(columns)}. "
            "Give one value, one for each input, or a dict by name."
        )
    return [_element(given, i) if is_prior(given) else given[i] for i in range(len(columns))]


def _element(prior: Any, index: int) -> Any:
    """One of a batch of independent priors."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if not prior.shape():
        return prior
    if type(prior) is dist.TransformedDistribution:
        transforms = jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, prior.transforms)
        return dist.TransformedDistribution(_element(prior.base_dist, index), transforms)
    arguments = prior.get_args()
    try:
        return type(prior)(**{k: backend(v).broadcast_to(v, prior.shape())[index] for k, v in arguments.items()})
    except (TypeError, ValueError):
        raise InputError(f"Give the {type(prior).__name__} lengthscale priors as a list, one for each input.") from None


def _lengthscale(name: str, given: Any, span: Any, dimension: int, log_sd: float) -> Any:
    relative = given is None or (isinstance(given, CorrelationBeta) and given.span is None)
    if relative and span is None:
        return np.asarray(1e30)  # a constant column says nothing, so the process ignores it
    if given is None:
        return log_normal(0.5 * np.sqrt(dimension) * span, log_sd)
    if relative:
        given = CorrelationBeta(given.a, given.b, span)
    if is_prior(given):
        given = checked(name, given, positive=True)
    if shape_of(given):
        raise InputError(f"{name} must be one number or a prior on one.")
    return given


def _power(given: Any) -> Any:
    if given is not None and not is_prior(given):
        return given
    prior = checked("power", dist.Uniform(1.0, 2.0) if given is None else given, positive=True)
    if not traced(prior) and np.any(bounds(prior)[1] > 2):
        raise InputError("The prior of power must lie within (0, 2], such as dist.Uniform(1, 2).")
    return prior
