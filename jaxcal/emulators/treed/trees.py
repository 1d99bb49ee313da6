"""Binary partitions of a box, their prior, and Metropolis moves among them (Chipman, George and McCulloch 1998).

A tree is a tuple of splits. Split k sends the points of `leaf` that lie above `value` in `column` to a new leaf, k + 1.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcal.runtime.arrays import Array, backend
from jaxcal.runtime.parallel.threads import stop_if_cancelled


class Split(NamedTuple):
    leaf: int
    column: int
    value: float


Tree = tuple[Split, ...]


def as_array(tree: Tree, rows: int) -> Float[np.ndarray, "rows 3"]:
    """Padded with splits of a leaf that does not exist, so that every tree has one shape."""
    return np.array([*tree, *[(-1, 0, 0.0)] * (rows - len(tree))], dtype=float).reshape(rows, 3)


def leaves_of(splits: Float[Array, "rows 3"], points: Float[Array, "n D"]) -> Int[Array, " n"]:
    xp = backend(splits, points)
    labels = xp.zeros(len(points), dtype=int)
    for k in range(len(splits)):
        above = xp.take(points, splits[k, 1].astype(int), axis=1) > splits[k, 2]
        labels = xp.where((labels == splits[k, 0]) & above, k + 1, labels)
    return labels


def split_chance(depth: int) -> float:
    return 0.5 / (1 + depth) ** 2


def _prunable(tree: Tree) -> list[int]:
    return [k for k, split in enumerate(tree) if not any(later.leaf in (split.leaf, k + 1) for later in tree[k + 1 :])]


def _without(tree: Tree, k: int) -> Tree:
    return tuple(split._replace(leaf=split.leaf - (split.leaf > k + 1)) for split in tree[:k] + tree[k + 1 :])


@dataclasses.dataclass(frozen=True)
class Partitions:
    points: Float[np.ndarray, "m D"]
    most_splits: int
    least_leaf: int

    @property
    def columns(self) -> np.ndarray:
        return np.flatnonzero(np.ptp(self.points, axis=0))

    def labels(self, tree: Tree) -> np.ndarray:
        return np.asarray(leaves_of(as_array(tree, len(tree)), self.points))

    def walk(self, tree: Tree) -> tuple[float, list[np.ndarray]]:
        """The log prior, in which a split is uniform over columns and over its node's extent; and each leaf's box."""
        boxes, depths, total = [np.array([self.points.min(axis=0), self.points.max(axis=0)])], [0], 0.0
        for leaf, column, value in tree:
            low, high = boxes[leaf][:, column]
            if not low < value < high:
                return -np.inf, boxes
            total += np.log(split_chance(depths[leaf]) / len(self.columns) / (high - low))
            boxes.append(boxes[leaf].copy())
            boxes[leaf][1, column] = boxes[-1][0, column] = value
            depths[leaf] += 1
            depths.append(depths[leaf])
        if len(tree) > self.most_splits or np.bincount(self.labels(tree), minlength=len(boxes)).min() < self.least_leaf:
            return -np.inf, boxes
        return total + sum(np.log1p(-split_chance(depth)) for depth in depths), boxes

    def _growth_density(self, tree: Tree, split: Split) -> float:
        extent = np.ptp(self.walk(tree)[1][split.leaf][:, split.column])
        return float(-np.log((len(tree) + 1) * len(self.columns) * extent))

    def propose(self, tree: Tree, rng: np.random.Generator) -> tuple[Tree, float]:
        """Grow, prune or shift a split. Also returns log q(back) - log q(forth)."""
        move = rng.random()
        if move < 0.2:
            leaf, column = int(rng.integers(len(tree) + 1)), int(rng.choice(self.columns))
            split = Split(leaf, column, rng.uniform(*self.walk(tree)[1][leaf][:, column]))
            return (*tree, split), -np.log(len(_prunable((*tree, split)))) - self._growth_density(tree, split)
        if not tree:
            return tree, 0.0
        if move < 0.4:
            k = int(rng.choice(_prunable(tree)))
            pruned, split = _without(tree, k), tree[k]
            return pruned, self._growth_density(pruned, split) + np.log(len(_prunable(tree)))
        k = int(rng.integers(len(tree)))
        reach = np.ptp(self.points[:, tree[k].column]) * (0.1 * len(self.points)) ** -rng.random() * 0.1
        return (*tree[:k], tree[k]._replace(value=tree[k].value + reach * rng.standard_normal()), *tree[k + 1 :]), 0.0

    def sample(
        self, tree: Tree, log_likelihood: Callable[[Tree], float], moves: int, rng: np.random.Generator
    ) -> list[Tree]:
        known: dict[bytes, float] = {}  # many moves leave every run in its leaf

        def log_posterior(tree: Tree) -> float:
            prior = self.walk(tree)[0]
            if prior == -np.inf:
                return prior
            key = self.labels(tree).tobytes()
            known[key] = known[key] if key in known else log_likelihood(tree)
            return prior + known[key]

        chain, current = [], log_posterior(tree)
        for _ in range(moves):
            stop_if_cancelled()
            proposal, correction = self.propose(tree, rng)
            value = log_posterior(proposal)
            if -rng.standard_exponential() < value - current + correction:
                tree, current = proposal, value
            chain.append(tree)
        return chain
