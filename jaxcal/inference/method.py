"""What `calibrate` asks of a method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.runtime.errors import InputError
from jaxcal.storage.checkpoint import Checkpoint
from jaxcal.storage.identity import call_text, fields_of
from jaxcal.target.target import Target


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
    checkpoint: Checkpoint | None = None
    imputed: Callable[[int], Target] | None = None  # under "cut" coupling, the target given each imputation


class Method(eqx.Module):
    needs_gradients: ClassVar[bool] = False

    def check(self, target: Target) -> None:
        """Raise `InputError`, naming what would work, if it cannot serve this target."""
        target.execution.require_likelihood()
        if self.needs_gradients and not target.execution.differentiable:
            raise InputError(
                f"{type(self).__name__} follows gradients, and the likelihood through {target.likelihood.describe()} "
                "has none that it could trust. Use jc.Gibbs(), jc.Metropolis() or jc.SMC(), or leave the method out."
            )

    def sample(self, target: Target, job: Job) -> Sampled:
        raise NotImplementedError

    def __repr__(self) -> str:
        return call_text(type(self).__name__, fields_of(self))
