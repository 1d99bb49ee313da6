"""The region that history matching has not ruled out: scoring points, and drawing from it however small it is."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import is_named, require_finite, require_same_names
from jaxcal.model.conditional import implausibility
from jaxcal.model.conditional.implausibility import mahalanobis_distance, ranked_error
from jaxcal.model.problem import Problem
from jaxcal.priors.independent import IndependentPriors
from jaxcal.runtime.arrays import Params, floats
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.keys import Key, generator
from jaxcal.runtime.precision import precision, require

_BLOCK = 2**16
_SURVIVING = 0.25  # at each level of splitting
_SMALLEST = 1e-30


@dataclasses.dataclass(frozen=True)
class Conflict:
    """Why nothing is left, at the `theta` that comes closest."""

    theta: Params
    observations: tuple[tuple[int, int, float], ...]  # row, output, and error in sds
    discrepancy_sd: float  # a further, independent discrepancy that would leave that theta in

    def __str__(self) -> str:
        listed = listing(
            (f"row {row}{f' output {out}' * bool(out)} ({error:+.1f} sd)" for row, out, error in self.observations), 6
        )
        return (
            f"History matching ruled out every theta. At the closest, these observations still conflict: {listed}. "
            f"A further discrepancy of sd {self.discrepancy_sd:.3g} would reconcile them; "
            "else check those measurements, "
            "or widen the priors."
        )


class HistoryMatch(eqx.Module):
    """A theta is ruled out if its implausibility passes `cutoff` in any wave.

    `fractions` are the shares of the prior left after each wave, and `conflict` explains it if that is none.
    """

    problems: tuple[Problem, ...]
    space: IndependentPriors  # of theta alone
    settings: Params  # the values used for the noise and the discrepancy
    cutoff: float = eqx.field(static=True)
    rule: int | str = eqx.field(static=True)
    fractions: tuple[float, ...] = eqx.field(static=True, default=())
    conflict: Any = eqx.field(static=True, default=None)

    @property
    def fraction(self) -> float:
        return self.fractions[-1]

    @property
    def emulators(self) -> tuple[Any, ...]:
        """Or the simulator itself, for each wave."""
        return tuple(problem.simulator for problem in self.problems)

    def implausibility(self, theta: Any, wave: int | None = None) -> Float[np.ndarray, "*size"]:
        """At named values or columns of theta: the largest over all waves, or over the first `wave` of them."""
        free = self.problems[0].theta.free
        if not is_named(theta):
            raise InputError(f"theta must be a dict or a DataFrame with: {listing(free)}.")
        require_same_names("theta", list(theta), "the priors", list(free))
        values = {name: floats(f'theta "{name}"', theta[name]) for name in free}
        try:
            batch = np.broadcast_shapes(*(v.shape[: v.ndim - len(free[n].shape())] for n, v in values.items()))
            flat = {
                n: np.broadcast_to(v, batch + free[n].shape()).reshape(-1, *free[n].shape()) for n, v in values.items()
            }
        except ValueError:
            raise InputError(
                f"The columns of theta must have one shape; got {[v.shape for v in values.values()]}."
            ) from None
        for name, column in flat.items():
            require_finite(f'theta "{name}"', column)
        with precision(require(self.problems[0].dtype)):
            return self.score(flat, None if wave is None else check_int("wave", wave)).reshape(batch)[()]

    def sample(self, size: int, *, key: Key) -> dict[str, np.ndarray]:
        """Draws from the prior, restricted to what is left: uniform over it for uniform priors."""
        if self.conflict is not None:
            raise InputError(str(self.conflict))
        rng, size = generator(key), check_int("size", size)
        with precision(require(self.problems[0].dtype)):
            if self.fraction < 1e-3:
                positions, fraction = self.explore(max(size, 2000), rng)
                if not fraction:
                    raise InputError(
                        "What is left is too small to find again. Allow more discrepancy, or try another key."
                    )
                return self.space.params(rng.permutation(positions)[:size])
            parts: list[np.ndarray] = []
            while (found := sum(map(len, parts))) < size:
                draws = self.space.draw(
                    rng, int(min(_BLOCK, 2 ** np.ceil(np.log2(16 + (size - found) / self.fraction))))
                )
                parts.append(draws[self.score(self.space.params(draws)) <= self.cutoff])
            return self.space.params(np.concatenate(parts)[:size])

    def __repr__(self) -> str:
        left = ", ".join(f"{fraction:.3g}" for fraction in self.fractions)
        text = f"HistoryMatch(cut-off {self.cutoff:.3g}; share of the prior left after each wave: {left})"
        return f"{text}\n{self.conflict}" if self.conflict else text

    def _with_settings(self, theta: Params) -> Params:
        size = len(next(iter(theta.values())))
        return theta | {name: np.broadcast_to(value, (size, *np.shape(value))) for name, value in self.settings.items()}

    def score(self, theta: Params, waves: int | None = None) -> Float[np.ndarray, " size"]:
        result = np.zeros(len(next(iter(theta.values()))))
        for start in range(0, len(result), _BLOCK):
            rows = slice(start, start + _BLOCK)
            params = self._with_settings({name: values[rows] for name, values in theta.items()})
            for problem in self.problems[:waves]:
                own = (
                    mahalanobis_distance(problem, params)
                    if isinstance(self.rule, str)
                    else ranked_error(problem, params, self.rule)
                )
                result[rows] = np.maximum(result[rows], own)
        return result

    def explore(self, size: int, rng: np.random.Generator) -> tuple[Float[np.ndarray, "size dim"], float]:
        """Points spread over what is left, and its share of the prior; if that is zero, the least implausible points.

        Subset simulation (Au and Beck 2001): lower the threshold in stages, and spread the survivors out again by
        Metropolis steps along their own differences, which follow a thin or broken region.
        """
        positions = self.space.draw(rng, size)
        scores, fraction, level = self.score(self.space.params(positions)), 1.0, np.inf
        while level > self.cutoff:
            finite = scores[np.isfinite(scores)]
            if not len(finite):
                raise InputError(
                    f"The simulator gives NaN at all {size} draws from the prior. Check it, and the priors."
                )
            before, level = level, max(self.cutoff, float(np.quantile(finite, _SURVIVING)))
            # Where the levels' own approach falls far short of the cut-off, they have found their floor.
            if level > self.cutoff and (before - level < 1e-4 * (level - self.cutoff) or fraction < _SMALLEST):
                return positions, 0.0
            inside = np.flatnonzero(scores <= level)
            fraction *= len(inside) / size
            if len(inside) < size:
                index = np.resize(rng.permutation(inside), size)
                positions, scores = self._spread(positions[index], scores[index], level, rng)
        return positions, fraction

    def _spread(self, positions: np.ndarray, scores: np.ndarray, level: float, rng: np.random.Generator) -> Any:
        (size, dimension), reach = positions.shape, 1.0 / np.sqrt(positions.shape[1])
        prior, moves, guides = self.space.log_prior(positions), np.zeros(size), positions.copy()
        for _ in range(30 + 10 * dimension):
            differences = guides[rng.integers(size, size=size)] - guides[rng.integers(size, size=size)]
            proposal = positions + reach * np.exp(0.7 * rng.standard_normal((size, 1))) * differences
            new_prior, new_scores = self.space.log_prior(proposal), self.score(self.space.params(proposal))
            accept = (new_scores <= level) & (rng.standard_exponential(size) > prior - new_prior)
            positions = np.where(accept[:, None], proposal, positions)
            scores, prior, moves = (
                np.where(accept, new_scores, scores),
                np.where(accept, new_prior, prior),
                moves + accept,
            )
            reach *= np.exp(2 * (accept.mean() - 0.35))
            if moves.mean() > 3 + dimension and np.mean(moves == 0) < 0.005:
                break
        return positions, scores

    def explain(self, positions: Float[np.ndarray, "size dim"]) -> Conflict:
        theta = self.space.params(positions)
        params = self._with_settings(theta)
        residual, variance = (
            np.stack(part) for part in zip(*(implausibility.errors(p, params) for p in self.problems))
        )
        rank, cutoff = (1, 3.0) if isinstance(self.rule, str) else (self.rule, self.cutoff)
        needed = np.sort((residual**2 / cutoff**2 - variance).reshape(*residual.shape[:2], -1), axis=2)[:, :, -rank]
        if isinstance(self.rule, str):  # bound the Mahalanobis distance by its value for the added variance alone
            needed = np.sum(residual**2, axis=(2, 3)) / self.cutoff**2
        best = int(np.nanargmin(needed.max(axis=0)))
        errors = (residual / np.sqrt(variance))[int(needed[:, best].argmax()), best]
        order = np.argsort(-np.abs(errors), axis=None)
        worst = order[: max(int(np.sum(np.abs(errors) > cutoff)), min(2, len(order)))]
        observations = tuple(
            (int(i), int(j), float(errors[i, j])) for i, j in zip(*np.unravel_index(worst, errors.shape))
        )
        closest = {name: values[best].tolist() for name, values in theta.items()}
        return Conflict(closest, observations, float(np.sqrt(max(needed[:, best].max(), 0))))
