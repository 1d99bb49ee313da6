"""The Gaussian processes that make up a structured covariance."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.linalg.dense import symmetric_root
from jaxcal.runtime.arrays import Array


class Latent(eqx.Module):
    """k independent processes over u sites.

    Attributes:
        cov: A matrix for each process, or only its variances where sites are independent.
        basis: Maps the processes to the d outputs of each of n rows. It is None for scalar output.
    """

    cov: Float[Array, "k u u"] | Float[Array, "k u"]
    basis: Float[Array, "#n d k"] | None = None

    @property
    def processes(self) -> int:
        return len(self.cov)

    @property
    def correlated(self) -> bool:
        """Between sites."""
        return self.cov.ndim == 3

    @property
    def variances(self) -> Float[Array, "k u"]:
        if self.correlated:
            return jnp.diagonal(self.cov, axis1=1, axis2=2)
        return self.cov

    @property
    def matrices(self) -> Float[Array, "k u u"]:
        if self.correlated:
            return self.cov
        return jax.vmap(jnp.diag)(self.cov)

    @property
    def loadings(self) -> Float[Array, "#n d k"]:
        """The basis, which for scalar output is 1."""
        if self.basis is None:
            return jnp.ones((1, 1, 1), self.cov.dtype)
        return self.basis

    def sample(self, key: jax.Array) -> Float[jax.Array, "k u"]:
        """One draw of each process."""
        normal = jax.random.normal(key, self.variances.shape)
        if self.correlated:
            return jnp.einsum("kij,kj->ki", jax.vmap(symmetric_root)(self.cov), normal)
        return jnp.sqrt(self.cov) * normal
