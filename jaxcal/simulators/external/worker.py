"""What a worker process runs. It imports no JAX, so that workers start quickly."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcal.runtime.errors import InputError


class RunFailed(Exception):
    """A run gave no output, for this reason."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`status` is "ok", "failed", "timeout", "nan", or "lost" when the executor rather than the run was at fault."""

    status: str
    output: Any = None
    reason: str = ""
    seconds: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """The user's function, with the optional arguments that it takes."""

    function: Callable[..., Any]
    extras: tuple[str, ...]

    def __call__(self, x: Any, theta: dict[str, Any], seed: int, support: Any) -> Any:
        offered = {
            "seed": seed,
            "support": support,
            "rng": np.random.default_rng(seed) if "rng" in self.extras else None,
        }
        return self.function(x, theta, **{name: offered[name] for name in self.extras})


def attempt(call: Callable[..., Any], arguments: tuple[Any, ...], timeout: float | None = None) -> Outcome:
    """Run once. After `timeout` the call is abandoned, not stopped: a thread cannot be killed."""
    if timeout is not None:
        result: list[Outcome] = []
        thread = threading.Thread(target=lambda: result.append(attempt(call, arguments)), daemon=True)
        thread.start()
        thread.join(timeout)
        return result[0] if result else timed_out(timeout)
    began = time.monotonic()
    try:
        return Outcome("ok", call(*arguments), seconds=time.monotonic() - began)
    except InputError as error:
        status, reason = "misuse", str(error)
    except TimeoutError as error:
        status, reason = "timeout", str(error)
    except (Exception, SystemExit) as error:
        status, reason = "failed", str(error) if isinstance(error, RunFailed) else f"{type(error).__name__}: {error}"
    return Outcome(status, None, reason, time.monotonic() - began)


def timed_out(seconds: float) -> Outcome:
    return Outcome("timeout", None, f"no result within the limit of {seconds:g} s", seconds)


def ready(call: Any) -> None:
    """Unpickling `call` imports what it needs, which should not count against a run's time limit."""
