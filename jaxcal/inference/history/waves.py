"""`history_match`: ruling out the parameters that cannot have produced the field data."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jaxcal.emulators.choice import emulate
from jaxcal.emulators.emulator import Emulator
from jaxcal.inference.history.match import HistoryMatch
from jaxcal.model.problem import Problem, require_problem
from jaxcal.priors.independent import IndependentPriors
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.checks import check_choice, check_int, check_positive
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import Key, generator, new_key_data
from jaxcal.runtime.precision import precision, require
from jaxcal.simulators.campaigns.designs import crossed
from jaxcal.simulators.campaigns.simulate import simulate
from jaxcal.simulators.external.program import Program
from jaxcal.simulators.external.simulator import External


def history_match(
    problem: Problem,
    *,
    key: Key,
    waves: int = 1,
    simulator: Any = None,
    runs: int | None = None,
    replicates: int | None = None,
    model: Any = None,
    cutoff: float | None = None,
    rule: int | str = "largest",
    particles: int = 4096,
    store: Any = None,
) -> HistoryMatch:
    """An observation's implausibility is its error over the sd of emulator, discrepancy, noise and a stochastic
    simulator.

    The `rule` takes the "largest", the n-th largest for an int n, or the "multivariate" distance. The `cutoff` is 3, or
    for "multivariate" the root of the 99.5% point of chi-squared.

    The first wave uses the problem's emulator or JAX function. Each further wave draws `runs` settings of theta from
    what is left, runs `simulator` there at each of the field's inputs, keeps the runs under `store`, and fits `model`
    to them. A `Command` or a stochastic simulator is emulated so from the first wave on, and a `BlackBox` too if
    `waves` or `runs` is given; otherwise it is called directly, many thousands of times.
    """
    require_problem(problem, likelihood=False)
    if not (problem.traits.has_gaussian_errors and problem.traits.has_posterior) or not problem.theta.free:
        raise InputError("History matching needs a free theta and Gaussian errors. Use jc.Noise and jc.Discrepancy.")
    if problem.traits.has_improper_prior:
        raise InputError('A discrepancy with a flat trend rules nothing out. Give it mean="zero" and a larger sd.')
    rng, waves, values = generator(key), check_int("waves", waves), int(np.sum(~np.isnan(problem.field.y)))
    rule = (
        check_int("rule", rule)
        if not isinstance(rule, str)
        else 1
        if check_choice("rule", rule, ("largest", "multivariate")) == "largest"
        else rule
    )
    if isinstance(rule, int) and rule > values:
        raise InputError(f"rule={rule} asks for more observations than the field's {values}.")
    usual = float(np.sqrt(scipy.stats.chi2.ppf(0.995, values))) if rule == "multivariate" else 3.0
    emulated, own = isinstance(problem.simulator, Emulator), problem.simulator
    if simulator is None and emulated and waves > 1:
        raise InputError("Further waves need new runs. Pass simulator=, such as jc.BlackBox(f), or leave waves at 1.")
    cheap = own.traceable or (
        isinstance(own, External) and not isinstance(own.call, Program) and waves == 1 and runs is None
    )
    ready = emulated or (cheap and not own.stochastic)
    with precision(require(problem.dtype)):
        space = IndependentPriors.of(problem.theta.free)
        match = HistoryMatch(
            (), space, _settings(problem, rng), usual if cutoff is None else check_positive("cutoff", cutoff), rule
        )
        size = 10 * (space.dimension + 1) if runs is None else check_int("runs", runs, 3)
        positions = space.draw(rng, max(size, check_int("particles", particles, 100)))
        for wave in range(1 if ready and not emulated and simulator is None else waves):
            current = problem
            if wave or not ready:
                folder = None if store is None else Path(store) / f"wave-{wave + 1}"
                theta = problem.likelihood.thetas(space.params(rng.permutation(positions)[:size]))
                current = _refitted(
                    problem, own if simulator is None else simulator, theta, replicates, model, folder, rng
                )
            match = dataclasses.replace(match, problems=(*match.problems, current))
            positions, fraction = match.explore(len(positions), rng)
            if fraction > 0.02 and current.simulator.traceable:  # counting is then more precise than splitting
                fraction = float(
                    np.mean(match.score(space.params(space.draw(rng, 8 * len(positions)))) <= match.cutoff)
                )
            match = dataclasses.replace(match, fractions=(*match.fractions, fraction))
            if not fraction:
                match = dataclasses.replace(match, conflict=match.explain(positions[:256]))
                warn(str(match.conflict))
                break
    return match


def _settings(problem: Problem, rng: np.random.Generator) -> Params:
    if not problem.nuisance:
        return {}
    space = IndependentPriors.of(problem.nuisance)
    medians = {name: np.median(values, axis=0) for name, values in space.params(space.draw(rng, 4096)).items()}
    if sizes := {name: value.round(6).tolist() for name, value in medians.items() if name.endswith(("sd", "variance"))}:
        warn(
            f"History matching does not estimate errors, so it takes their prior medians: {sizes}. "
            "To rule out more, fix "
            "them, as with jc.Noise(sd=...) and jc.Discrepancy(sd=...)."
        )
    return medians


def _refitted(
    problem: Problem, simulator: Any, theta: Params, replicates: Any, model: Any, store: Any, rng: Any
) -> Problem:
    """The problem with an emulator of new runs. They cover only what is left, by design, so no range is checked."""
    field, old = problem.field, problem.simulator
    random = getattr(simulator, "stochastic", False) or old.noisy
    plan = crossed(field, theta, (5 if random else 1) if replicates is None else check_int("replicates", replicates))
    support = old.runs.support if isinstance(old, Emulator) else old.default_support(field)
    runs = simulate(simulator, plan, key=new_key_data(rng), store=store, support=support)
    emulator = emulate(runs, model, key=new_key_data(rng), dtype=problem.dtype)
    return problem.with_emulator(emulator)
