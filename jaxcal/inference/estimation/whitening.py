"""Turning errors of known covariance into independent ones of unit variance."""

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcal.linalg.gaussian import Gaussian
from jaxcal.runtime.arrays import Array, backend
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit

MOST_DENSE = 8000  # values whose errors are correlated; their covariance alone is then 0.5 GB


class Whitener(eqx.Module):
    """W with W' W the inverse of the errors' covariance. It is a full matrix only if the errors need one."""

    weights: Float[Array, "n d"]  # zero where a value is missing
    matrix: Float[Array, "b b"] | None = None  # over each row's outputs, or over all values

    @classmethod
    def of(cls, errors: Gaussian, y: Float[Array, "n d"]) -> "Whitener":
        seen = ~np.isnan(y)
        variance = np.broadcast_to(errors.variance, y.shape)
        if not errors.latents and errors.noise_cov is None:
            return cls(seen / np.sqrt(variance))
        rows_are_alike = not errors.latents and not errors.rows_share_noise and seen.all() and not variance.any()
        if rows_are_alike:
            cov = np.asarray(errors.noise_cov)
        elif y.size > MOST_DENSE:
            raise InputError(
                f"Correlated errors are limited to {MOST_DENSE:,} values here; got {y.size:,}. Use jc.Laplace()."
            )
        else:
            cov = np.asarray(dense_covariance(errors, seen))
        inverse_factor = scipy.linalg.solve_triangular(np.linalg.cholesky(cov), np.eye(len(cov)), lower=True)
        return cls(seen.astype(float), inverse_factor)

    def __call__(self, values: Float[Array, "*batch n d"]) -> Float[Array, "*batch values"]:
        batch = values.shape[:-2]
        weights = self.weights.reshape(*[1] * len(batch), *self.weights.shape)
        whitened = backend(values, self).where(weights > 0, values, 0) * weights
        if self.matrix is not None:
            whitened = whitened.reshape(-1, len(self.matrix)) @ self.matrix.T
        return whitened.reshape(*batch, -1)

    def transposed(self, rows: Float[np.ndarray, "p values"]) -> Float[np.ndarray, "p values"]:
        """rows @ W."""
        if self.matrix is not None:
            rows = (rows.reshape(-1, len(self.matrix)) @ self.matrix).reshape(rows.shape)
        return np.asarray(rows * self.weights.reshape(1, -1))


@host_jit
def dense_covariance(errors: Gaussian, seen: Bool[Array, "n d"] | None) -> Float[jax.Array, "values values"]:
    return errors.dense(seen)
