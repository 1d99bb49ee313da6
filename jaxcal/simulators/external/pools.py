"""Many runs at once: on a local pool that survives crashes and hangs, or on the user's executor."""

import concurrent.futures as futures
import contextlib
import itertools
import queue
from collections.abc import Iterator
from typing import Any

from jaxcal.runtime.errors import InputError
from jaxcal.simulators.external.program import Program, stop_all
from jaxcal.simulators.external.worker import Outcome, attempt, ready, timed_out

_IN_FLIGHT = 4096
_IDLE_SECONDS = 20  # after which a worker whose parent was killed exits


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client, which would otherwise merge replicates
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; got {type(executor).__name__}."
        )
    return executor


class Processes:
    """Each worker is a pool of one, so that a crash or a hang is pinned on its run and costs no other."""

    def __init__(self, size: int) -> None:
        self.idle: queue.LifoQueue[Any] = queue.LifoQueue()
        self.started: list[Any] = []
        self.closed = False
        for _ in range(size):
            self.idle.put(None)

    def attempt(self, call: Any, arguments: Any, timeout: float | None) -> Outcome:
        import loky

        pool = self.idle.get()
        try:
            if pool is None:
                if self.closed:
                    raise futures.CancelledError
                self.started.append(pool := loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS))
                try:
                    pool.submit(ready, call).result()
                except Exception as error:
                    advice = "Pass executor=concurrent.futures.ThreadPoolExecutor() to run it in this one."
                    return Outcome(
                        "misuse", reason=f"The simulator cannot be sent to another process ({error}). {advice}"
                    )
            return pool.submit(attempt, call, arguments).result(timeout)
        except (TimeoutError, futures.BrokenExecutor) as error:
            pool.shutdown(kill_workers=True)
            pool = None
            if isinstance(error, TimeoutError):
                return timed_out(timeout or 0)
            return Outcome("failed", reason="its process died, as in a segmentation fault or for lack of memory")
        finally:
            self.idle.put(pool)

    def close(self) -> None:
        self.closed = True
        for pool in self.started:
            pool.shutdown(kill_workers=True)


def run_all(
    call: Any, jobs: dict[int, Any], executor: Any, workers: int, timeout: float | None = None
) -> Iterator[tuple[int, Outcome]]:
    """Each job's number and outcome, as it finishes."""
    with contextlib.ExitStack() as stack:
        function: Any = attempt
        if executor is None:
            executor = futures.ThreadPoolExecutor(workers)
            stack.callback(executor.shutdown, wait=False, cancel_futures=True)
            if not isinstance(call, Program):
                function = stack.enter_context(contextlib.closing(Processes(workers))).attempt
        waiting = iter(jobs)
        pending: dict[Any, int] = {}
        try:
            while True:
                for number in itertools.islice(waiting, _IN_FLIGHT - len(pending)):
                    try:
                        pending[executor.submit(function, call, jobs[number], timeout)] = number
                    except RuntimeError as error:  # the executor is broken or shut down
                        yield number, Outcome("lost", reason=f"{type(error).__name__}: {error}")
                if not pending:
                    return
                for future in futures.wait(pending, timeout=0.5, return_when=futures.FIRST_COMPLETED).done:
                    try:
                        outcome = future.result()
                    except (Exception, futures.CancelledError) as error:
                        outcome = Outcome("lost", reason=f"{type(error).__name__}: {error}")
                    yield pending.pop(future), outcome
        finally:
            for future in pending:
                future.cancel()
            if pending:
                stop_all()
