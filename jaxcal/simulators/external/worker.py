"""What a worker process runs. It imports no JAX, so that workers start quickly."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxcal.runtime.errors import InputError

if TYPE_CHECKING:
    from jaxcal.data.columns import Columns
    from jaxcal.runtime.arrays import Array, Params

Status: TypeAlias = Literal["ok", "failed", "timeout", "nan", "lost", "misuse"]


class RunFailed(Exception):
    """A run gave no output, for this reason."""


class RunArguments(NamedTuple):
    """What one run is given, as NumPy arrays.

    Attributes:
        x: The rows of x that it is to give an output for.
        theta: One value of each parameter.
        seed: For a stochastic simulator.
        support: Where its curves are wanted, if it gives curves.
    """

    x: "Columns"
    theta: "Params"
    seed: int
    support: "Array | None"


class Runner(Protocol):
    """What makes one run: a `Call` or a `Program`. It may be pickled, and called in another process."""

    def __call__(self, x: "Columns", theta: "Params", seed: int, support: "Array | None") -> object:
        """The output for these `RunArguments`. Any exception counts as a failed run."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a run ended.

    Attributes:
        status: "ok", "failed", "timeout" or "nan"; "lost" when the executor rather than the run was at fault; or
            "misuse" when the simulator is set up wrongly, so that no run could succeed.
        output: Whatever the user's code returned, if the run is "ok".
        reason: Why there is no output.
        seconds: How long it took.
    """

    status: Status
    output: Any = None
    reason: str = ""
    seconds: float = 0.0

    @property
    def ok(self) -> bool:
        return self.status == "ok"


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """The user's function, with the optional arguments that it takes."""

    function: Callable[..., object]
    extras: tuple[str, ...]

    def __call__(self, x: "Columns", theta: "Params", seed: int, support: "Array | None") -> object:
        rng = np.random.default_rng(seed) if "rng" in self.extras else None
        offered = {"seed": seed, "support": support, "rng": rng}
        return self.function(x, theta, **{name: offered[name] for name in self.extras})


def attempt(call: Runner, arguments: RunArguments, timeout: float | None = None) -> Outcome:
    """Run once, and turn any failure into an outcome."""
    if timeout is not None:
        return _attempt_within(call, arguments, timeout)
    began = time.monotonic()
    try:
        output = call(*arguments)
    except (Exception, SystemExit) as error:
        return _failure(error, time.monotonic() - began)
    return Outcome("ok", output, seconds=time.monotonic() - began)


def _attempt_within(call: Runner, arguments: RunArguments, timeout: float) -> Outcome:
    """After `timeout` the call is abandoned, not stopped: a thread cannot be killed."""
    finished: list[Outcome] = []
    thread = threading.Thread(target=lambda: finished.append(attempt(call, arguments)), daemon=True)
    thread.start()
    thread.join(timeout)
    return finished[0] if finished else timed_out(timeout)


def _failure(error: BaseException, seconds: float) -> Outcome:
    if isinstance(error, InputError):
        return Outcome("misuse", reason=str(error), seconds=seconds)
    if isinstance(error, TimeoutError):
        return Outcome("timeout", reason=str(error), seconds=seconds)
    reason = str(error) if isinstance(error, RunFailed) else with_type(error)
    return Outcome("failed", reason=reason, seconds=seconds)


def with_type(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def timed_out(seconds: float) -> Outcome:
    return Outcome("timeout", reason=f"no result within the limit of {seconds:g} s", seconds=seconds)


def ready(call: Runner) -> None:
    """Unpickling `call` imports what it needs, which should not count against a run's time limit."""
