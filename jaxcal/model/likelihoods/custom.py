"""An observation model that the user writes: `noise=lambda prediction, params: distribution`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.priors.distributions import example_values, is_prior, unvalidated
from jaxcal.runtime.arrays import Array, Opaque, Params, traced
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.jit.compile import program_digest


class Observation(eqx.Module):
    function: Opaque = eqx.field(static=True)
    scalar: bool = eqx.field(static=True)
    digest: str = eqx.field(static=True)

    def __init__(self, function: Any, field: Field, priors: dict[str, Any]) -> None:
        self.function, self.scalar, self.digest = Opaque(function), field.y.ndim == 1, ""
        theta = example_values(priors)
        try:
            self.digest = program_digest(
                jax.make_jaxpr(lambda mean, params: self._check(mean, params, field))(field.table, theta)
            )
        except InputError:
            raise
        except KeyError as error:
            raise InputError(
                f"The noise function looked up {error}. Add it to the priors: {listing(priors)}."
            ) from error
        except Exception as error:
            raise InputError(f"The noise function failed as noise(prediction, params): {error}") from error

    def _check(self, mean: Array, params: Params, field: Field) -> Any:
        model = self.distribution(mean, params)
        if model.shape() != field.y.shape:
            raise InputError(f"The noise function gave a distribution of shape {model.shape()}; y has {field.y.shape}.")
        if traced(field.y):
            return model
        if model.event_shape and np.isnan(field.y).any():
            raise InputError(
                "Missing values need a distribution that is independent between outputs. Use jc.Noise(cov=)."
            )
        if model.support.is_discrete and np.any(np.nan_to_num(field.y) % 1):
            raise InputError(f"The noise function gives a {type(model).__name__}, but y is not all whole numbers.")
        return model

    def distribution(self, mean: Float[Array, "n d"], params: Params) -> Any:
        model = self.function.value(mean[:, 0] if self.scalar else mean, params)
        if not is_prior(model):
            raise InputError(
                f"The noise function must return a NumPyro distribution; it returned {type(model).__name__}."
            )
        return model

    def by_row(self, mean: Float[Array, "n d"], params: Params, y: Array) -> jax.Array:
        """The log-density of each row, or of all of them if the distribution joins them."""
        model, seen = unvalidated(self.distribution(mean, params)), ~jnp.isnan(y)
        filled = jnp.where(seen, y, jnp.nanmax(y))
        density = jnp.where(model.support(filled), model.log_prob(filled), -jnp.inf)
        density = density if model.event_shape else jnp.where(seen, density, 0)
        return density.sum(axis=1) if density.ndim == 2 else density

    def sample(self, mean: Float[Array, "n d"], params: Params, key: jax.Array) -> Float[jax.Array, "n d"]:
        return self.distribution(mean, params).sample(key).reshape(mean.shape).astype(float)
