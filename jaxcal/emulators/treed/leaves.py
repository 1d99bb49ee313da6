"""The likelihood of the runs under one tree, and the search for the best tree."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jaxcal.emulators.exact import prefixed
from jaxcal.emulators.treed.trees import Partitions, Split, Tree, as_array, leaves_of
from jaxcal.gp.kriging import Kriging
from jaxcal.gp.marginal import PREFIX, Marginal
from jaxcal.gp.process import Covariance
from jaxcal.gp.surface import with_theta
from jaxcal.optimizers.lbfgs import LbfgsResult, lbfgs_from_each
from jaxcal.priors.distributions import Prior
from jaxcal.priors.settings import log_normal
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.target.likelihood import Execution, LogLikelihood, Simulated
from jaxcal.target.target import Target, density_and_gradient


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


class Leaves(LogLikelihood):
    """The runs' likelihood under one tree."""

    marginal: Marginal
    splits: Float[Array, "rows 3"]
    spread: Float[Array, ""]

    @property
    def free(self) -> dict[str, Prior]:
        own = {"leaf_sd": log_normal(0.1 * self.spread, 2.5), "jump_sd": log_normal(0.5 * self.spread, 1.5)}
        return self.marginal.free | prefixed(own)

    @property
    def execution(self) -> Execution:
        return self.marginal.execution

    def settings(self, params: Params) -> tuple[Any, jax.Array]:
        common, nugget = self.marginal.settings(params)
        covariance = Partitioned(common, self.splits, params[f"{PREFIX}leaf_sd"] ** 2, params[f"{PREFIX}jump_sd"] ** 2)
        return covariance, self.marginal.floored(nugget, covariance)

    def kriging(self, params: Params) -> Kriging:
        covariance, nugget = self.settings(params)
        return Kriging(covariance, nugget, self.marginal.trend, self.marginal.design)

    def __call__(self, params: Params, simulated: Simulated | None = None) -> Float[jax.Array, ""]:
        return self.marginal.under(*self.settings(params))


@host_jit
def _precision(leaves: Leaves, params: Params) -> tuple[Array, Array]:
    kriging = leaves.kriging(params)
    return kriging.weights, (root := kriging.precision_root()) @ root.T


class Search:
    """Grows a tree while the evidence rises, refitting the hyperparameters at each split."""

    def __init__(self, leaves: Leaves, partitions: Partitions) -> None:
        self.target, self.partitions = jax.device_put(Target.of(leaves)), partitions

    def under(self, tree: Tree) -> Target:
        return eqx.tree_at(lambda t: t.likelihood.splits, self.target, as_array(tree, self.partitions.most_splits))

    def refit(self, tree: Tree, starts: list[np.ndarray]) -> LbfgsResult:
        target = self.under(tree)
        return lbfgs_from_each(lambda z: density_and_gradient(z, target), starts, steps=60, tolerance=1e-2)[0]

    def scan(self, tree: Tree, position: np.ndarray, slopes: bool) -> tuple[Split, float] | None:
        """The likeliest next split, and the log of the length over which it is about as likely.

        Letting the points on one side shift by a level, or by `slopes` too, is a rank-one update. So every possible
        split is scored at once, from running sums of the precision matrix.
        """
        partitions, params = self.partitions, self.target.priors.params(position)
        weights, precision = (np.asarray(part, float) for part in _precision(self.under(tree).likelihood, params))
        points, labels, least = partitions.points, partitions.labels(tree), partitions.least_leaf
        variance, found = (
            2 * max(float(params[f"{PREFIX}jump_sd"]), 0.3 * float(self.target.likelihood.spread)) ** 2,
            [],
        )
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
