"""A treed GP (Gramacy and Lee 2008) for simulators that jump, whose leaves also share a common part.

Independent leaves would each have to learn the whole response afresh, which costs more evidence than a modest jump
brings. A tree enters as a mask on one covariance matrix, so every tree has the same shapes and nothing recompiles.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcal.emulators.bundle import Bundle, side_by_side
from jaxcal.emulators.exact import GPSettings, factored, prefixed, unprefixed
from jaxcal.emulators.treed.leaves import Leaves, Search
from jaxcal.emulators.treed.trees import Partitions, as_array
from jaxcal.gp.design import Design
from jaxcal.gp.kernels.base import Kernel
from jaxcal.gp.surface import Fitted, PredictiveMoments, Surface
from jaxcal.runtime.arrays import Array
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.storage.schema import stored

MOST_RUNS = 2000


_score = host_jit(lambda leaves, params: leaves(params))
_krige = host_jit(Leaves.kriging)


def _mixed(beliefs: PredictiveMoments, axis: int) -> PredictiveMoments:
    mean = beliefs.mean.mean(axis=axis)
    if beliefs.cov.ndim == 3:
        return PredictiveMoments(
            mean, beliefs.cov.mean(axis=0) + _scatter(beliefs.mean, beliefs.mean), beliefs.noise.mean(axis=0)
        )
    return PredictiveMoments(
        mean, beliefs.cov.mean(axis=axis) + beliefs.mean.var(axis=axis), beliefs.noise.mean(axis=axis)
    )


def _scatter(a: Float[Array, "trees n"], b: Float[Array, "trees m"]) -> Float[Array, "n m"]:
    return (a - a.mean(axis=0, keepdims=True)).T @ (b - b.mean(axis=0, keepdims=True)) / len(a)


class Forest(Surface):
    """The mean and covariance of the average over trees."""

    trees: Bundle
    splits_theta: bool = eqx.field(static=True)

    @property
    def differentiable(self) -> bool:
        return not self.splits_theta

    @property
    def footprint(self) -> float:
        return self.trees.footprint

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        return _mixed(self.trees.pointwise(points), 1)

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> PredictiveMoments:
        return _mixed(self.trees.at_theta(x, theta, joint), 0)

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        return self.trees.cross(a, b, theta).mean(axis=0) + _scatter(
            *(self.trees.at_theta(x, theta, False).mean for x in (a, b))
        )

    def leave_one_out(self, design: Design, sites: np.ndarray) -> PredictiveMoments:
        return _mixed(side_by_side([tree.leave_one_out(design, sites) for tree in self.trees.unstacked()]), 1)


@stored(
    "TreedGP", "kernel", "sd", "nugget_sd", "mean", "trees", "moves", "max_leaves", "min_leaf", "variance", "starts"
)
class TreedGP(GPSettings):
    """Splits the (x, theta) space into boxes where the simulator jumps, and averages over `trees` posterior trees.

    Each leaf has its own level and GP, added to a GP that all share. Hyperparameters are common to the leaves and are
    fitted under the best tree; `moves` Metropolis steps then explore trees. Its other arguments are those of `GP`.
    """

    trees: int = eqx.field(static=True)
    moves: int = eqx.field(static=True)
    max_leaves: int = eqx.field(static=True)
    min_leaf: int = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel | None = None,
        sd: Any = None,
        nugget_sd: Any = None,
        mean: Any = "constant",
        *,
        trees: int = 8,
        moves: int = 400,
        max_leaves: int = 8,
        min_leaf: int = 5,
        variance: Any = None,
        starts: int = 4,
    ) -> None:
        self.configure(kernel, sd, nugget_sd, mean, variance, starts)
        self.trees, self.moves = check_int("trees", trees), check_int("moves", moves, trees)
        self.max_leaves, self.min_leaf = check_int("max_leaves", max_leaves, 2), check_int("min_leaf", min_leaf)

    def check(self, design: Design) -> None:
        super().check(design)
        if design.size > MOST_RUNS:
            raise InputError(
                f"TreedGP takes at most {MOST_RUNS:,} distinct runs; got {design.size:,}. Use jc.LocalGP()."
            )

    def _leaves(self, design: Design, splits: Any) -> Leaves:
        return Leaves(self.marginal(dataclasses.replace(design, product=None)), splits, design.spread)

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        stationary = self.maximise(design, rng)
        partitions = Partitions(np.asarray(design.points), self.max_leaves - 1, self.min_leaf)
        search = Search(self._leaves(design, as_array((), partitions.most_splits)), partitions)
        space = search.target.priors
        start = space.positions(prefixed(stationary | {"leaf_sd": 0.1 * design.spread, "jump_sd": 0.5 * design.spread}))
        tree, position = search.grow(start)
        if not tree:
            return stationary
        params = space.params(position)
        chain = partitions.sample(tree, lambda t: float(_score(search.under(t).likelihood, params)), self.moves, rng)
        kept = [chain[i] for i in np.linspace(self.moves // 5, self.moves - 1, self.trees).astype(int)]
        trees = np.stack([as_array(t, max(1, *map(len, kept))) for t in kept])
        return stationary | unprefixed(params) | {"trees": trees}

    def surface(self, design: Design, fitted: Fitted) -> Surface:
        if "trees" not in fitted:
            return self.stationary(design, fitted)
        trees, params = fitted["trees"], prefixed({name: value for name, value in fitted.items() if name != "trees"})
        members = [factored(_krige(self._leaves(design, splits), params)) for splits in trees]
        return Forest(Bundle(members), bool(np.any((trees[:, :, 0] >= 0) & (trees[:, :, 1] >= design.split))))

    def report(self, fitted: Fitted) -> dict[str, Any]:
        """`splits` has each tree's (column, value) pairs, with the columns of x first."""
        trees = [
            [(int(column), float(value)) for leaf, column, value in tree if leaf >= 0]
            for tree in fitted.get("trees", np.zeros((1, 0, 3)))
        ]
        return super().report(fitted) | {"splits": trees}

    def describe(self, fitted: Fitted) -> str:
        leaves = 1 + np.mean([len(tree) for tree in self.report(fitted)["splits"]])
        size = " with a single leaf" if leaves == 1 else f" with {leaves:.1f} leaves on average"
        return "TreedGP" + size * bool(fitted)
