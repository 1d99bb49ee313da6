"""The size of noise or of a discrepancy, where it differs between outputs or changes with x."""

from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcal.data.columns import require_same_names
from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.model.defaults.bases import SmoothBasis
from jaxcal.model.defaults.chosen import Chooser
from jaxcal.priors.distributions import Prior, Setting, SettingLike, is_prior
from jaxcal.priors.settings import spread_setting
from jaxcal.runtime.arrays import Params, backend, traced
from jaxcal.runtime.errors import InputError

SpreadLike: TypeAlias = SettingLike | Mapping[str, ArrayLike] | None
Spread: TypeAlias = Setting | dict[str, Setting] | None


def read_spread(what: str, value: SpreadLike) -> Spread:
    """An sd or a variance: None, a prior, positive numbers, or a dict of those by output name."""
    if isinstance(value, dict):
        return {str(name): spread_setting(f'{what} "{name}"', item) for name, item in value.items()}
    return spread_setting(what, value, scalar=False)


def in_output_order(what: str, value: Spread, field: Field) -> Setting | None:
    """With a dict turned into a vector over the field's outputs."""
    if not isinstance(value, dict):
        return value
    outputs = field.y_names or ()
    require_same_names(what, list(value), "the field's y", outputs)
    if any(map(is_prior, value.values())):
        raise InputError(
            f"{what} by name takes numbers. For priors, give one distribution with a value for each output."
        )
    return backend(value).stack([value[name] for name in outputs])


class Varying(eqx.Module):
    """A factor on an sd, whose logarithm is a smooth function of x with standard normal coefficients."""

    basis: SmoothBasis
    name: str = eqx.field(static=True)  # of the coefficients

    def __init__(self, name: str, field: Field, choose: Chooser) -> None:
        if field.sites < 3 or traced(field.x):
            raise InputError(
                "varying=True needs a field with three or more distinct x, which are not traced. Leave it out."
            )
        self.name = name
        self.basis = choose("varying_basis", lambda rules: rules.varying_basis(field))

    @property
    def free(self) -> dict[str, Prior]:
        shape = self.basis.level.shape
        return {self.name: dist.Normal(np.zeros(shape), np.ones(shape), validate_args=False)}

    def factor(self, params: Params, at: Inputs) -> Float[jax.Array, " u"]:
        """At each distinct x."""
        return jnp.exp(self.basis(at) @ params[self.name])
