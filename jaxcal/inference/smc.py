"""Tempered sequential Monte Carlo, from the prior to the posterior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcal.inference.mcmc.walk import DEGREES, decide, propose
from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.runtime.checks import check_fraction, check_int
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.progress import progress_bar
from jaxcal.storage.schema import stored
from jaxcal.target.batches import check_possible
from jaxcal.target.target import Target

_MOST_STAGES = 1000
_FORGOTTEN = 0.1  # the correlation with where particles began at which they have moved enough


@host_jit
def _next_step(values: Float[jax.Array, " n"], share: Any, longest: Any) -> jax.Array:
    """The rise in temperature that leaves `share` of the sample size; solved for its logarithm, as it may be tiny."""
    from blackjax.smc import ess, solver

    wanted = jnp.log(share * jnp.sum(jnp.isfinite(values)))
    return jnp.exp(solver.dichotomy(lambda log: ess.log_ess(jnp.exp(log) * values) - wanted, -70.0, jnp.log(longest)))


@host_jit
def resample(words: Any, weights: Float[jax.Array, "chain n"]) -> jax.Array:
    from blackjax.smc.resampling import systematic

    return jax.vmap(lambda pair, own: systematic(as_key(pair), own, len(own)))(words, weights)


_propose = host_jit(jax.vmap(propose, in_axes=(0, 0, None, None, None, 0, None)))
_decide = host_jit(
    lambda words, ratio, old, new: jax.vmap(decide)(jax.random.split(as_key(words), len(ratio)), ratio, old, new)
)


def _scored(target: Target, positions: np.ndarray) -> dict[str, np.ndarray]:
    likelihood = target.log_likelihoods(positions)
    return {"position": positions, "likelihood": likelihood, "prior": target.priors.log_prior(positions)}


@stored("SMC", "particles", "chains", "target_ess", "max_moves")
class SMC(Method):
    """`chains` populations of `particles` each. It finds separate modes, gives the log evidence, and needs no
    gradients.

    Each stage raises the temperature until `target_ess` of the sample size is left, resamples, and takes Metropolis
    steps until the particles have forgotten where they were, or `max_moves` of them.
    """

    particles: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    target_ess: float = eqx.field(static=True)
    max_moves: int = eqx.field(static=True)

    def __init__(
        self, particles: int = 1000, chains: int = 4, *, target_ess: float = 0.7, max_moves: int = 100
    ) -> None:
        self.particles, self.chains = check_int("particles", particles, 20), check_int("chains", chains)
        self.target_ess, self.max_moves = check_fraction("target_ess", target_ess), check_int("max_moves", max_moves)

    def sample(self, target: Target, job: Job) -> Sampled:
        seed, shape = new_key_data(job.rng), (self.chains, self.particles)
        state = job.checkpoint.load() if job.checkpoint else None
        if not state:
            state = _scored(target, target.priors.draw(job.rng, self.chains * self.particles))
            check_possible(state["likelihood"])
            if not np.isfinite(state["likelihood"]).reshape(shape).any(axis=1).all():
                raise InputError("Almost all of the prior has zero density. Narrow it, or use more particles.")
            state |= {name: np.zeros(()) for name in ("temperature", "stage", "log_size")}
            state["evidence"] = np.zeros(self.chains)
        with progress_bar("SMC", 1.0, job.progress, float(state["temperature"]) ** 0.25) as advance:
            while state["temperature"] < 1:
                before = float(state["temperature"])
                state = self._stage(target, state, np.random.default_rng([*seed, int(state["stage"])]))
                advance(float(state["temperature"]) ** 0.25 - before**0.25)
                if job.checkpoint and job.checkpoint.is_due:
                    job.checkpoint.save(state)
        evidence = state["evidence"]
        figures = {"log_evidence": float(logsumexp(evidence) - np.log(self.chains)), "stages": float(state["stage"])}
        figures["log_evidence_se"] = (
            float(np.std(evidence, ddof=1) / np.sqrt(self.chains)) if self.chains > 1 else np.nan
        )
        stats = {"lp": (state["likelihood"] + state["prior"]).reshape(shape)}
        return Sampled(state["position"].reshape(*shape, -1), stats, figures)

    def _stage(self, target: Target, state: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        left, values = 1 - float(state["temperature"]), state["likelihood"].astype(float)
        rise = float(_next_step(values - values.max(), self.target_ess, left))
        last = not rise < left * (1 - 1e-6) or state["stage"] >= _MOST_STAGES
        log_weights = ((left if last else rise) * values).reshape(self.chains, -1)
        total = logsumexp(log_weights, axis=1)
        index = np.asarray(resample(new_key_data(rng, self.chains), np.exp(log_weights - total[:, None])))
        index = (index + self.particles * np.arange(self.chains)[:, None]).ravel()
        temperature = 1.0 if last else state["temperature"] + rise
        particles = {name: state[name][index] for name in ("position", "likelihood", "prior")}
        particles, log_size = self._move(target, particles, temperature, float(state["log_size"]), rng)
        numbers = {"temperature": temperature, "stage": state["stage"] + 1, "log_size": log_size}
        numbers["evidence"] = state["evidence"] + total - np.log(self.particles)
        return state | particles | {name: np.asarray(value, dtype=float) for name, value in numbers.items()}

    def _move(self, target: Target, old: dict[str, Any], temperature: float, log_size: float, rng: Any) -> Any:
        start = old["position"].astype(float)
        (size, dimension), centre = start.shape, start.mean(axis=0)
        cov = np.atleast_2d(np.cov(start.T))
        root = np.linalg.cholesky(cov + np.diag(1e-10 * np.diag(cov) + 1e-30))
        inverse, stuck = np.linalg.inv(root), np.ones(size, bool)
        features = (start - centre) @ inverse.T
        for move in range(self.max_moves):
            leap = move % 2 == 1
            # A spread of step sizes suits both a single mode and several narrow ones.
            sizes = 2.38 / np.sqrt(dimension) * np.exp(log_size + 0.5 * rng.standard_normal(size))
            noise = rng.standard_normal((size, dimension + DEGREES))
            proposal, correction = map(np.asarray, _propose(noise, old["position"], centre, root, inverse, sizes, leap))
            new = _scored(target, proposal)
            with np.errstate(invalid="ignore"):
                ratio = temperature * (new["likelihood"] - old["likelihood"]) + new["prior"] - old["prior"] + correction
            old, rates = jax.tree.map(np.asarray, _decide(new_key_data(rng), ratio, old, new))
            log_size += 0.0 if leap else 2 * (float(rates.mean()) - 0.3)
            stuck &= np.all(old["position"] == start, axis=1)
            memory = np.mean(features * ((old["position"] - centre) @ inverse.T), axis=0)
            # Between distant modes the memory never fades, and need not: resampling sets their weights.
            if stuck.mean() < 0.02 and (np.abs(memory).max() < _FORGOTTEN or move >= 20 + 6 * dimension):
                break
        return old, log_size
