"""One job a core, with BLAS held to one thread meanwhile: `vmap` does not spread a Cholesky over CPU cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, TypeVar, cast

import jax

from jaxcal.runtime.precision import current, precision

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_POLL_SECONDS = 0.2  # a wait with no timeout does not let Ctrl-C through on every platform


class Cancelled(Exception):
    """Ends a worker after Ctrl-C, or after another worker failed."""


class _ThisThread(threading.local):
    cancelled: threading.Event | None = None  # only a worker of `thread_map` has one


_this_thread = _ThisThread()


def cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_cpu() -> bool:
    """Whether JAX has no accelerator."""
    return jax.default_backend() == "cpu"


@functools.cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, and must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin, and take the cores from XLA's."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def stop_if_cancelled() -> None:
    """Long jobs call this between steps."""
    cancelled = _this_thread.cancelled
    if cancelled is not None and cancelled.is_set():
        raise Cancelled


def thread_map(function: Callable[[T], R], items: Sequence[T], workers: int | None = None) -> list[R]:
    """`function` of each item, in order. Inside another `thread_map` the cores are taken, so it is a plain loop.

    Args:
        function: If it raises, the other workers are cancelled.
        items: One for each job.
        workers: The most threads. By default one a core on a CPU, and one on an accelerator.
    """
    if not workers:
        workers = cores() if on_cpu() else 1
    workers = min(len(items), workers)
    if _this_thread.cancelled is not None:
        return [function(item) for item in items]
    with single_blas_thread():
        if workers <= 1:
            return [function(item) for item in items]
        return _map_in_pool(function, items, workers)


def while_also(main: Callable[[], R], other: Callable[[], object]) -> R:
    """The result of `main`, with `other` run beside it, or after it where there is no core to spare.

    `other` is run for its effect, such as compiling what is needed next. Both have ended when this returns.
    """
    jobs = [main, other]
    result, _ = thread_map(lambda job: job(), jobs)
    return cast(R, result)


def _map_in_pool(function: Callable[[T], R], items: Sequence[T], workers: int) -> list[R]:
    dtype = current()
    cancelled = threading.Event()

    def job(item: T) -> R:
        _this_thread.cancelled = cancelled
        stop_if_cancelled()
        with precision(dtype):  # JAX keeps this setting per thread
            return function(item)

    with ThreadPoolExecutor(workers, thread_name_prefix="jaxcal") as pool:
        try:
            futures = [pool.submit(job, item) for item in items]
            _wait_for_all(futures)
        except BaseException:
            cancelled.set()
            raise
    return [future.result() for future in futures]


def _wait_for_all(futures: list[Future[R]]) -> None:
    """Raises the first failure as soon as it happens."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, timeout=_POLL_SECONDS, return_when=FIRST_EXCEPTION)
        for future in done:
            future.result()
