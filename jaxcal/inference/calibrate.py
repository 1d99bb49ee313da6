"""`calibrate`: from a problem to its posterior."""

from typing import Any

import jax

from jaxcal.inference.abc import ABC
from jaxcal.inference.cut import sample_cut
from jaxcal.inference.mcmc.chees import ChEES
from jaxcal.inference.mcmc.metropolis import Gibbs, Metropolis
from jaxcal.inference.mcmc.nuts import NUTS
from jaxcal.inference.method import Job, Method
from jaxcal.inference.resume import open_checkpoint
from jaxcal.inference.rounding import rounding_notes
from jaxcal.model.problem import Problem, require_problem
from jaxcal.results.diagnostics.importance import resampled
from jaxcal.results.posterior import Population, Posterior
from jaxcal.results.record import Record
from jaxcal.runtime.arrays import take
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import Key, generator, key_data_of
from jaxcal.runtime.parallel import devices
from jaxcal.runtime.parallel.threads import on_cpu
from jaxcal.runtime.precision import precision, require


def choose_method(problem: Problem) -> Method:
    if problem.simulator.stochastic:
        return ABC(budget=1_000_000 if problem.simulator.traceable else 100_000)
    if not problem.execution.differentiable:
        return Gibbs() if problem.nuisance else Metropolis()  # type: ignore[call-arg]
    if not devices.threaded():
        return ChEES(chains=(8 if on_cpu() else 64) * jax.device_count())
    # For a few field points, reading a large emulator's factors is the whole cost, and vmapped chains share it.
    factor_bytes = sum(emulator.surface_bytes for emulator in problem.emulators)
    if not problem.traits.samples_emulator and problem.field.sites <= 4 and factor_bytes > 2**23:
        return ChEES(chains=16, warmup=120)
    return NUTS()


def calibrate(
    problem: Problem, method: Method | None = None, *, key: Key, checkpoint: Any = None, progress: bool | None = None
) -> Posterior:
    """Sample the posterior. Without a `method`, one is picked to suit the problem and the device.

    It warns if the draws cannot be trusted. `progress=None` shows a bar in a terminal or a notebook only.
    `checkpoint` is a file in which the run keeps its state. The same call then resumes from it, to the same draws.
    """
    require_problem(problem, likelihood=False)
    if not problem.traits.has_posterior:
        raise InputError("ResidualSVD gives a point estimate, not a posterior. Use jc.optimize, or jc.Discrepancy().")
    method = choose_method(problem) if method is None else method
    check_type("method", method, Method, "a method such as jc.NUTS()")
    words = tuple(map(int, key_data_of(key)))
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
    method.check(target)
    kept = None
    if checkpoint is not None:
        problem, kept = open_checkpoint(checkpoint, problem, method, words)
    with precision(problem.dtype):
        if kept is not None and kept.saved:
            target = problem.unconstrained()
        job = Job(generator(key), progress, kept)
        cut = target.likelihood.imputed is not None
        sampled, imputed = sample_cut(method, target, job) if cut else (method.sample(target, job), {})
        params = target.priors.params(sampled.positions) | imputed
        names, population = tuple(params), None
        if sampled.weights is not None:
            population = Population(take(params, 0), sampled.weights)
            params = take(params, (slice(None), job.rng.permutation(resampled(sampled.weights, job.rng))))
        record = Record(repr(method), words, sampled.notes + rounding_notes(problem, take(params, 0)))
        posterior = Posterior(
            problem, tuple(params[n] for n in names), sampled.stats, sampled.figures, names, record, population
        )
        for message in posterior.sampling_problems():
            warn(message)
    return posterior
