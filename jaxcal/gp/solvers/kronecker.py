"""A product design, whose covariance is that over theta times that over x."""

from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.gp.process import Covariance
from jaxcal.gp.solvers.base import BYTES_PER_ENTRY, Forms, Solver
from jaxcal.linalg.kronecker import kronecker_forms
from jaxcal.runtime.arrays import Array


class KroneckerSolver(Solver):
    """Its cost is cubic in the settings of theta and in those of x, not in their product."""

    covariance: Covariance
    noise: Float[Array, ""]  # the variance of one run, which must be the same at every site
    design: Design

    def forms(self, rows: Float[Array, "r m"]) -> Forms:
        design = self.design
        assert design.product is not None
        theta_count, x_count = design.product
        theta = design.points[::x_count, design.split :]
        x = design.points[:x_count, : design.split]
        over_theta = self.covariance.over_theta(theta, theta)
        over_x = self.covariance.over_x(x, x)
        nugget = self.noise / design.counts[0]  # every site has as many runs
        return Forms(*kronecker_forms(over_theta, over_x, nugget, rows.reshape(-1, theta_count, x_count)))

    @staticmethod
    def working_bytes(design: Design) -> float:
        assert design.product is not None
        return BYTES_PER_ENTRY * design.size * sum(design.product)
