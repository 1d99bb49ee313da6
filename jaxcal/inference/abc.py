"""Approximate Bayesian computation: keep the parameters whose simulated data come close to the field's."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.runtime.arrays import Opaque, floats, take
from jaxcal.runtime.checks import check_choice, check_fraction, check_int, check_positive
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import program_digest
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.runtime.progress import progress_bar
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target

_BATCH = 2048
_LEAST_ACCEPTANCE = 0.01  # without a tolerance to reach, below this a further generation is not worth its cost


class Summarised(eqx.Module):
    target: Target
    summary: Opaque = eqx.field(static=True)  # None where it must run on the host
    digest: str = eqx.field(static=True, default="")


def _flat(summary: Any, y: Any, xp: Any) -> Any:
    return xp.concatenate(
        [xp.ravel(xp.asarray(leaf, dtype=float)) for leaf in jax.tree.leaves(y if summary is None else summary(y))]
    )


def _simulate(shared: Summarised, item: Any) -> tuple[jax.Array, jax.Array]:
    (position, moments, words), problem = item, shared.target.likelihood
    params, log_prior = shared.target.priors.forward(position)
    y = problem.draw_data(params, moments, as_key(words))
    failed = jnp.any(~jnp.isfinite(y) & ~jnp.isnan(problem.observed))
    values = _flat(shared.summary.value, jnp.where(jnp.isnan(problem.observed), jnp.nan, y), jnp)
    return jnp.where(failed, jnp.nan, values), log_prior


class Simulations:
    """Summaries of simulated data, counted against the budget."""

    def __init__(self, target: Target, summary: Any, budget: int) -> None:
        self.target, self.left, y = target, budget, np.asarray(target.likelihood.observed)
        try:
            observed = _flat(summary, y, np)
        except Exception as error:
            raise InputError(
                f"The summary function failed on the field's y: {type(error).__name__}: {error}"
            ) from error
        self.used = np.isfinite(observed) if summary is None else np.ones(len(observed), bool)
        if not np.isfinite(observed[self.used]).all():
            raise InputError(
                "The summary of the field's y is not finite. For missing values, use jnp.nanmean and its kin."
            )
        try:
            self.on_host, digest = None, program_digest(jax.make_jaxpr(lambda y: _flat(summary, y, jnp))(y))
        except Exception:
            self.on_host, digest = summary, ""
        self.observed, self.shared = (
            observed[self.used],
            Summarised(target, Opaque(None if self.on_host else summary), digest),
        )

    def run(self, positions: np.ndarray, rng: np.random.Generator) -> tuple[Float[np.ndarray, "size s"], np.ndarray]:
        """Each one's summaries less the observed ones, and its log prior."""
        size, moments = len(positions), None
        self.left -= size
        if self.target.execution.on_host:
            moments = self.target.likelihood.simulate_on_host(self.target.priors.params(positions), rng)
        rows = np.minimum(np.arange(-(-size // _BATCH) * _BATCH if moments is None else size), size - 1)  # one shape
        items = jax.tree.map(lambda leaf: leaf[rows], (positions, moments, new_key_data(rng, size)))
        blocks = (take(items, slice(start, start + _BATCH)) for start in range(0, size, _BATCH))
        parts = [map_chunks(_simulate, self.shared, block, self.target.execution.evaluation_bytes) for block in blocks]
        values, log_prior = (np.concatenate(part)[:size] for part in zip(*parts))
        if self.on_host:
            failed, shape = np.full(len(self.used), np.nan), self.target.likelihood.observed.shape
            values = np.stack(
                [failed if np.isnan(y).all() else _flat(self.on_host, y.reshape(shape), np) for y in values]
            )
        return values[:, self.used] - self.observed, log_prior


@stored("ABC", "particles", "tolerance", "scheme", "summary", "sd", "model_error", "budget", "quantile")
class ABC(Method):
    """For simulators that can be run but have no likelihood. The `scheme` is "smc" or "rejection".

    The distance is Euclidean between `summary(y)` of simulated and field data, each summary in units of its `sd`; by
    default that is its robust spread under the prior. `tolerance=0` matches counts exactly. Without a tolerance, "smc"
    shrinks it until under 1% of simulations are accepted, and "rejection" keeps the closest `particles`. With
    `model_error`, the sd of an error on each summary, the result is exact for that model (Wilkinson 2013).
    No more than `budget` simulations are ever run; `particles=None` makes "rejection" use them all.
    """

    particles: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    summary: Opaque = eqx.field(static=True)
    sd: Any
    model_error: Any
    budget: int = eqx.field(static=True)
    quantile: float = eqx.field(static=True)

    def __init__(
        self,
        particles: int | None = 1000,
        tolerance: float | None = None,
        *,
        scheme: str = "smc",
        summary: Any = None,
        sd: Any = None,
        model_error: Any = None,
        budget: int = 1_000_000,
        quantile: float = 0.4,
    ) -> None:
        self.scheme, self.quantile = (
            check_choice("scheme", scheme, ("smc", "rejection")),
            check_fraction("quantile", quantile),
        )
        self.tolerance = None if tolerance is None else check_positive("tolerance", tolerance, zero=True)
        open_ended = particles is None and scheme == "rejection" and (tolerance is not None or model_error is not None)
        self.particles = None if open_ended else check_int("particles", particles, 10)
        self.budget = check_int("budget, which must cover the particles,", budget, self.particles or 1)
        if model_error is not None and (tolerance is not None or sd is not None):
            raise InputError("model_error takes the place of tolerance and sd. Leave those out.")
        if summary is not None and not callable(summary):
            raise InputError(f"summary must be a function of y; got {summary!r}.")
        self.summary = Opaque(summary)
        self.sd, self.model_error = (None if v is None else floats("sd and model_error", v) for v in (sd, model_error))
        if any(value is not None and not np.all(value > 0) for value in (self.sd, self.model_error)):
            raise InputError("sd and model_error must be positive.")

    def check(self, target: Target) -> None:
        target.likelihood.check_can_draw_data()

    def _units(self, differences: np.ndarray) -> np.ndarray:
        given = self.sd if self.model_error is None else self.model_error
        if given is not None:
            if given.shape not in ((), differences.shape[1:]):
                raise InputError(f"There are {differences.shape[1]} summaries, but {given.size} values of their sd.")
            return np.broadcast_to(given, differences.shape[1:])
        finite = differences[np.isfinite(differences).all(axis=1)]
        if not len(finite):
            raise InputError(
                f"The first {len(differences)} simulations all gave NaN. Check the simulator and the priors."
            )
        robust = 1.4826 * np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
        return np.where(robust > 0, robust, np.where(finite.std(axis=0) > 0, finite.std(axis=0), 1.0))

    def sample(self, target: Target, job: Job) -> Sampled:
        run, seed = _Run(self, Simulations(target, self.summary.value, self.budget)), new_key_data(job.rng)
        goal = 1.0 if self.model_error is not None else self.tolerance
        state = job.checkpoint.load() if job.checkpoint else None
        if state:
            run.simulations.left, run.units = int(state["left"]), state["units"]
        with progress_bar(
            "ABC, share of the budget", self.budget, job.progress, self.budget - run.simulations.left
        ) as advance:
            run.advance = advance
            state = state or run.first(goal, np.random.default_rng([*seed, 0]))
            while self.scheme == "smc" and (goal is None or state["tolerance"] > goal) and state["tolerance"] > 0:
                if job.checkpoint and job.checkpoint.is_due:
                    job.checkpoint.save(state)
                after = run.next(state, goal or 0.0, np.random.default_rng([*seed, int(state["generation"])]))
                if after is None:
                    break
                state, rate = after, len(after["weight"]) / (state["left"] - after["left"])
                if goal is None and rate < _LEAST_ACCEPTANCE:
                    break
        notes, size = [], len(state["weight"])
        if (goal is not None and state["tolerance"] > goal) or size < (self.particles or 0):
            notes.append(
                f"ABC used its budget of {self.budget:,} simulations, "
                f"and returns its last good population: {size} particles "
                f"at tolerance {float(state['tolerance']):.4g}. Raise the budget or the tolerance."
            )
        if run.failed:
            notes.append(f"{run.failed:,} simulations gave NaN, and count as rejections.")
        figures: dict[str, Any] = {
            "tolerance": state["tolerance"],
            "simulations": self.budget - run.simulations.left,
            "accepted": size,
        }
        figures = {name: float(value) for name, value in (figures | {"generations": state["generation"]}).items()}
        return Sampled(state["position"][None], {}, figures, tuple(notes), state["weight"])


@dataclasses.dataclass
class _Run:
    method: ABC
    simulations: Simulations
    units: Any = None
    advance: Any = None
    failed: int = 0

    def _fill(self, propose: Any, tolerance: float | None, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Simulate until enough are within `tolerance` or the budget ends. Without one, keep the closest."""
        wanted, simulations, tried = self.method.particles or np.inf, self.simulations, 0
        kept = {"position": propose(1)[:0], "distance": np.zeros(0), "prior": np.zeros(0)}
        while simulations.left and (tolerance is None or len(kept["distance"]) < wanted):
            found = len(kept["distance"])
            likely = np.inf if tolerance is None else (wanted - found) * (tried + 1) / (found + 1)
            positions = propose(int(min(simulations.left, max(16, min(likely, 2 * tried + wanted)), 8 * _BATCH)))
            differences, log_prior = simulations.run(positions, rng)
            self.units = self.method._units(differences) if self.units is None else self.units
            distance = np.linalg.norm(differences / self.units, axis=1)
            if self.method.model_error is not None:
                # This is within t with probability exp(-distance^2 / (2 t^2)), the Gaussian kernel.
                distance = distance / np.sqrt(2 * rng.standard_exponential(len(distance)))
            close = np.isfinite(distance) & (distance <= (np.inf if tolerance is None else tolerance))
            kept = {
                name: np.concatenate([kept[name], new[close]])
                for name, new in zip(kept, (positions, distance, log_prior))
            }
            order = np.argsort(kept["distance"]) if tolerance is None else np.arange(len(kept["distance"]))
            kept = {name: values[order[: self.method.particles]] for name, values in kept.items()}
            tried, self.failed = tried + len(positions), self.failed + int(np.sum(np.isnan(distance)))
            self.advance(len(positions))
        return kept

    def _state(
        self, kept: dict[str, np.ndarray], weight: np.ndarray, tolerance: float, generation: Any
    ) -> dict[str, np.ndarray]:
        extra = {"weight": weight / weight.sum(), "tolerance": tolerance, "generation": generation + 1}
        return kept | {
            k: np.asarray(v) for k, v in (extra | {"left": self.simulations.left, "units": self.units}).items()
        }

    def first(self, goal: float | None, rng: np.random.Generator) -> dict[str, np.ndarray]:
        space, tolerance = self.simulations.target.priors, np.inf if self.method.scheme == "smc" else goal
        kept = self._fill(lambda size: space.draw(rng, size), tolerance, rng)
        if not len(kept["distance"]):
            raise InputError(
                f'ABC accepted none of {self.method.budget:,} simulations. Raise the tolerance, or use scheme="smc".'
            )
        return self._state(
            kept, np.ones(len(kept["distance"])), kept["distance"].max() if tolerance is None else tolerance, 0
        )

    def next(self, state: dict[str, Any], goal: float, rng: np.random.Generator) -> dict[str, np.ndarray] | None:
        """A generation of population Monte Carlo (Beaumont et al. 2009), or None if the budget ends first."""
        old, weight, distance = state["position"], state["weight"], state["distance"]
        tolerance = np.quantile(distance, self.method.quantile, weights=weight, method="inverted_cdf")
        if tolerance >= state["tolerance"]:  # counts tie
            tolerance = np.max(distance[distance < tolerance], initial=0.0)
        tolerance = max(float(tolerance), goal)
        # Parents that already meet the new tolerance are a sample of the new target.
        inside = (distance <= tolerance) | (np.sum(distance <= tolerance) < 5 * old.shape[1] + 5)
        old, weight = old[inside], weight[inside] / weight[inside].sum()
        cov = np.atleast_2d(np.cov(old.T, aweights=weight, bias=True))
        root = np.linalg.cholesky(cov + np.diag(1e-9 * np.diag(cov) + 1e-30))

        def propose(size: int) -> np.ndarray:
            return old[rng.choice(len(old), size, p=weight)] + rng.standard_normal((size, len(root))) @ root.T

        kept = self._fill(propose, tolerance, rng)
        if len(kept["distance"]) < (self.method.particles or 0):
            return None
        new, parents = (np.linalg.solve(root, points.T).T for points in (kept["position"], old))
        blocks = np.array_split(new, 1 + len(new) * len(old) // 2**22)
        squares = (scipy.spatial.distance.cdist(block, parents, "sqeuclidean") for block in blocks)
        proposal = np.concatenate([logsumexp(-block / 2, b=weight, axis=1) for block in squares])
        ratio = kept["prior"] - proposal
        return self._state(kept, np.exp(ratio - ratio.max()), tolerance, state["generation"])
