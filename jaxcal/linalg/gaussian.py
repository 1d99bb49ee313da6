"""The structured Gaussian that every simulator yields and every method reads.

Row i of the field is `mean[i] + sum over latents of basis[i] @ w[:, site of i] + independent error`. Replicates share a
site, so they are collapsed exactly, and no matrix as large as a curve is factored unless the curve is the shorter side.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcal.linalg.dense import LOG_2PI, add_diagonal, dense_forms, integrated_log_density, log_det, symmetric_root
from jaxcal.linalg.lapack import cholesky, solve_general, solve_lower
from jaxcal.runtime.arrays import Array


class Latent(eqx.Module):
    """k independent processes over u sites. `basis` maps them to the d outputs, and is None for scalar output."""

    cov: Float[Array, "k u u"] | Float[Array, "k u"]
    basis: Float[Array, "#n d k"] | None = None

    @property
    def correlated(self) -> bool:
        return self.cov.ndim == 3

    @property
    def variances(self) -> Float[Array, "k u"]:
        return jnp.diagonal(self.cov, axis1=1, axis2=2) if self.correlated else self.cov

    @property
    def matrices(self) -> Float[Array, "k u u"]:
        return self.cov if self.correlated else jax.vmap(jnp.diag)(self.cov)

    @property
    def loadings(self) -> Float[Array, "#n d k"]:
        return jnp.ones((1, 1, 1), self.cov.dtype) if self.basis is None else self.basis


class Reduced(NamedTuple):
    """Sufficient statistics of a residual r, with C the basis and D the covariance of the independent error."""

    gram: Float[Array, "u k k"]  # C' D^-1 C
    score: Float[Array, "u k"]  # C' D^-1 r
    basis: Float[Array, "n d k"]  # D^-1/2 C
    residual: Float[Array, "n d"]  # D^-1/2 r
    constant: Float[Array, ""]  # log |2 pi D|


class Gaussian(eqx.Module):
    """Mean and covariance of n rows of d outputs; d is 1 for scalar output."""

    mean: Float[Array, "n d"]
    variance: Float[Array, "#n #d"]  # independent between rows and outputs
    latents: tuple[Latent, ...] = ()
    site: Int[Array, " n"] | None = None  # None: each row has its own
    noise_cov: Float[Array, "d d"] | Float[Array, "n*d n*d"] | None = None
    trend: Float[Array, "u p"] | None = None  # scalar output only; its coefficients have a flat prior

    def plus(self, *, variance: Any = 0.0, latents: tuple[Latent, ...] = (), **rest: Any) -> "Gaussian":
        return dataclasses.replace(self, variance=self.variance + variance, latents=self.latents + latents, **rest)

    def at_rows(self, values: Any, axis: int = 0) -> Any:
        return values if self.site is None else jnp.take(values, self.site, axis=axis, mode="clip")

    def by_site(self, values: Array) -> Any:
        return values if self.site is None else jax.ops.segment_sum(values, self.site, self.sites)

    @property
    def sites(self) -> int:
        return self.latents[0].cov.shape[1]

    @property
    def scalar(self) -> bool:
        return self.mean.shape[1] == 1 and all(latent.basis is None for latent in self.latents)

    @property
    def rows_share_noise(self) -> bool:
        return self.noise_cov is not None and len(self.noise_cov) != self.mean.shape[1]

    @property
    def basis(self) -> Float[jax.Array, "n d k"]:
        """Of all latents, side by side."""
        parts = [jnp.broadcast_to(part.loadings, (*self.mean.shape, len(part.cov))) for part in self.latents]
        return jnp.concatenate(parts or [jnp.zeros((*self.mean.shape, 0), self.mean.dtype)], axis=2)

    def spread_out(self, weights: Float[Array, "k u"], power: int = 1) -> Float[jax.Array, "n d"]:
        """Values of the latents (or, with power 2, their variances) as outputs."""
        return jnp.sum(self.basis**power * self.at_rows(weights, 1).T[:, None, :], axis=2)

    def marginal_variance(self) -> Float[jax.Array, "n d"]:
        total = jnp.broadcast_to(self.variance, self.mean.shape)
        if self.latents:
            total += self.spread_out(jnp.concatenate([latent.variances for latent in self.latents]), 2)
        if self.noise_cov is not None:
            total += jnp.diagonal(self.noise_cov).reshape(-1, self.mean.shape[1])
        return total

    def dense(self, seen: Bool[Array, "n d"] | None = None) -> Float[jax.Array, "n*d n*d"]:
        """The whole covariance. Missing values become independent and of unit variance."""
        n, d = self.mean.shape
        total = jnp.diag(jnp.broadcast_to(self.variance, (n, d)).ravel())
        if self.latents:
            covs = self.at_rows(self.at_rows(jnp.concatenate([part.matrices for part in self.latents]), 1), 2)
            total += jnp.einsum("iak,kij,jbk->iajb", self.basis, covs, self.basis).reshape(n * d, n * d)
        if self.noise_cov is not None:
            total += self.noise_cov if self.rows_share_noise else jnp.kron(jnp.eye(n), self.noise_cov)
        return total if seen is None else _mask(total, seen.ravel())

    def sample(self, key: jax.Array) -> Float[Array, "n d"]:
        keys = jax.random.split(key, 2 + len(self.latents))
        draw = self.mean + jnp.sqrt(self.variance) * jax.random.normal(keys[0], self.mean.shape)
        if self.noise_cov is not None:
            normal = jax.random.normal(keys[1], self.mean.shape).reshape(-1, len(self.noise_cov))
            draw += (normal @ cholesky(self.noise_cov).T).reshape(draw.shape)
        if self.latents:
            draw += self.spread_out(jnp.concatenate([_draw(part, keys[2 + i]) for i, part in enumerate(self.latents)]))
        return draw

    def log_prob(self, y: Float[Array, "n d"]) -> Float[jax.Array, ""]:
        """The normalised density. NaN in `y` is a missing value."""
        residual, seen = self.residual(y)
        if self.wants_dense:
            rows = residual.reshape(1, -1)
            if self.trend is not None:
                rows = jnp.concatenate([rows, (self.at_rows(self.trend) * seen).T])
            return integrated_log_density(*dense_forms(self.dense(seen), rows), seen.sum())
        if self.scalar and self.latents:
            return self._scalar_log_prob(residual[:, 0])
        reduced = self.reduce(residual, seen)
        if not self.latents:
            return -0.5 * (reduced.constant + jnp.sum(reduced.residual**2))
        return self._reduced_log_prob(reduced)

    @property
    def wants_dense(self) -> bool:
        """Whether the whole covariance is needed, or is no larger than its reduction."""
        if self.rows_share_noise or (self.scalar and self.noise_cov is not None):
            return True
        if self.scalar or not self.latents:
            return False
        if self.trend is not None:
            return True
        coupled = self.sites == 1 or any(latent.correlated for latent in self.latents)
        return coupled and self.mean.size <= self.sites * sum(len(latent.cov) for latent in self.latents)

    def residual(self, y: Float[Array, "n d"]) -> tuple[Float[jax.Array, "n d"], Bool[jax.Array, "n d"]]:
        seen = ~jnp.isnan(y)
        return jnp.where(seen, jnp.where(seen, y, 0) - self.mean, 0), seen

    def collapse(self, residual: Float[Array, " n"]) -> tuple[Any, Any, Any]:
        """Site means of a scalar residual, their error variances, and the log-density of the scatter about them."""
        variance = jnp.broadcast_to(self.variance, self.mean.shape)[:, 0]
        if self.site is None:
            return residual, variance, 0.0
        pooled = 1 / self.by_site(1 / variance)
        means = self.by_site(residual / variance) * pooled
        scatter = jnp.sum((residual - self.at_rows(means)) ** 2 / variance + jnp.log(variance))
        return means, pooled, -0.5 * (scatter - jnp.sum(jnp.log(pooled)) + (len(residual) - self.sites) * LOG_2PI)

    def _scalar_log_prob(self, residual: Float[Array, " n"]) -> Float[jax.Array, ""]:
        means, variance, scatter = self.collapse(residual)
        variance += sum(latent.cov[0] for latent in self.latents if not latent.correlated)
        matrices = [latent.cov[0] for latent in self.latents if latent.correlated]
        if not matrices:
            return scatter - 0.5 * jnp.sum(means**2 / variance + jnp.log(variance) + LOG_2PI)
        rows = means[None] if self.trend is None else jnp.concatenate([means[None], self.trend.T])
        cov = add_diagonal(sum(matrices[1:], matrices[0]), variance)
        return scatter + integrated_log_density(*dense_forms(cov, rows), len(means))

    def reduce(self, residual: Float[Array, "n d"], seen: Bool[Array, "n d"]) -> Reduced:
        basis = self.basis * seen[:, :, None]
        variance = jnp.broadcast_to(self.variance, seen.shape)
        if self.noise_cov is None:
            safe = jnp.where(seen, variance, 1)
            weight = jax.lax.rsqrt(safe)
            basis, residual, determinant = basis * weight[:, :, None], residual * weight, jnp.sum(jnp.log(safe))
        else:
            cov = self.noise_cov
            lower = jax.vmap(lambda extra, mask: cholesky(_mask(add_diagonal(cov, extra), mask)))(variance, seen)
            residual, determinant = jax.vmap(solve_lower)(lower, residual), jnp.sum(jax.vmap(log_det)(lower))
            basis = jax.vmap(solve_lower)(lower, basis) if self.latents else basis
        gram, score = jnp.einsum("ndk,ndl->nkl", basis, basis), jnp.einsum("ndk,nd->nk", basis, residual)
        if self.latents:
            gram, score = self.by_site(gram), self.by_site(score)
        return Reduced(gram, score, basis, residual, determinant + seen.sum() * LOG_2PI)

    def system(self, gram: Float[Array, "u k k"]) -> Float[jax.Array, "k*u k*u"]:
        """I + G S, with S the latents' covariance."""
        covs = jnp.concatenate([latent.matrices for latent in self.latents])
        size = covs.shape[0] * covs.shape[1]
        return add_diagonal(jnp.einsum("ikl,lij->kilj", gram, covs).reshape(size, size), 1.0)

    def _reduced_log_prob(self, reduced: Reduced) -> Float[jax.Array, ""]:
        """Higdon's reduction, in a form that inverts neither G = C' D^-1 C nor S, so that either may be singular."""
        if any(latent.correlated for latent in self.latents):
            determinant, solved = solve_general(self.system(reduced.gram), reduced.score.T.reshape(-1, 1))
            solved = solved.reshape(-1, self.sites)
            weights = jnp.einsum("kij,kj->ki", jnp.concatenate([part.matrices for part in self.latents]), solved)
        else:
            variances = jnp.concatenate([latent.cov for latent in self.latents])
            systems = jax.vmap(lambda gram, v: add_diagonal(gram * v[None], 1.0))(reduced.gram, variances.T)
            determinants, solved = jax.vmap(solve_general)(systems, reduced.score[:, :, None])
            determinant, solved = determinants.sum(), solved[:, :, 0].T
            weights = variances * solved
        misfit = reduced.residual - jnp.einsum("ndk,kn->nd", reduced.basis, self.at_rows(weights, 1))
        return -0.5 * (reduced.constant + determinant + jnp.sum(misfit**2) + jnp.sum(weights * solved))


def _mask(cov: Array, seen: Array) -> jax.Array:
    return jnp.where(seen[:, None] & seen[None, :], cov, jnp.eye(len(cov), dtype=cov.dtype))


def _draw(latent: Latent, key: jax.Array) -> Float[jax.Array, "k u"]:
    normal = jax.random.normal(key, latent.variances.shape)
    if latent.correlated:
        return jnp.einsum("kij,kj->ki", jax.vmap(symmetric_root)(latent.cov), normal)
    return jnp.sqrt(latent.cov) * normal
