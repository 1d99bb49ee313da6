"""What `calibrate` asks of a method."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.model.problem import Problem
from jaxcal.parameters.unconstrained import Unconstrained
from jaxcal.runtime.errors import InputError, instance


@dataclasses.dataclass(frozen=True)
class Sampled:
    positions: Float[np.ndarray, "chain draw dim"]
    stats: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    figures: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Job:
    """What a run needs besides its target."""

    rng: np.random.Generator
    progress: bool | None = False
    checkpoint: Any = None


class Method(eqx.Module):
    def check(self, problem: Problem) -> None:
        """Raise `InputError`, naming what would work, if it cannot serve this problem."""

    def sample(self, target: Unconstrained, job: Job) -> Sampled:
        raise NotImplementedError

    def __repr__(self) -> str:
        settings = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(settings)})"


def require_problem(problem: Any) -> None:
    instance("problem", problem, Problem, "a jc.Problem")
    if not problem.free:
        raise InputError("Every parameter of this problem is fixed. Give at least one a prior.")
