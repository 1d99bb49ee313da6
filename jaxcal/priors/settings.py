"""Named values that are each fixed or given a prior."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcal.data.columns import require_finite
from jaxcal.priors.distributions import Prior, checked, is_prior, shape_of
from jaxcal.runtime.arrays import Array, Params, backend, floats, traced
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError


class NamedSettings(eqx.Module):
    """An ordered dict of numbers and priors."""

    settings: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.names, self.settings = tuple(settings), tuple(settings.values())

    @property
    def all(self) -> dict[str, Any]:
        return dict(zip(self.names, self.settings))

    @property
    def free(self) -> dict[str, Prior]:
        return {name: setting for name, setting in self.all.items() if is_prior(setting)}

    def resolve(self, params: Params) -> Params:
        """A value in `params` takes the place of a fixed one too."""
        return {name: params[name] if is_prior(value) else params.get(name, value) for name, value in self.all.items()}

    def value(self, params: Params, name: str) -> Array:
        """From `params` if it is free, and else its fixed value."""
        setting = self.all[name]
        return params[name] if is_prior(setting) else setting

    def variance(self, params: Params, prefix: str) -> Any:
        """Of a spread that was named `<prefix>sd` or `<prefix>variance`."""
        name = f"{prefix}sd" if f"{prefix}sd" in self.names else f"{prefix}variance"
        value = jnp.asarray(self.value(params, name))
        return value**2 if name.endswith("sd") else value


def spread_setting(what: str, value: Any, *, zero: bool = False, scalar: bool = True) -> Any:
    """An sd or a variance: None, a prior on positive values, or positive numbers."""
    if value is None:
        return None
    value = checked(what, value, positive=True) if is_prior(value) else floats(what, value)
    shape = shape_of(value)
    if scalar and shape:
        raise InputError(f"{what} must be one number or a prior on one; got shape {shape}.")
    if (
        not is_prior(value)
        and not traced(value)
        and not np.all(np.isfinite(value) & ((value > 0) | (zero & (value == 0))))
    ):
        raise InputError(f"{what} must be finite and {'at least zero' if zero else 'positive'}; got {value}.")
    return value


def at_most_one(what: str, **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{what} takes one of {', '.join(options)}; got both {given[0]} and {given[1]}.")


def named_spread(prefix: str, sd: Any, variance: Any, default: Prior) -> dict[str, Any]:
    if variance is not None:
        return {f"{prefix}variance": variance}
    return {f"{prefix}sd": default if sd is None else sd}


def log_normal(median: Any, log_sd: float) -> Prior:
    return dist.LogNormal(backend(median).log(median), np.asarray(log_sd), validate_args=False)


def exponential(mean: Any) -> Prior:
    return dist.Exponential(backend(mean).asarray(1 / mean), validate_args=False)


def read_priors(priors: Any) -> NamedSettings:
    check_type("priors", priors, Mapping, 'a dict such as {"g": dist.Uniform(6, 14)}')
    settings = {}
    for name, value in priors.items():
        check_type("Each name in priors", name, str, "a string")
        if is_prior(value) or hasattr(value, "rvs") or isinstance(value, tuple | str | None):
            settings[name] = checked(f'"{name}"', value)
        else:
            settings[name] = floats(f'The fixed value of "{name}"', value)
            require_finite(f'The fixed value of "{name}"', settings[name])
    return NamedSettings(settings)
