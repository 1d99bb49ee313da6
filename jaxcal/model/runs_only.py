"""An emulator's hyperparameters given the runs alone, in the shape that samplers expect of a problem."""

from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Float

from jaxcal.emulators.exact import prefixed
from jaxcal.gp.marginal import Marginal
from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import Prior
from jaxcal.runtime.arrays import Params
from jaxcal.simulators.base import Simulator


class RunsOnly(eqx.Module):
    marginal: Marginal
    guesses: Params
    simulator: ClassVar[Simulator] = Simulator()

    def __init__(self, problem: Problem) -> None:
        emulator: Any = problem.simulator
        assert problem.marginal is not None
        self.marginal = problem.marginal
        self.guesses = {name: value for name, value in prefixed(emulator.fitted).items() if name in self.marginal.free}

    @property
    def free(self) -> dict[str, Prior]:
        return self.marginal.free

    @property
    def evaluation_bytes(self) -> float:
        return self.marginal.evaluation_bytes

    def score(self, params: Params, moments: Any = None) -> Float[jax.Array, ""]:
        return self.marginal.score(params)
