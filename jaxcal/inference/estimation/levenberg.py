"""Levenberg-Marquardt, with scaling, bounds and a test of convergence that does not depend on units."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxcal.inference.estimation.residuals import Residuals
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.precision import is_64_bit

Ends = tuple[np.ndarray, np.ndarray]
_ROUNDS = 8


class Linear(NamedTuple):
    """The SVD of a Jacobian whose columns have unit length."""

    lengths: Float[np.ndarray, " p"]
    values: Float[np.ndarray, " p"]
    right: Float[np.ndarray, "p p"]
    projected: Float[np.ndarray, " p"]  # the residual on the left vectors
    known: np.ndarray  # which directions the data determine

    @classmethod
    def of(cls, residual: np.ndarray, jacobian: np.ndarray, noise: float) -> "Linear":
        """`noise` is the relative error of the Jacobian."""
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        left, values, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        return cls(lengths, values, right, residual @ left, values > noise)

    def step(self) -> Float[np.ndarray, " p"]:
        """Gauss-Newton's."""
        return -(self.projected[self.known] / self.values[self.known]) @ self.right[self.known] / self.lengths

    def cov(self) -> Float[np.ndarray, "p p"]:
        """(J' J)^-1 over the known directions."""
        root = self.right[self.known] / self.values[self.known, None] / self.lengths
        return root.T @ root

    def undetermined(self) -> np.ndarray:
        return np.linalg.norm(self.right[~self.known], axis=0) > 1e-3


@dataclasses.dataclass(frozen=True)
class Solution:
    vector: Float[np.ndarray, " p"]
    residual: Float[np.ndarray, " N"]
    jacobian: Float[np.ndarray, "N p"]
    held: np.ndarray  # which parameters press against a bound
    noise: float
    floor: float  # the rounding error in the residual's length

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual) if self.finite else np.inf

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.residual).max() < 1e150 and np.abs(self.jacobian).max() < 1e150)

    @functools.cached_property
    def linear(self) -> Linear:
        return Linear.of(self.residual, self.jacobian * ~self.held, self.noise)

    @property
    def offset(self) -> float:
        """The part of the residual that a step could still remove."""
        return float(np.linalg.norm(self.linear.projected[self.linear.known])) if self.finite else np.inf

    @property
    def stationary(self) -> bool:
        """Bates and Watts's (1981) relative offset: the step left is tiny beside the parameters' own uncertainty."""
        scatter = np.sqrt(self.squares / len(self.residual))
        tolerance = 1e-5 if self.noise < 1e-10 else 0.01  # differences and 32-bit numbers are coarser
        return self.finite and bool(self.offset <= tolerance * scatter + self.floor)

    @property
    def sound(self) -> bool:
        return self.stationary and not np.any(self.linear.undetermined() & ~self.held)


@functools.cache
def _solver() -> Any:
    import optimistix as optx

    def function(shift: jax.Array, args: Any) -> jax.Array:
        residuals, origin, scale, size, (low, high) = args
        vector = origin + scale * shift
        return residuals(jnp.where(vector < low, low, jnp.where(vector > high, high, vector))) / size

    @eqx.filter_jit
    def solve(args: Any, steps: int) -> jax.Array:
        tolerance = 1e-12 if is_64_bit() else 1e-6
        solver = optx.LevenbergMarquardt(tolerance, tolerance)
        # By default the region grows only after a near-perfect step, and crawls along curved valleys.
        solver = eqx.tree_at(lambda s: s.search.high_cutoff, solver, 0.75)
        options = {"jac": "fwd" if args[0].forward else "bwd"}
        return optx.least_squares(
            function, solver, 0 * args[1], args, options=options, max_steps=steps, throw=False
        ).value

    return solve


class Minimiser:
    def __init__(self, residuals: Residuals, sizes: Float[np.ndarray, " p"], ends: Ends, steps: int) -> None:
        """`sizes` are the parameters' typical magnitudes."""
        self.residuals, self.sizes, self.ends, self.steps = residuals, sizes, ends, steps
        rounding = float(np.finfo(np.float64 if is_64_bit() else np.float32).eps)
        self.noise = 1e3 * rounding if residuals.exact else 1e-9
        self.floor = 20 * rounding * float(np.linalg.norm(residuals.whitener(np.nan_to_num(residuals.y))))

    def at(self, vector: np.ndarray) -> Solution:
        vector = np.clip(vector, *self.ends)
        residual, jacobian = self.residuals.linearised(vector, np.maximum(self.sizes, np.abs(vector)), self.ends)
        with np.errstate(all="ignore"):
            slope = residual @ jacobian
        held = ((vector <= self.ends[0]) & (slope > 0)) | ((vector >= self.ends[1]) & (slope < 0))
        return Solution(vector, residual, jacobian, held, self.noise, self.floor)

    def first(self, start: np.ndarray) -> Solution:
        point = self.at(start)
        if not point.finite:
            part = "its derivative" if np.isfinite(point.residual).all() else "the simulator"
            shown = {name: value.tolist() for name, value in self.residuals.params(start).items()}
            raise InputError(f"At the start, {shown}, {part} is NaN or infinite. Start where it is finite.")
        return point

    def descend(self, point: Solution, scale: np.ndarray) -> Solution:
        """One run of the solver, in which a unit step is `scale`."""
        size, scale = np.sqrt(point.squares) or 1.0, scale * ~point.held
        args = jax.tree.map(jnp.asarray, (self.residuals, point.vector, scale, size, self.ends))
        found = self.at(point.vector + scale * np.asarray(_solver()(args, self.steps)))
        return found if found.squares <= point.squares else point

    def by_differences(self, point: Solution) -> Solution:
        """Optimistix cannot call the host, so SciPy's trust region takes batches of differences instead."""
        result = scipy.optimize.least_squares(
            lambda vector: self.residuals.many(vector[None])[0],
            point.vector,
            lambda vector: self.at(vector).jacobian,
            self.ends,
            x_scale="jac",
            max_nfev=self.steps,
            ftol=1e-13,
            xtol=1e-13,
            gtol=None,
        )
        return self.at(
            np.where(result.active_mask < 0, self.ends[0], np.where(result.active_mask > 0, self.ends[1], result.x))
        )

    def polish(self, point: Solution) -> Solution:
        """The sum of squares settles at half the digits; Gauss-Newton steps, judged by the offset, give the rest."""
        for _ in range(min(30, self.steps - 1)):
            trial = self.at(point.vector + point.linear.step())
            if not (
                trial.offset < point.offset
                and np.sqrt(trial.squares) <= np.sqrt(point.squares) * (1 + 1e-10) + self.floor
            ):
                break
            point = trial
        return point

    def follow(self, point: Solution, relative: float) -> Solution:
        """Rescale and repeat until stationary. Steps are `relative` to the parameters, or at 0 to their effects."""
        for turn in range(_ROUNDS if self.steps >= 100 else 1):
            natural = np.sqrt(point.squares) / point.linear.lengths
            scale = relative * np.where(point.vector != 0, np.abs(point.vector), natural)
            before, point = point, self.polish(self.descend(point, scale if relative and turn % 2 == 0 else natural))
            if point.stationary or (turn and point.squares >= before.squares):
                break
        return point

    def minimise(self, start: np.ndarray, thorough: bool = True) -> Solution:
        """No scaling suits every problem, so `thorough` tries several, and the least sum of squares wins."""
        point = self.first(start)
        if not self.residuals.exact:
            return self.by_differences(point)
        best = self.follow(point, 0.1)
        for relative in (0.0, 1.0, 0.01):
            if thorough or not best.sound:
                other = self.follow(point, relative)
                gain = np.sqrt(best.squares) - np.sqrt(other.squares)
                slack = 1e-7 * np.sqrt(best.squares) + self.floor
                best = other if gain > slack or (gain > -slack and other.sound and not best.sound) else best
        return best
