"""What `calibrate` asks of a method."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.model.problem import Problem
from jaxcal.priors.independent import Target
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError


@dataclasses.dataclass(frozen=True)
class Sampled:
    positions: Float[np.ndarray, "chain draw dim"]
    stats: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    figures: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    weights: Float[np.ndarray, " draw"] | None = None  # of a single chain of weighted particles


@dataclasses.dataclass(frozen=True)
class Job:
    """What a run needs besides its target."""

    rng: np.random.Generator
    progress: bool | None = False
    checkpoint: Any = None
    imputed: Callable[[int], Target] | None = None  # under "cut" coupling, the target given each imputation


class Method(eqx.Module):
    needs_gradients: ClassVar[bool] = False

    def check(self, problem: Problem) -> None:
        """Raise `InputError`, naming what would work, if it cannot serve this problem."""
        require_likelihood(problem)
        if self.needs_gradients and not problem.smooth:
            raise InputError(
                f"{type(self).__name__} follows gradients, "
                f"and the likelihood through {problem.simulator.describe()} has "
                "none that it could trust. Use jc.Gibbs(), jc.Metropolis() or jc.SMC(), or leave the method out."
            )

    def sample(self, target: Target, job: Job) -> Sampled:
        raise NotImplementedError

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        settings = (
            f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r}" for name, value in values.items()
        )
        return f"{type(self).__name__}({', '.join(settings)})"


def require_likelihood(problem: Problem) -> None:
    if problem.simulator.stochastic:
        raise InputError(
            "A simulator that draws random outputs has no likelihood. Use jc.calibrate with jc.ABC(), or run it with "
            "jc.simulate and emulate those runs with jc.HetGP()."
        )


def require_problem(problem: Any, likelihood: bool = True) -> None:
    check_type("problem", problem, Problem, "a jc.Problem")
    if not problem.free:
        raise InputError("Every parameter of this problem is fixed. Give at least one a prior.")
    if likelihood:
        require_likelihood(problem)
