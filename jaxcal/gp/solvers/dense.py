"""Any covariance, by its Cholesky factor."""

import jax
from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.gp.process import CovarianceFunction
from jaxcal.gp.solvers.base import BYTES_PER_ENTRY, Forms, Solver
from jaxcal.linalg.dense import add_diagonal, dense_forms
from jaxcal.runtime.arrays import Array


class DenseSolver(Solver):
    """Its cost is cubic in the sites."""

    covariance: CovarianceFunction
    noise: Float[Array, ""] | Float[Array, " m"]  # the variance of one run
    design: Design

    def matrix(self) -> Float[jax.Array, "m m"]:
        points = self.design.points
        return add_diagonal(self.covariance(points, points), self.noise / self.design.counts)

    def forms(self, rows: Float[Array, "r m"]) -> Forms:
        return Forms(*dense_forms(self.matrix(), rows))

    @staticmethod
    def working_bytes(design: Design) -> float:
        return BYTES_PER_ENTRY * design.size**2
