"""The basis functions that a problem builds from its field. They are stored with it, and never built twice."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.gp.kernels.lengthscales import IGNORED
from jaxcal.runtime.arrays import Array, backend
from jaxcal.storage.schema import stored


@stored("SmoothBasis", "anchors", "lengthscale", "weights", "level", "columns")
class SmoothBasis(eqx.Module):
    """The leading eigenfunctions of a unit squared-exponential GP over x that averages zero over the field."""

    anchors: Float[Array, "a q"]
    lengthscale: Float[Array, " q"]
    weights: Float[Array, "a terms"]  # of each anchor's correlation in each function
    level: Float[Array, " terms"]  # taken off, so that each averages zero
    columns: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, at: Inputs) -> Float[Array, "u terms"]:
        correlation = _correlation(at.site_matrix(self.columns), self.anchors, self.lengthscale)
        return correlation @ self.weights - self.level[None]


def _correlation(
    x: Float[Array, "n q"], anchors: Float[Array, "a q"], lengthscale: Float[Array, " q"]
) -> Float[Array, "n a"]:
    squares = ((x[:, None, :] - anchors[None]) / lengthscale[None, None]) ** 2
    return backend(squares).exp(-squares.sum(axis=2) / 2)


def smooth_basis(
    field: Field, *, diagonal_share: float, least_eigenvalue: float, most_terms: int, most_anchors: int
) -> SmoothBasis:
    """By Nystrom's method, on the field's distinct x.

    Args:
        field: Its x must not be traced.
        diagonal_share: The lengthscale, as a share of the diagonal of the field's box.
        least_eigenvalue: Of a function that is kept, as a share of the largest.
        most_terms: The most functions that are kept.
        most_anchors: More distinct x than this are thinned evenly.
    """
    sites = np.asarray(field.site_matrix())
    sites = sites[np.lexsort(sites.T)]  # so that the order of the rows does not matter
    anchors = sites[:: math.ceil(len(sites) / most_anchors)]
    span = np.ptp(sites, axis=0)
    lengthscale = np.where(span > 0, diagonal_share * np.sqrt(np.sum(span > 0)) * span, IGNORED)
    correlation = np.asarray(_correlation(anchors, anchors, lengthscale))
    centring = np.eye(len(anchors)) - 1 / len(anchors)
    values, vectors = np.linalg.eigh(centring @ correlation @ centring)
    keep = np.flatnonzero(values > least_eigenvalue * values[-1])[::-1][:most_terms]
    # LAPACK's signs are arbitrary, so each is fixed against a vector that has no symmetry.
    signs = np.where(np.sqrt(np.arange(len(anchors))) @ vectors[:, keep] < 0, -1, 1)
    weights = signs * vectors[:, keep] / np.sqrt(values[keep])
    return SmoothBasis(anchors, lengthscale, weights, correlation.mean(axis=0) @ weights, field.x_names)


@stored("Cosines", "ends", "frequencies", "amplitudes", "margin")
class Cosines(eqx.Module):
    """Weighted cosines along a curve, scaled so that their sum has unit variance at every point."""

    ends: Float[Array, " 2"]  # of the field's support
    frequencies: Float[Array, " k"]  # in radians over that support
    amplitudes: Float[Array, " k"]
    margin: float = eqx.field(static=True)  # how far before the support they start, as a share of it

    def __call__(self, support: Float[Array, "n d"]) -> Float[jax.Array, "n d k"]:
        low = self.ends[0]
        span = jnp.where(self.ends[1] > low, self.ends[1] - low, 1)
        place = (support - low) / span + self.margin
        waves = self.amplitudes[None, None] * jnp.cos(place[:, :, None] * self.frequencies[None, None])
        return waves / jnp.linalg.norm(waves, axis=2, keepdims=True)


def cosines(support: Float[Array, "..."], terms: int, *, margin: float, lengthscale: float) -> Cosines:
    """Weighted by the spectrum of a Matern 3/2 process. `margin` and `lengthscale` are shares of the support."""
    ends = backend(support).stack([support.min(), support.max()])
    frequencies = np.pi * np.arange(terms) / (1 + 2 * margin)
    power = np.where(frequencies > 0, 2, 1) / (1 + (lengthscale * frequencies) ** 2 / 3) ** 2
    return Cosines(ends, frequencies, np.sqrt(power), margin)


def box_nodes(x: Float[Array, "u q"], log2_size: int) -> Float[Array, "nodes q"]:
    """Evenly spread points in the box that x spans."""
    unit = scipy.stats.qmc.Sobol(x.shape[1], scramble=False).random_base2(log2_size)
    low = x.min(axis=0, keepdims=True)
    high = x.max(axis=0, keepdims=True)
    return low + (unit + 0.5 / len(unit)) * (high - low)
