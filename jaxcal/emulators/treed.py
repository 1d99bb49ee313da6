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
from scipy.special import logsumexp

from jaxcal.emulators.bundle import Bundle, side_by_side
from jaxcal.emulators.design import Design
from jaxcal.emulators.gp import GPSettings, factored, prefixed, unprefixed
from jaxcal.emulators.kriging import Kriging
from jaxcal.emulators.marginal import PREFIX, Marginal
from jaxcal.emulators.surface import Belief, Fitted, Surface, with_theta
from jaxcal.emulators.trees import Partitions, Split, Tree, as_array, leaves_of
from jaxcal.kernels.stationary import Kernel
from jaxcal.parameters.climb import Peak, climb_all
from jaxcal.parameters.hyper import log_normal
from jaxcal.parameters.priors import Prior
from jaxcal.parameters.process import Covariance
from jaxcal.parameters.unconstrained import Unconstrained, density_and_gradient
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.compile import host_jit
from jaxcal.runtime.errors import InputError, count

MOST_RUNS = 2000


class Partitioned(eqx.Module):
    """common GP + in each leaf (its own level + its own GP, with the same correlation)."""

    common: Covariance
    splits: Float[Array, "rows 3"]
    own_variance: Float[Array, ""]
    level_variance: Float[Array, ""]

    @property
    def variance(self) -> Any:
        return self.common.variance + self.own_variance + self.level_variance

    def __call__(self, a: Float[Array, "n D"], b: Float[Array, "m D"]) -> Float[jax.Array, "n m"]:
        shared, same = self.common(a, b), leaves_of(self.splits, a)[:, None] == leaves_of(self.splits, b)[None, :]
        return shared + same * (shared * (self.own_variance / self.common.variance) + self.level_variance)

    def at_theta(self, x: Array, theta: Array, runs: Array) -> jax.Array:
        return self(with_theta(x, theta), runs)

    def given_theta(self, a: Array, b: Array, theta: Array) -> jax.Array:
        return self(with_theta(a, theta), with_theta(b, theta))


class Leaves(eqx.Module):
    """The runs' likelihood under one tree."""

    marginal: Marginal
    splits: Float[Array, "rows 3"]
    spread: Float[Array, ""]

    @property
    def free(self) -> dict[str, Prior]:
        own = {"leaf_sd": log_normal(0.1 * self.spread, 2.5), "jump_sd": log_normal(0.5 * self.spread, 1.5)}
        return self.marginal.free | prefixed(own)

    @property
    def item_bytes(self) -> float:
        return self.marginal.item_bytes

    def settings(self, params: Params) -> tuple[Any, jax.Array]:
        common, nugget = self.marginal.settings(params)
        covariance = Partitioned(common, self.splits, params[f"{PREFIX}leaf_sd"] ** 2, params[f"{PREFIX}jump_sd"] ** 2)
        return covariance, self.marginal.floored(nugget, covariance)

    def kriging(self, params: Params) -> Kriging:
        covariance, nugget = self.settings(params)
        return Kriging(covariance, nugget, self.marginal.trend, self.marginal.design)

    def score(self, params: Params) -> Float[jax.Array, ""]:
        return self.marginal.under(*self.settings(params))


_score = host_jit(lambda leaves, params: leaves.score(params))
_krige = host_jit(Leaves.kriging)


@host_jit
def _precision(leaves: Leaves, params: Params) -> tuple[Array, Array]:
    kriging = leaves.kriging(params)
    return kriging.weights, (root := kriging.precision_root()) @ root.T


def _mixed(beliefs: Belief, axis: int) -> Belief:
    mean = beliefs.mean.mean(axis=axis)
    if beliefs.cov.ndim == 3:
        return Belief(mean, beliefs.cov.mean(axis=0) + _scatter(beliefs.mean, beliefs.mean), beliefs.noise.mean(axis=0))
    return Belief(mean, beliefs.cov.mean(axis=axis) + beliefs.mean.var(axis=axis), beliefs.noise.mean(axis=axis))


def _scatter(a: Float[Array, "trees n"], b: Float[Array, "trees m"]) -> Float[Array, "n m"]:
    return (a - a.mean(axis=0, keepdims=True)).T @ (b - b.mean(axis=0, keepdims=True)) / len(a)


class Forest(Surface):
    """The mean and covariance of the average over trees."""

    trees: Bundle
    splits_theta: bool = eqx.field(static=True)

    @property
    def smooth(self) -> bool:
        return not self.splits_theta

    @property
    def footprint(self) -> float:
        return self.trees.footprint

    def pointwise(self, points: Float[Array, "n D"]) -> Belief:
        return _mixed(self.trees.pointwise(points), 1)

    def at_theta(self, x: Float[Array, "n q"], theta: Float[Array, " p"], joint: bool) -> Belief:
        return _mixed(self.trees.at_theta(x, theta, joint), 0)

    def cross(self, a: Float[Array, "n q"], b: Float[Array, "m q"], theta: Array) -> Float[jax.Array, "n m"]:
        return self.trees.cross(a, b, theta).mean(axis=0) + _scatter(
            *(self.trees.at_theta(x, theta, False).mean for x in (a, b))
        )

    def leave_one_out(self, design: Design, sites: np.ndarray) -> Belief:
        return _mixed(
            side_by_side([self.trees.member(i).leave_one_out(design, sites) for i in range(self.trees.size)]), 1
        )


class _Search:
    """Grows a tree while the evidence rises, refitting the hyperparameters at each split."""

    def __init__(self, leaves: Leaves, partitions: Partitions) -> None:
        self.target, self.partitions = jax.device_put(Unconstrained.of(leaves)), partitions

    def under(self, tree: Tree) -> Unconstrained:
        return eqx.tree_at(lambda t: t.model.splits, self.target, as_array(tree, self.partitions.most_splits))

    def refit(self, tree: Tree, starts: list[np.ndarray]) -> Peak:
        target = self.under(tree)
        return climb_all(lambda z: density_and_gradient(z, target), starts, steps=60, tolerance=1e-2)[0]

    def scan(self, tree: Tree, position: np.ndarray, slopes: bool) -> tuple[Split, float] | None:
        """The likeliest next split, and the log of the length over which it is about as likely.

        Letting the points on one side shift by a level, or by `slopes` too, is a rank-one update. So every possible
        split is scored at once, from running sums of the precision matrix.
        """
        partitions, params = self.partitions, self.target.space.params(position)
        weights, precision = (np.asarray(part, float) for part in _precision(self.under(tree).model, params))
        points, labels, least = partitions.points, partitions.labels(tree), partitions.least_leaf
        variance, found = 2 * max(float(params[f"{PREFIX}jump_sd"]), 0.3 * float(self.target.model.spread)) ** 2, []
        for leaf, column in ((leaf, column) for leaf in range(len(tree) + 1) for column in partitions.columns):
            rows = np.flatnonzero(labels == leaf)
            rows = rows[np.argsort(points[rows, column], kind="stable")]
            values, block, gain = points[rows, column], np.tril(precision[np.ix_(rows, rows)], -1), np.zeros(len(rows))
            others = [points[rows, c] for c in partitions.columns if slopes and c != column and np.ptp(points[rows, c])]
            for shape in (np.ones(len(rows)), *((other - other.mean()) / np.ptp(other) for other in others)):
                pull = np.cumsum(shape * weights[rows])
                stiffness = 1 + variance * np.maximum(
                    np.cumsum(shape * (2 * block @ shape + shape * precision[rows, rows])), 0
                )
                gain += 0.5 * (variance * pull**2 / stiffness - np.log(stiffness))
            gaps = np.diff(values)
            gaps[: least - 1] = gaps[len(rows) - least :] = 0
            if len(rows) >= 2 * least and gaps.any():
                gain = np.where(gaps > 0, gain[:-1], -np.inf)
                best = int(np.argmax(gain))
                split, mass = Split(leaf, int(column), values[best] + gaps[best] / 2), logsumexp(gain, b=gaps)
                found.append((mass + partitions.walk((*tree, split))[0], split, mass - gain[best]))
        return max(found)[1:] if found else None

    def grow(self, start: np.ndarray) -> tuple[Tree, np.ndarray]:
        tree: Tree = ()
        peak = self.refit(tree, [start])
        while len(tree) < self.partitions.most_splits:
            trials, tried = [], set()
            for slopes in (False, True):
                first = self.scan(tree, peak.position, slopes)
                if first is None or first[0][:2] in tried:
                    continue
                tried.add(first[0][:2])
                # A GP that had to bridge the jump has short lengthscales, so the priors' medians are tried too.
                fit = self.refit((*tree, first[0]), [peak.position, 0 * peak.position])
                options = [(first, fit)]
                if (second := self.scan(tree, fit.position, slopes)) and second[0] != first[0]:
                    options.append((second, self.refit((*tree, second[0]), [fit.position])))
                elif second:
                    options = [(second, fit)]
                trials += [(f.value + length + self.partitions.walk((*tree, s))[0], s, f) for (s, length), f in options]
            if (
                not trials
                or (best := max(trials, key=lambda trial: trial[0]))[0] <= peak.value + self.partitions.walk(tree)[0]
            ):
                break
            tree, peak = (*tree, best[1]), best[2]
        return tree, peak.position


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
        self.trees, self.moves = count("trees", trees), count("moves", moves, trees)
        self.max_leaves, self.min_leaf = count("max_leaves", max_leaves, 2), count("min_leaf", min_leaf)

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
        search = _Search(self._leaves(design, as_array((), partitions.most_splits)), partitions)
        space = search.target.space
        start = space.positions(prefixed(stationary | {"leaf_sd": 0.1 * design.spread, "jump_sd": 0.5 * design.spread}))
        tree, position = search.grow(start)
        if not tree:
            return stationary
        params = space.params(position)
        chain = partitions.sample(tree, lambda t: float(_score(search.under(t).model, params)), self.moves, rng)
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
