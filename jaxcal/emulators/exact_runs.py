"""The runs' likelihood under an exact GP."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcal.emulators.runs_likelihood import RunsLikelihood
from jaxcal.gp.kriging import Kriging
from jaxcal.gp.marginal import Marginal
from jaxcal.gp.solvers.dense import DenseSolver
from jaxcal.gp.surface import PredictiveMoments
from jaxcal.linalg.lapack import cholesky
from jaxcal.priors.distributions import Prior
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.modules import replaced
from jaxcal.target.likelihood import DataSet, Execution, Simulated


class ExactRuns(RunsLikelihood):
    """A `Marginal`, with the values at which the emulator was fitted."""

    marginal: Marginal
    fitted: Params

    @property
    def free(self) -> dict[str, Prior]:
        return self.marginal.free

    @property
    def execution(self) -> Execution:
        return self.marginal.execution

    @property
    def guesses(self) -> Params:
        return {name: value for name, value in self.fitted.items() if name in self.free}

    def __call__(self, params: Params, simulated: Simulated | None = None) -> Float[jax.Array, ""]:
        return self.marginal(params)

    def surface(self, params: Params) -> Kriging:
        return Kriging.at(self.marginal, params)

    @property
    def surface_bytes(self) -> float:
        return DenseSolver.working_bytes(self.marginal.design)  # kriging is dense, even on a product design

    def joint(
        self, params: Params, x: Float[Array, "n q"], theta: Float[Array, " p"]
    ) -> tuple[Float[jax.Array, ""], PredictiveMoments]:
        return self.marginal.joint(params, x, theta)

    def draw_runs(self, params: Params, keys: jax.Array) -> DataSet:
        design = self.marginal.design
        covariance, nugget = self.marginal.settings(params)
        means_key, scatter_key = keys
        lower = cholesky(DenseSolver(covariance, nugget, design).matrix())
        means = self.marginal.trend.offset + lower @ jax.random.normal(means_key, (design.size,))
        squares = jax.random.chisquare(scatter_key, jnp.maximum(design.counts - 1, 1))
        return {"means": means, "scatter": jnp.where(design.counts > 1, nugget * squares, 0)}

    def with_data(self, data: DataSet) -> "ExactRuns":
        design = replaced(self.marginal.design, means=data["means"], scatter=data["scatter"])
        return replaced(self, marginal=replaced(self.marginal, design=design))
