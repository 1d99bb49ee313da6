"""Telling whether a checkpoint belongs to this call, and taking up the run as it was."""

from typing import NamedTuple

import numpy as np

from jaxcal.inference.method import Method
from jaxcal.model.conditional.synthetic import draw_runs
from jaxcal.model.defaults.chosen import Defaults
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import fingerprint
from jaxcal.runtime.files import PathLike
from jaxcal.runtime.precision import precision
from jaxcal.storage.checkpoint import Checkpoint
from jaxcal.storage.identity import method_digest, statement_of
from jaxcal.target.target import Target

_PROBE_POINTS = 4  # part of the format, as is the seed that places them


class Resumed(NamedTuple):
    """A run as its checkpoint began it.

    Attributes:
        problem: Under the defaults that the run began with, which a later release may have retuned.
        target: That problem's.
        checkpoint: The open file.
    """

    problem: Problem
    target: Target
    checkpoint: Checkpoint


def open_checkpoint(
    path: PathLike, problem: Problem, target: Target, method: Method, key_data: tuple[int, ...]
) -> Resumed:
    """It raises `ForeignCheckpoint` if the file is from another run.

    Call it outside `precision`: stored defaults are applied as the problem's constructor applied its own.
    """
    statement = statement_of(problem)
    identity = {
        "data, model or priors": statement.digest,
        "method": method_digest(method),
        "key": fingerprint(key_data),
    }
    checkpoint = Checkpoint(path, identity)
    if checkpoint.saved is not None:
        defaults = checkpoint.saved.defaults
        assert defaults is None or isinstance(defaults, Defaults)
        problem = problem.with_defaults(defaults)
        with precision(problem.dtype):
            target = problem.unconstrained()
    with precision(problem.dtype):
        probe = _probe(problem, target) if statement.code else np.zeros(0)
    checkpoint.begin(probe, problem.defaults)
    return Resumed(problem, target, checkpoint)


def _probe(problem: Problem, target: Target) -> np.ndarray:
    """Code cannot be stored, so it is known by what it gives at a few fixed points."""
    rng = np.random.default_rng(0)
    positions = target.priors.draw(rng, _PROBE_POINTS)
    if not target.execution.stochastic:
        return target.log_densities(positions)
    if not target.execution.traceable:
        return np.zeros(0)  # runs would count against ABC's budget
    return draw_runs(problem, {**target.priors.params(positions)}, rng)
