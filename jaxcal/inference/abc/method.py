"""`ABC`: its settings, and when it stops."""

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxcal.inference.abc.generations import Generation, Generations
from jaxcal.inference.abc.simulations import Simulations, Summary
from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.runtime.arrays import Array, Opaque, floats
from jaxcal.runtime.checks import check_choice, check_fraction, check_int, check_positive
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.keys import new_key_data
from jaxcal.runtime.progress import progress_bar
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target

_LEAST_ACCEPTANCE = 0.01  # without a tolerance to reach, below this a further generation is not worth its cost
_LEAST_PARTICLES = 10  # fewer have no usable covariance


@stored("ABC", "particles", "tolerance", "scheme", "summary", "sd", "model_error", "budget", "quantile")
class ABC(Method):
    """Approximate Bayesian computation, for simulators that can be run but have no likelihood.

    The distance is Euclidean between the summaries of simulated and field data, each in units of its `sd`.

    Args:
        particles: The size of the population. None makes "rejection" keep all that it accepts from the whole budget.
        tolerance: The distance to reach; 0 matches counts exactly. Left out, "smc" shrinks it until under 1% of
            simulations are accepted, and "rejection" keeps the closest `particles`.
        scheme: "smc" (population Monte Carlo) or "rejection".
        summary: A function from data shaped like the field's y to numbers. Left out, the data themselves.
        sd: The unit of each summary, or one for all. Left out, each one's robust spread under the prior.
        model_error: In place of `tolerance` and `sd`: the sd of a Gaussian error on each summary. The result is then
            exact for that model (Wilkinson 2013).
        budget: The most simulations that are ever run.
        quantile: Of a generation's distances, which becomes the next one's tolerance.

    Example:
        >>> jc.calibrate(problem, jc.ABC(100, budget=5000), key=0).population.weights.shape
        (100,)
    """

    particles: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    summary: Opaque = eqx.field(static=True)
    sd: Array | None
    model_error: Array | None
    budget: int = eqx.field(static=True)
    quantile: float = eqx.field(static=True)

    def __init__(
        self,
        particles: int | None = 1000,
        tolerance: float | None = None,
        *,
        scheme: str = "smc",
        summary: Summary | None = None,
        sd: ArrayLike | None = None,
        model_error: ArrayLike | None = None,
        budget: int = 1_000_000,
        quantile: float = 0.4,
    ) -> None:
        self.scheme = check_choice("scheme", scheme, ("smc", "rejection"))
        self.quantile = check_fraction("quantile", quantile)
        self.tolerance = None if tolerance is None else check_positive("tolerance", tolerance, zero=True)
        has_goal = tolerance is not None or model_error is not None
        open_ended = particles is None and scheme == "rejection" and has_goal
        self.particles = None if open_ended else check_int("particles", particles, _LEAST_PARTICLES)
        self.budget = check_int("budget, which must cover the particles,", budget, self.particles or 1)
        if model_error is not None and (tolerance is not None or sd is not None):
            raise InputError("model_error takes the place of tolerance and sd. Leave those out.")
        if summary is not None and not callable(summary):
            raise InputError(f"summary must be a function of y; got {summary!r}.")
        self.summary = Opaque(summary)
        self.sd = _checked_units(sd)
        self.model_error = _checked_units(model_error)

    def check(self, target: Target) -> None:
        target.likelihood.check_can_draw_data()

    @property
    def _goal(self) -> float | None:
        """The tolerance at which it is done. Under a model error, distances are scaled so that this is one."""
        return self.tolerance if self.model_error is None else 1.0

    def sample(self, target: Target, job: Job) -> Sampled:
        simulations = Simulations(target, self.summary.value, self.budget)
        seed = new_key_data(job.rng)
        saved = job.checkpoint.load() if job.checkpoint else None
        resumed = Generation.from_checkpoint(saved) if saved else None
        if resumed is not None:
            simulations.left = int(resumed.left)
        spent = self.budget - simulations.left
        with progress_bar("ABC, share of the budget", self.budget, job.progress, spent) as advance:
            generations = Generations(
                simulations,
                self.particles,
                given_units=self.sd if self.model_error is None else self.model_error,
                has_model_error=self.model_error is not None,
                advance=advance,
                units=None if resumed is None else resumed.units,
            )
            population = resumed or self._first(generations, np.random.default_rng([*seed, 0]))
            if self.scheme == "smc":
                population = self._shrink(generations, population, seed, job)
        figures = {
            "tolerance": float(population.tolerance),
            "simulations": float(self.budget - simulations.left),
            "accepted": float(len(population.weight)),
            "generations": float(population.generation),
        }
        notes = self._notes(population, generations.failed)
        return Sampled(population.position[None], {}, figures, notes, population.weight)

    def _first(self, generations: Generations, rng: np.random.Generator) -> Generation:
        population = generations.first(np.inf if self.scheme == "smc" else self._goal, rng)
        if population is None:
            raise InputError(
                f'ABC accepted none of {self.budget:,} simulations. Raise the tolerance, or use scheme="smc".'
            )
        return population

    def _shrink(self, generations: Generations, population: Generation, seed: np.ndarray, job: Job) -> Generation:
        """Each generation has a stream of its own, so that a run resumes to the same draws."""
        goal = self._goal or 0.0
        while population.tolerance > goal:
            if job.checkpoint and job.checkpoint.is_due:
                job.checkpoint.save(population._asdict())
            rng = np.random.default_rng([*seed, int(population.generation)])
            after = generations.next(population, self.quantile, goal, rng)
            if after is None:
                break
            acceptance = len(after.weight) / (population.left - after.left)
            population = after
            if self._goal is None and acceptance < _LEAST_ACCEPTANCE:
                break
        return population

    def _notes(self, population: Generation, failed: int) -> tuple[str, ...]:
        notes = []
        size = len(population.weight)
        short_of_goal = self._goal is not None and population.tolerance > self._goal
        if short_of_goal or size < (self.particles or 0):
            notes.append(
                f"ABC used its budget of {self.budget:,} simulations, and returns its last good population: {size} "
                f"particles at tolerance {float(population.tolerance):.4g}. Raise the budget or the tolerance."
            )
        if failed:
            notes.append(f"{failed:,} simulations gave NaN, and count as rejections.")
        return tuple(notes)


def _checked_units(value: ArrayLike | None) -> Array | None:
    if value is None:
        return None
    units = floats("sd and model_error", value)
    if not np.all(units > 0):
        raise InputError("sd and model_error must be positive.")
    return units
