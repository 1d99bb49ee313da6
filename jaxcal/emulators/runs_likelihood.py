"""What "full" and "cut" coupling need of an emulator."""

import abc
from typing import Self

import jax
from jaxtyping import Float

from jaxcal.gp.surface import PredictiveMoments, Surface
from jaxcal.runtime.arrays import Array, Params
from jaxcal.target.likelihood import DataSet, LogLikelihood


class RunsLikelihood(LogLikelihood):
    """The likelihood of an emulator's runs in its hyperparameters, and the emulator at any value of them.

    By itself it is the first stage of "cut" coupling. Its `guesses` are the fitted values.
    """

    @abc.abstractmethod
    def surface(self, params: Params) -> Surface:
        """The emulator's surface at these hyperparameters, under `jit`."""

    @property
    @abc.abstractmethod
    def surface_bytes(self) -> float:
        """Roughly the working memory of `surface`."""

    @abc.abstractmethod
    def joint(
        self, params: Params, x: Float[Array, "n q"], theta: Float[Array, " p"]
    ) -> tuple[Float[jax.Array, ""], PredictiveMoments]:
        """Its own value, and the simulator at (x, theta) given the runs. The two share a factorisation."""

    @abc.abstractmethod
    def draw_runs(self, params: Params, keys: jax.Array) -> DataSet:
        """Outputs at the runs' inputs, from the model, as `with_data` takes them. It gets two keys."""

    @abc.abstractmethod
    def with_data(self, data: DataSet) -> Self:
        """With other outputs at the same inputs."""
