"""A spread that changes smoothly with x."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.priors.distributions import Prior
from jaxcal.runtime.arrays import Array, Params, backend, traced
from jaxcal.runtime.errors import InputError

_MOST_TERMS = 8
_MOST_SITES = 200


class Varying(eqx.Module):
    """The logarithm of a factor on the sd is a unit GP that averages zero over the field, cut to its leading terms."""

    anchors: Float[Array, "a q"]
    lengthscale: Float[Array, " q"]
    weights: Float[Array, "a terms"]
    level: Float[Array, " terms"]
    name: str = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, name: str, field: Field) -> None:
        if field.sites < 3 or traced(field.x):
            raise InputError(
                "varying=True needs a field with three or more distinct x, which are not traced. Leave it out."
            )
        self.name, self.columns, sites = name, field.x_names, np.asarray(field.site_matrix())
        sites = sites[np.lexsort(sites.T)]  # so that the order of the rows does not matter
        self.anchors, span = sites[:: -(-len(sites) // _MOST_SITES)], np.ptp(sites, axis=0)
        self.lengthscale = np.where(span > 0, 0.35 * np.sqrt(np.sum(span > 0)) * span, 1e30)
        correlation = np.asarray(self._correlation(self.anchors))
        centring = np.eye(len(correlation)) - 1 / len(correlation)
        values, vectors = np.linalg.eigh(centring @ correlation @ centring)
        keep = np.flatnonzero(values > 0.01 * values[-1])[::-1][:_MOST_TERMS]
        signs = np.where(np.sqrt(np.arange(len(vectors))) @ vectors[:, keep] < 0, -1, 1)
        self.weights = signs * vectors[:, keep] / np.sqrt(values[keep])
        self.level = correlation.mean(axis=0) @ self.weights

    def _correlation(self, x: Float[Array, "n q"]) -> Float[Array, "n a"]:
        squares = ((x[:, None, :] - self.anchors[None]) / self.lengthscale[None, None]) ** 2
        return backend(squares).exp(-squares.sum(axis=2) / 2)

    @property
    def free(self) -> dict[str, Prior]:
        return {self.name: dist.Normal(np.zeros(self.level.shape), np.ones(self.level.shape), validate_args=False)}

    def factor(self, params: Params, at: Inputs) -> Float[jax.Array, " u"]:
        """On the sd, at each distinct x."""
        terms = self._correlation(at.site_matrix(self.columns)) @ self.weights - self.level[None]
        return jnp.exp(terms @ params[self.name])
