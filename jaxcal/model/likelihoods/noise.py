"""Measurement error."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.data.outputs import is_curve_list, pad
from jaxcal.model.scales import by_output_setting, in_output_order, output_scale, outputs_are_separate
from jaxcal.model.varying import Varying
from jaxcal.priors.distributions import Prior, is_prior, shape_of
from jaxcal.priors.settings import NamedSettings, at_most_one, exponential, named_spread
from jaxcal.runtime.arrays import Array, Params, floats, traced
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.errors import InputError
from jaxcal.simulators.base import Simulator


def checked_covariance(what: str, value: Any) -> Float[Array, "n n"]:
    cov = floats(what, value)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(f"{what} must be a square matrix; got shape {cov.shape}. For a diagonal, give variance=.")
    if traced(cov):
        return cov
    if not np.isfinite(cov).all() or np.any(np.diagonal(cov) <= 0):
        raise InputError(f"{what} must be symmetric positive definite: finite, and with a positive diagonal.")
    correlation = cov / np.sqrt(np.outer(np.diagonal(cov), np.diagonal(cov)))
    if np.abs(correlation - correlation.T).max() > 1e-7:
        i, j = np.unravel_index(np.abs(correlation - correlation.T).argmax(), cov.shape)
        raise InputError(f"{what} is not symmetric: [{i}, {j}] is {cov[i, j]:g} but [{j}, {i}] is {cov[j, i]:g}.")
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{what} is not positive definite: as a correlation matrix its least eigenvalue is "
            f"{np.linalg.eigvalsh(correlation)[0]:.3g}. Check its entries, or add a little to its diagonal."
        ) from None
    return (cov + cov.T) / 2


class Noise(eqx.Module):
    """Gaussian measurement error: give one of `sd`, `variance` and `cov`, or none for the default prior.

    `sd` and `variance` are a prior, one number, or numbers for each row, each output (also by name) or each value.
    `per` is "all", "experiment" or "output": it gives each its own unknown, and says what a vector runs over.
    `cov` is over the rows of scalar output; for vector output, over one row's outputs or over all values, row by row.
    With `varying`, the sd is multiplied by an unknown smooth function of x.
    """

    sd: Any
    variance: Any
    cov: Any
    per: str | None = eqx.field(static=True)
    varying: bool = eqx.field(static=True)

    def __init__(
        self, sd: Any = None, variance: Any = None, cov: Any = None, *, per: str | None = None, varying: bool = False
    ) -> None:
        self.varying = bool(varying)
        at_most_one("Noise", cov=cov, varying=varying or None)
        at_most_one("Noise", sd=sd, variance=variance, cov=cov)
        sd, variance = (pad("Noise", v, None)[0] if is_curve_list(v) else v for v in (sd, variance))
        self.sd, self.variance = by_output_setting("Noise sd", sd), by_output_setting("Noise variance", variance)
        self.cov = None if cov is None else checked_covariance("Noise cov", cov)
        self.per = None if per is None else check_choice("Noise per", per, ("all", "experiment", "output"))
        at_most_one("Noise", cov=cov, per=per)


class BoundNoise(eqx.Module):
    """`Noise` for one field."""

    hyper: NamedSettings
    cov: Any
    varying: Varying | None
    shape: tuple[int, int] = eqx.field(static=True)  # of the variance, broadcastable to (n, d)

    def __init__(self, noise: Noise, field: Field, simulator: Simulator) -> None:
        n, d = field.table.shape
        self.cov, self.varying = noise.cov, Varying("noise_shape", field) if noise.varying else None
        if noise.cov is not None:
            if len(noise.cov) not in ((n,) if d == 1 else (d, n * d)):
                sizes = f"{n} rows" if d == 1 else f"{d} outputs, or all {n * d} values"
                raise InputError(f"Noise cov has shape {noise.cov.shape}, but must be over the field's {sizes}.")
            self.hyper, self.shape = NamedSettings({}), (1, 1)
            return
        by_name = isinstance(noise.sd, dict) or isinstance(noise.variance, dict)
        sd, variance = (in_output_order("Noise", value, field) for value in (noise.sd, noise.variance))
        per = "output" if by_name else noise.per
        if sd is None and variance is None and per is None:
            per = "output" if outputs_are_separate(field, simulator) else "all"
        default = exponential(output_scale(field, simulator, per == "output" and field.support is None))
        ((name, setting),) = named_spread("noise_", sd, variance, default).items()
        given = shape_of(setting)
        self.shape = _variance_shape(given, per, n, d)
        if not given and self.shape != (1, 1):
            size = (max(self.shape),)
            setting = setting.expand(size) if is_prior(setting) else setting * np.ones(size)
        self.hyper = NamedSettings({name: setting})

    @property
    def free(self) -> dict[str, Prior]:
        return self.hyper.free | (self.varying.free if self.varying else {})

    def variance(self, params: Params, at: Inputs) -> Float[jax.Array, "#n #d"]:
        """The independent part, at the field's rows."""
        if self.cov is not None:
            return jnp.zeros((1, 1))
        return self._varied(self.hyper.variance(params, "noise_").reshape(self.shape), params, at)

    def _varied(self, variance: jax.Array, params: Params, at: Inputs) -> jax.Array:
        return variance * at.to_rows(self.varying.factor(params, at))[:, None] ** 2 if self.varying else variance

    def predictive_variance(self, params: Params, field: Field, at: Inputs | None, width: int) -> jax.Array:
        """At the field's rows (None), or at new ones, which get the mean of what differs between rows or points."""
        if self.cov is not None:
            variance = jnp.diagonal(self.cov).reshape(-1, field.table.shape[1])
        else:
            variance = self.hyper.variance(params, "noise_").reshape(self.shape)
        variance = self._varied(variance if at is None else variance.mean(axis=0, keepdims=True), params, at or field)
        return variance if variance.shape[1] in (1, width) else variance.mean(axis=1, keepdims=True)


def _variance_shape(given: tuple[int, ...], per: str | None, n: int, d: int) -> tuple[int, int]:
    options = {"all": (1, 1), "experiment": (n, 1), "output": (1, d)}
    if not given:
        return options[per or "all"]
    if len(given) == 2 and given[0] in (1, n) and given[1] in (1, d):
        return given[0], given[1]
    fits = {shape for name, shape in options.items() if given == (max(shape),) and per in (None, name)}
    if len(fits) > 1:
        raise InputError(
            f'Noise has {n} values, and so do both rows and outputs. Add per="experiment" or per="output".'
        )
    if not fits:
        outputs = f", {d} (one an output) or shape {(n, d)}" if d > 1 else ""
        raise InputError(f"Noise has shape {given}, but must have one value, {n} (one a row){outputs}.")
    return fits.pop()
