"""The average of a GP over several trees."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcal.emulators.bundle import Bundle, side_by_side
from jaxcal.gp.design import Design
from jaxcal.gp.surface import PredictiveMoments, Surface
from jaxcal.runtime.arrays import Array


class Forest(Surface):
    """The mean and covariance of an equal mixture of the trees' GPs."""

    trees: Bundle
    splits_theta: bool = eqx.field(static=True)  # whether any tree does, so that the likelihood jumps in theta

    @property
    def differentiable(self) -> bool:
        return not self.splits_theta

    @property
    def footprint(self) -> float:
        return self.trees.footprint

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        return _mixed(self.trees.pointwise(points), axis=1)

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> PredictiveMoments:
        each = self.trees.at_theta(x, theta, joint)
        if not joint:
            return _mixed(each, axis=0)
        mean = each.mean.mean(axis=0)
        cov = each.cov.mean(axis=0) + _between_trees(each.mean, each.mean)
        return PredictiveMoments(mean, cov, each.noise.mean(axis=0))

    def cross(
        self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Float[Array, " p"]
    ) -> Float[jax.Array, "n m"]:
        within_trees = self.trees.cross(a, b, theta).mean(axis=0)
        at_a = self.trees.at_theta(a, theta, joint=False)
        at_b = self.trees.at_theta(b, theta, joint=False)
        return within_trees + _between_trees(at_a.mean, at_b.mean)

    def leave_one_out(self, design: Design, sites: Int[np.ndarray, " s"]) -> PredictiveMoments:
        each = []
        for tree in self.trees.unstacked():
            moments = tree.leave_one_out(design, sites)
            assert moments is not None  # each is a `Kriging`
            each.append(moments)
        return _mixed(side_by_side(each), axis=1)


def _mixed(each: PredictiveMoments, axis: int) -> PredictiveMoments:
    """Of means and variances that have the trees along `axis`."""
    mean = each.mean.mean(axis=axis)
    variance = each.cov.mean(axis=axis) + each.mean.var(axis=axis)
    return PredictiveMoments(mean, variance, each.noise.mean(axis=axis))


def _between_trees(a: Float[Array, "trees n"], b: Float[Array, "trees m"]) -> Float[Array, "n m"]:
    """The covariance of their means."""
    return (a - a.mean(axis=0, keepdims=True)).T @ (b - b.mean(axis=0, keepdims=True)) / len(a)
