"""Levenberg-Marquardt, with scaling, bounds and a test of convergence that does not depend on units."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxcal.optimizers.linearisation import Linearisation
from jaxcal.runtime.arrays import Array
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.precision import is_64_bit

_ROUNDS = 8  # of rescaling and solving again; a problem that needs more is not converging
_STEPS_FOR_ROUNDS = 100  # a smaller limit on the steps is meant strictly, and gets one round
_POLISHING_STEPS = 30  # Gauss-Newton converges only linearly where residuals are large
_FIRST_SCALE = 0.1  # of each parameter's size: a first step that seldom leaves the start's basin
_OTHER_SCALES = (0.0, 1.0, 0.01)  # by their effects; bolder; and more careful
_JACOBIAN_ROUNDINGS = 1e3  # the error of an exact Jacobian, which is a long chain of operations
_DIFFERENCE_ERROR = 1e-9  # and of central differences: about their step squared
_RESIDUAL_ROUNDINGS = 20  # of the data, which a residual inherits through the simulator
_SAME_LENGTH = 1e-7  # two minima whose residuals differ by less, relatively, are one
_NO_LONGER = 1 + 1e-10  # a polishing step may lengthen the residual by rounding alone
_GOOD_STEP = 0.75  # of the predicted gain, above which the trust region grows; the textbook value
_SCIPY_TOLERANCE = 1e-13  # near rounding, so that it is our own test that judges convergence


class Box(NamedTuple):
    """Bounds on the parameters, infinite where there are none."""

    low: Float[Array, " p"]
    high: Float[Array, " p"]

    @classmethod
    def unbounded(cls, size: int) -> "Box":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))


class Residuals(eqx.Module):
    """A vector function whose sum of squares is to be minimised."""

    @abc.abstractmethod
    def __call__(self, vector: Float[Array, " p"]) -> Float[jax.Array, " N"]:
        """Under `jit`. It is needed only if `exact`."""

    @abc.abstractmethod
    def many(self, vectors: Float[np.ndarray, "size p"]) -> Float[np.ndarray, "size N"]:
        """At a batch, from the host."""

    @abc.abstractmethod
    def linearised(
        self, vector: Float[np.ndarray, " p"], sizes: Float[np.ndarray, " p"], box: Box
    ) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N p"]]:
        """The residuals and their Jacobian. Any differences are relative to `sizes`, and stay within `box`."""

    @property
    @abc.abstractmethod
    def exact(self) -> bool:
        """Whether JAX gives its Jacobian."""

    @property
    @abc.abstractmethod
    def data_length(self) -> float:
        """The length of the data from which residuals are taken, which sets their rounding error."""

    @property
    def has_forward_mode(self) -> bool:
        return True

    def describe(self, vector: Float[np.ndarray, " p"]) -> str:
        """The parameters, for messages."""
        return str(vector.tolist())


class _Scaled(NamedTuple):
    """The problem as the solver sees it: from zero, in unit steps, and with a residual of unit length."""

    residuals: Residuals
    origin: Float[Array, " p"]
    scale: Float[Array, " p"]
    length: Float[Array, ""] | float
    box: Box


def _scaled_residuals(shift: Float[jax.Array, " p"], problem: _Scaled) -> Float[jax.Array, " N"]:
    vector = problem.origin + problem.scale * shift
    low, high = problem.box
    # Unlike `clip`, this keeps the whole derivative of a parameter that sits on its bound.
    inside = jnp.where(vector < low, low, jnp.where(vector > high, high, vector))
    return problem.residuals(inside) / problem.length


@eqx.filter_jit
def _solve(problem: _Scaled, steps: int) -> Float[jax.Array, " p"]:
    import optimistix as optx

    tolerance = 1e-12 if is_64_bit() else 1e-6  # near rounding, as `stationary` is what judges the result
    solver = optx.LevenbergMarquardt(tolerance, tolerance)
    # By default the region grows only after a near-perfect step, and crawls along curved valleys.
    solver = eqx.tree_at(lambda own: own.search.high_cutoff, solver, _GOOD_STEP)
    options = {"jac": "fwd" if problem.residuals.has_forward_mode else "bwd"}
    start = 0 * problem.origin
    solution = optx.least_squares(
        _scaled_residuals, solver, start, problem, options=options, max_steps=steps, throw=False
    )
    return solution.value


class LevenbergMarquardt:
    """Minimises one sum of squares.

    Args:
        residuals: The function.
        sizes: The parameters' typical magnitudes.
        box: Their bounds.
        steps: The most that one run of the solver takes.
    """

    def __init__(self, residuals: Residuals, sizes: Float[np.ndarray, " p"], box: Box, steps: int) -> None:
        self.residuals = residuals
        self.sizes = sizes
        self.box = box
        self.steps = steps
        epsilon = float(np.finfo(np.float64 if is_64_bit() else np.float32).eps)
        self.jacobian_error = _JACOBIAN_ROUNDINGS * epsilon if residuals.exact else _DIFFERENCE_ERROR
        self.rounding = _RESIDUAL_ROUNDINGS * epsilon * residuals.data_length

    def minimise(self, start: Float[np.ndarray, " p"], thorough: bool = True) -> Linearisation:
        """No scaling suits every problem, so `thorough` tries several, and the least sum of squares wins."""
        point = self.first(start)
        if not self.residuals.exact:
            return self._by_differences(point)
        best = self._follow(point, _FIRST_SCALE)
        for relative in _OTHER_SCALES:
            if best.sound and not thorough:
                break
            other = self._follow(point, relative)
            gain = best.length - other.length
            slack = _SAME_LENGTH * best.length + self.rounding
            if gain > slack or (gain > -slack and other.sound and not best.sound):
                best = other
        return best

    def first(self, start: Float[np.ndarray, " p"]) -> Linearisation:
        """At the start, where it must be finite."""
        point = self._at(start)
        if not point.finite:
            part = "its derivative" if np.isfinite(point.residual).all() else "the simulator"
            raise InputError(
                f"At the start, {self.residuals.describe(start)}, {part} is NaN or infinite. Start where it is finite."
            )
        return point

    def _at(self, vector: Float[np.ndarray, " p"]) -> Linearisation:
        low, high = self.box
        vector = np.clip(vector, low, high)
        residual, jacobian = self.residuals.linearised(vector, np.maximum(self.sizes, np.abs(vector)), self.box)
        with np.errstate(all="ignore"):
            gradient = residual @ jacobian
        held = np.asarray(((vector <= low) & (gradient > 0)) | ((vector >= high) & (gradient < 0)))
        return Linearisation(vector, residual, jacobian, held, self.jacobian_error, self.rounding)

    def _follow(self, point: Linearisation, relative: float) -> Linearisation:
        """Rescale and repeat until stationary. Steps are `relative` to the parameters, or at 0 to their effects."""
        rounds = _ROUNDS if self.steps >= _STEPS_FOR_ROUNDS else 1
        for turn in range(rounds):
            scale = point.length / point.svd.lengths
            if relative and turn % 2 == 0:
                scale = relative * np.where(point.vector != 0, np.abs(point.vector), scale)
            before = point
            point = self._polish(self._descend(point, scale))
            if point.stationary or (turn and point.squares >= before.squares):
                break
        return point

    def _descend(self, point: Linearisation, scale: Float[np.ndarray, " p"]) -> Linearisation:
        """One run of the solver, in which a unit step is `scale`."""
        scale = scale * ~point.held
        problem = _Scaled(self.residuals, point.vector, scale, np.asarray(point.length or 1.0), self.box)
        shift = np.asarray(_solve(jax.tree.map(jnp.asarray, problem), self.steps))
        found = self._at(point.vector + scale * shift)
        return found if found.squares <= point.squares else point

    def _polish(self, point: Linearisation) -> Linearisation:
        """The sum of squares settles at half the digits; Gauss-Newton steps, judged by the offset, give the rest."""
        for _ in range(min(_POLISHING_STEPS, self.steps - 1)):
            trial = self._at(point.vector + point.svd.gauss_newton_step())
            if not (trial.offset < point.offset and trial.length <= point.length * _NO_LONGER + self.rounding):
                break
            point = trial
        return point

    def _by_differences(self, point: Linearisation) -> Linearisation:
        """Optimistix cannot call the host, so SciPy's trust region takes batches of differences instead."""
        result = scipy.optimize.least_squares(
            lambda vector: self.residuals.many(vector[None])[0],
            point.vector,
            lambda vector: self._at(vector).jacobian,
            tuple(self.box),
            x_scale="jac",
            max_nfev=self.steps,
            ftol=_SCIPY_TOLERANCE,
            xtol=_SCIPY_TOLERANCE,
            gtol=None,
        )
        # It stays strictly inside, so what it says is on a bound is put there.
        on_bounds = np.select([result.active_mask < 0, result.active_mask > 0], list(self.box), result.x)
        return self._at(on_bounds)
