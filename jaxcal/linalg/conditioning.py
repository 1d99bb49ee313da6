"""What the field data say about the latent processes, at the field's sites or at others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.linalg import dense
from jaxcal.linalg.dense import LOG_2PI, add_diagonal, symmetric_root
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.linalg.lapack import solve_general
from jaxcal.runtime.arrays import Array


class SufficientStatistics(NamedTuple):
    """With C the map from latents to data, V the data's covariance and r the residual, trend removed."""

    score: Float[Array, "k u"]  # C' V^-1 r
    information: Float[Array, "k u k u"] | Float[Array, "u k k"]  # C' V^-1 C; per site when sites are independent
    coefficients: Float[Array, " p"] | None = None  # of the trend: their mean,
    coefficient_cov: Float[Array, "p p"] | None = None  # their covariance,
    leverage: Float[Array, "k u p"] | None = None  # and C' V^-1 H


def _inverse(matrix: Array) -> jax.Array:
    return dense.inverse(matrix)[1]


def condition(prior: Gaussian, y: Float[Array, "n d"]) -> SufficientStatistics:
    residual, seen = prior.residual(y)
    k, u = prior.basis.shape[2], prior.sites
    if prior.wants_dense:
        incidence = prior.at_rows(jnp.eye(u))
        design = jnp.einsum("ndk,nu->ndku", prior.basis * seen[:, :, None], incidence).reshape(-1, k * u)
        weighted = design.T @ _inverse(prior.dense(seen))
        score, information = weighted @ residual.ravel(), weighted @ design
    elif prior.scalar and any(latent.correlated for latent in prior.latents):
        means, variance, _ = prior.collapse(residual[:, 0])
        inverse = _inverse(
            add_diagonal(jnp.concatenate([part.matrices for part in prior.latents]).sum(axis=0), variance)
        )
        score, information = jnp.tile(inverse @ means, k), jnp.tile(inverse, (k, k))
    else:
        reduced = prior.reduce(residual, seen)
        if not any(latent.correlated for latent in prior.latents):
            variances = jnp.concatenate([latent.cov for latent in prior.latents]).T
            systems = jnp.eye(k)[None] + reduced.gram * variances[:, None, :]
            solved = jax.vmap(solve_general)(systems, jnp.concatenate([reduced.score[:, :, None], reduced.gram], 2))[1]
            return SufficientStatistics(solved[:, :, 0].T, solved[:, :, 1:])
        gram = jnp.einsum("ikl,ij->kilj", reduced.gram, jnp.eye(u)).reshape(k * u, k * u)
        solved = solve_general(prior.system(reduced.gram), jnp.column_stack([reduced.score.T.ravel(), gram]))[1]
        score, information = solved[:, 0], solved[:, 1:]
    score, information = score.reshape(k, u), information.reshape(k, u, k, u)
    if prior.trend is None:
        return SufficientStatistics(score, information)
    leverage = jnp.einsum("kij,jp->kip", information[:, :, 0], prior.trend)
    cov = _inverse(prior.trend.T @ leverage[0])
    coefficients = cov @ (prior.trend.T @ score[0])
    return SufficientStatistics(score - leverage @ coefficients, information, coefficients, cov, leverage)


def update(
    evidence: SufficientStatistics,
    cross: Float[Array, "k v u"],
    trend: Float[Array, "k v p"] | None,
    joint: bool = False,
) -> tuple[Float[jax.Array, "k v"], jax.Array]:
    """The mean of the latents at v new sites, and the change in their covariance: (v, k, k), or (k, v, k, v) if joint.

    `cross` is each latent's prior covariance between the new sites and the field's.
    """
    mean = jnp.einsum("kvu,ku->kv", cross, evidence.score)
    other, out = ("w", "kvlw") if joint else ("v", "vkl")
    if evidence.information.ndim == 3:
        change = -jnp.einsum(f"kvi,ikl,l{other}i->{out}", cross, evidence.information, cross)
    else:
        change = -jnp.einsum(f"kvlj,l{other}j->{out}", jnp.einsum("kvi,kilj->kvlj", cross, evidence.information), cross)
    if trend is not None:
        assert evidence.coefficients is not None and evidence.leverage is not None
        assert evidence.coefficient_cov is not None
        gap = trend - jnp.einsum("kvu,kup->kvp", cross, evidence.leverage)
        mean += trend @ evidence.coefficients
        change += jnp.einsum(f"kvp,l{other}p->{out}", gap @ evidence.coefficient_cov, gap)
    return mean, change


def draw_latents(mean: Float[Array, "k v"], covs: Float[Array, "k v v"], change: Array, key: jax.Array) -> Array:
    """One joint draw, from the prior covariances and the result of a joint `update`."""
    cov = jnp.einsum("kvw,kl->kvlw", covs, jnp.eye(len(covs))) + change
    root = symmetric_root(cov.reshape(mean.size, mean.size))
    return mean + (root @ jax.random.normal(key, (mean.size,))).reshape(mean.shape)


def leave_one_out(prior: Gaussian, y: Float[Array, "n d"]) -> tuple[Any, Any, Any]:
    """For each row given the others: its log-density (n,), and its errors and their variances (n, d)."""
    residual, seen = prior.residual(y)
    n, d = y.shape
    if not prior.latents and prior.noise_cov is None:
        variance = jnp.where(seen, prior.variance, 1)
        return -0.5 * jnp.sum(seen * (residual**2 / variance + jnp.log(variance) + LOG_2PI), axis=1), residual, variance
    if d > 1 and not prior.wants_dense:
        return _masked_leave_one_out(prior, y)
    precision = _inverse(prior.dense(seen))
    if prior.trend is not None:
        weighted = precision @ prior.at_rows(prior.trend)
        precision -= weighted @ _inverse(prior.at_rows(prior.trend).T @ weighted) @ weighted.T
    score = (precision @ residual.ravel()).reshape(n, d)
    blocks = jnp.einsum("iaib->iab", precision.reshape(n, d, n, d))
    determinants, covs = jax.vmap(dense.inverse)(blocks)
    errors = jnp.einsum("iab,ib->ia", covs, score)
    density = determinants - jnp.sum(errors * score, axis=1) - seen.sum(axis=1) * LOG_2PI
    return density / 2, errors, jnp.diagonal(covs, axis1=1, axis2=2)


def _masked_leave_one_out(prior: Gaussian, y: Float[Array, "n d"]) -> tuple[Any, Any, Any]:
    """Long curves: hide each in turn, so that the reduction still applies."""
    whole = prior.log_prob(y)

    def one(row: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        rest = jnp.where((jnp.arange(len(y)) == row)[:, None], jnp.nan, y)
        error, variance = prior.residual(y)[0][row], prior.marginal_variance()[row]
        if prior.latents:
            site = row if prior.site is None else prior.site[row]
            cross = jnp.concatenate([latent.matrices for latent in prior.latents])[:, site][:, None]
            mean, change = update(condition(prior, rest), cross, None)
            basis = prior.basis[row]
            error, variance = error - basis @ mean[:, 0], variance + jnp.sum((basis @ change[0]) * basis, axis=1)
        return whole - prior.log_prob(rest), jnp.where(jnp.isnan(jnp.asarray(y)[row]), 0, error), variance

    return jax.lax.map(one, jnp.arange(len(y)))
