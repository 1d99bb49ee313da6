"""Dividing a residual r and a basis C by the Cholesky factor of D, the covariance of the independent error.

A missing value becomes an independent zero of unit variance, which adds nothing to a determinant or a quadratic form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcal.linalg.dense import add_diagonal, log_det
from jaxcal.linalg.lapack import cholesky, solve_lower
from jaxcal.runtime.arrays import Array


class Whitened(NamedTuple):
    """A basis and a residual whose error is standard normal."""

    basis: Float[Array, "n d k"]  # D^-1/2 C
    residual: Float[Array, "n d"]  # D^-1/2 r
    determinant: Float[Array, ""]  # log |D|


def masked(cov: Float[Array, "m m"], seen: Bool[Array, " m"]) -> Float[jax.Array, "m m"]:
    """With the rows and columns of missing values replaced by the identity's."""
    both_seen = seen[:, None] & seen[None, :]
    return jnp.where(both_seen, cov, jnp.eye(len(cov), dtype=cov.dtype))


def whiten_independent(
    basis: Float[Array, "n d k"],
    residual: Float[Array, "n d"],
    seen: Bool[Array, "n d"],
    variance: Float[Array, "n d"],
) -> Whitened:
    """Where D is diagonal."""
    variance = jnp.where(seen, variance, 1)
    weight = jax.lax.rsqrt(variance)
    return Whitened(basis * weight[:, :, None], residual * weight, jnp.sum(jnp.log(variance)))


def whiten_correlated(
    basis: Float[Array, "n d k"],
    residual: Float[Array, "n d"],
    seen: Bool[Array, "n d"],
    variance: Float[Array, "n d"],
    noise_cov: Float[Array, "d d"],
) -> Whitened:
    """Where the outputs of a row share `noise_cov`, on top of `variance`."""

    def row_factor(row_variance: Float[Array, " d"], row_seen: Bool[Array, " d"]) -> Float[jax.Array, "d d"]:
        return cholesky(masked(add_diagonal(noise_cov, row_variance), row_seen))

    lower = jax.vmap(row_factor)(variance, seen)
    residual = jax.vmap(solve_lower)(lower, residual)
    determinant = jnp.sum(jax.vmap(log_det)(lower))
    if basis.size:
        basis = jax.vmap(solve_lower)(lower, basis)
    return Whitened(basis, residual, determinant)
