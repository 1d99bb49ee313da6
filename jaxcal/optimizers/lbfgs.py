"""Maximisation by Optax's L-BFGS, stepped from the host.

The objective is then compiled once, not once for each branch of a line search, and Ctrl-C works between steps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel.threads import single_blas_thread, stop_if_cancelled, thread_map
from jaxcal.runtime.precision import is_64_bit

Objective = Callable[[np.ndarray], tuple[Any, Any]]  # the value and its gradient


class LbfgsResult(NamedTuple):
    position: Float[np.ndarray, " dim"]
    value: float
    converged: bool
    steps: int
    message: str


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax

    solver = optax.scale_by_lbfgs(memory_size=20)
    return host_jit(solver.init), host_jit(solver.update)


@single_blas_thread()
def lbfgs(
    objective: Objective, start: np.ndarray, steps: int = 500, tolerance: float = 1e-11, scale: Any = 1.0
) -> LbfgsResult:
    """Stop when the gradient vanishes, or when three steps running each gain less than `tolerance`.

    That is absolute, as the level of a log-density depends on the user's units. `scale` guesses at the peak's widths.
    """
    init, update = _lbfgs()
    padding = (0, -len(start) % 32)  # problems of similar size share one compiled update
    rounding, flat = (1e-14, 1e-7) if is_64_bit() else (1e-6, 1e-4)

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        stop_if_cancelled()
        value, gradient = objective(position)
        gradient = np.asarray(gradient, dtype=float)
        return (float(value) if np.isfinite(gradient).all() else -np.inf), gradient

    position = np.asarray(start, dtype=float)
    value, gradient = evaluate(position)
    if not np.isfinite(value):
        return LbfgsResult(position, -np.inf, False, 0, "the objective or its gradient is not finite at the start")
    state, fresh, stalls = init(np.pad(position, padding)), True, 0
    for step in range(steps):
        if np.max(np.abs(gradient), initial=0) < flat:
            return LbfgsResult(position, value, True, step, "the gradient is zero")
        descent, state = update(np.pad(-gradient * scale, padding), state, np.pad(position / scale, padding))
        direction = -np.asarray(descent, dtype=float)[: len(position)] * scale
        found = _wolfe_step(evaluate, position, value, gradient, direction)
        if found is None:
            # Rounding hides any gain; that is convergence if the quadratic model promised next to none.
            if 0 <= gradient @ direction < 1e-3 and not fresh:
                return LbfgsResult(position, value, True, step, "no further gain is possible at this precision")
            if fresh:
                small = bool(np.max(np.abs(gradient)) < 0.03)
                return LbfgsResult(
                    position, value, small, step, "no step improves the objective, which may be rough here"
                )
            state, fresh = init(np.pad(position, padding)), True
            continue
        stalls = stalls + 1 if found[1] - value <= tolerance + rounding * abs(value) else 0
        (position, value, gradient), fresh = found, False
        if stalls == 3:
            return LbfgsResult(position, value, True, step + 1, "the objective has stopped changing")
    return LbfgsResult(position, value, False, steps, f"the limit of {steps} steps was reached")


def _wolfe_step(evaluate: Any, position: np.ndarray, value: float, gradient: np.ndarray, direction: np.ndarray) -> Any:
    """Bisect for the weak Wolfe conditions, which unlike interpolation tolerates NaN on the way."""
    slope = gradient @ direction
    if not slope > 0:
        return None
    low, high, best = 0.0, np.inf, None
    longest = 4 / np.max(np.abs(direction))  # in prior sds: a longer leap can land on a saturated bound
    size = min(1.0, longest)
    for _ in range(25 if slope > 1e-3 else 5):
        trial = position + size * direction
        new_value, new_gradient = evaluate(trial)
        if not new_value >= value + 1e-4 * size * slope:
            high = size
        else:
            best, low = (trial, new_value, new_gradient), size
            if new_gradient @ direction <= 0.9 * slope or size >= longest:
                break
        size = min(3 * size, longest) if high == np.inf else (low + high) / 2 if low else high / 3
    return best


def lbfgs_from_each(
    objective: Objective, starts: Sequence[np.ndarray] | np.ndarray, **options: Any
) -> list[LbfgsResult]:
    """From each start, in parallel; the highest peak first."""
    objective(starts[0])  # compile once, not in each thread
    return sorted(thread_map(lambda start: lbfgs(objective, start, **options), list(starts)), key=lambda p: -p.value)


def negative_hessian(objective: Objective, position: np.ndarray) -> Float[np.ndarray, "dim dim"]:
    """Minus the Hessian, by central differences of the gradient, so that nothing more is compiled."""
    step = 1e-5 if is_64_bit() else 5e-3
    rows = [
        np.asarray(objective(position - shift)[1], float) - np.asarray(objective(position + shift)[1], float)
        for shift in step * np.eye(len(position))
    ]
    return (np.array(rows) + np.array(rows).T) / (4 * step)
