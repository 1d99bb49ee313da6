"""`Solver`: all that the runs' likelihood needs of their covariance matrix."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Float

from jaxcal.gp.design import Design
from jaxcal.runtime.arrays import Array

# Three matrices of 8-byte numbers: the covariance, its factor or eigenvectors, and a gradient.
BYTES_PER_ENTRY = 24.0


class Forms(NamedTuple):
    """For a covariance K and rows B. Every density, trend and conditional of a GP is a function of these two."""

    log_determinant: Float[jax.Array, ""]  # log |K|
    products: Float[jax.Array, "r r"]  # B K^-1 B'


class Solver(eqx.Module):
    """K, the covariance of the mean outputs of a design's sites, at given hyperparameters.

    A subclass uses some structure of K. It owes `forms` and `working_bytes`, and `solver_for` says when it applies.
    """

    @abc.abstractmethod
    def forms(self, rows: Float[Array, "r m"]) -> Forms:
        """Of rows with a value for each site. It must be differentiable, in K and in the rows."""

    @staticmethod
    @abc.abstractmethod
    def working_bytes(design: Design) -> float:
        """Roughly the memory of one evaluation with its gradient."""
