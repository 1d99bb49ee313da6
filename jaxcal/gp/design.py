"""Scalar runs reduced to their distinct inputs. Means, counts and scatter say all that replicates can."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxcal.data.columns import group_rows
from jaxcal.data.runs import Runs
from jaxcal.runtime.arrays import Array, spread, take


class Design(eqx.Module):
    points: Float[Array, "m D"]
    means: Float[Array, " m"]
    counts: Float[Array, " m"]
    scatter: Float[Array, " m"]  # the sum of squares about each mean
    names: tuple[str, ...] = eqx.field(static=True)
    split: int = eqx.field(static=True)  # how many columns are x
    # (settings of theta, settings of x) when every pair was run equally often; the points are then in that order.
    product: tuple[int, int] | None = eqx.field(static=True, default=None)
    known: Float[Array, " m"] | None = None  # the variance of one run at each site, where that is given

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def level(self) -> float:
        return float(np.average(self.means, weights=self.counts))

    @property
    def spread(self) -> np.ndarray:
        """The sd of all runs; for a constant output, a token one."""
        squares = np.sum(self.counts * (self.means - self.level) ** 2 + self.scatter) / np.sum(self.counts)
        return np.asarray(spread(self.level + np.sqrt(squares) * np.array([-1, 1]), 1e-8 * abs(self.level) or 1e-8))

    def rows(self, index: Int[np.ndarray, " s"]) -> "Design":
        parts = (part[index] for part in (self.points, self.means, self.counts, self.scatter))
        return Design(*parts, self.names, self.split, None, take(self.known, index))  # type: ignore[call-arg, arg-type]

    def subset(self, size: int, rng: np.random.Generator) -> "Design":
        return self if size >= self.size else self.rows(np.sort(rng.choice(self.size, size, replace=False)))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which distinct input each run has."""

    points: Float[np.ndarray, "m D"]
    site: Int[np.ndarray, " runs"]
    names: tuple[str, ...]
    split: int
    product: tuple[int, int] | None

    @classmethod
    def of(cls, runs: Runs) -> "Layout":
        matrix, split = np.asarray(runs.matrix()), len(runs.x_names)
        first, site = group_rows(matrix)
        points, product = matrix[first], None
        if 0 < split < matrix.shape[1] and len(points) <= 10**5 and np.ptp(np.bincount(site)) == 0:
            (xs, x_index), (thetas, theta_index) = group_rows(points[:, :split]), group_rows(points[:, split:])
            if len(xs) * len(thetas) == len(points) and min(len(xs), len(thetas)) > 1:
                place = theta_index * len(xs) + x_index
                points, site, product = points[np.argsort(place)], place[site], (len(thetas), len(xs))
        return cls(points, site, runs.input_names, split, product)

    def design(self, y: Float[Array, " runs"]) -> Design:
        counts = np.bincount(self.site).astype(float)
        means = np.bincount(self.site, y) / counts
        scatter = np.bincount(self.site, (y - means[self.site]) ** 2)
        return Design(self.points, means, counts, scatter, self.names, self.split, self.product)
