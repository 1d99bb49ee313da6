"""One job a core, with BLAS held to one thread meanwhile: `vmap` does not spread a Cholesky over CPU cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxcal.runtime.precision import current, precision

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()


class Cancelled(Exception):
    """Ends a worker after Ctrl-C, or after another worker failed."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _controller() -> Any:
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
    if getattr(_local, "cancelled", None) is not None and _local.cancelled.is_set():
        raise Cancelled


def thread_map(function: Callable[[T], R], items: Sequence[T], workers: int | None = None) -> list[R]:
    """`function` of each item, in order. Inside another `thread_map` the cores are taken, so it is a plain loop."""
    workers = min(len(items), workers or (cores() if on_cpu() else 1))
    if hasattr(_local, "cancelled"):
        return [function(item) for item in items]
    if workers <= 1:
        with single_blas_thread():
            return [function(item) for item in items]
    dtype, cancelled = current(), threading.Event()

    def job(item: T) -> R:
        _local.cancelled = cancelled
        stop_if_cancelled()
        with precision(dtype):  # JAX keeps this setting per thread
            return function(item)

    with single_blas_thread(), ThreadPoolExecutor(workers, thread_name_prefix="jaxcal") as pool:
        try:
            futures = [pool.submit(job, item) for item in items]
            pending = set(futures)
            while pending:
                # A timeout lets Ctrl-C through on every platform.
                done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
        except BaseException:
            cancelled.set()
            raise
    return [future.result() for future in futures]
