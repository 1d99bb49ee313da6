"""Compiling sooner. For small problems, compiling is nearly all of the time to a result."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxcal.runtime.threads import on_cpu


@functools.cache
def _options() -> dict[str, Any] | None:
    """XLA's older CPU emitters compile twice as fast, but their exp is three times slower. Not every XLA has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if on_cpu():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            return options
    return None


def host_jit(function: Callable[..., Any], heavy: Callable[..., bool] | None = None, **options: Any) -> Any:
    """`jax.jit` for a function that is only ever called from the host, never under another transformation.

    It favours compiling quickly, unless `heavy` of its arguments says that running matters more.
    """
    compiled = functools.cache(
        lambda hurry: jax.jit(function, compiler_options=_options() if hurry else None, **options)
    )
    return functools.wraps(function)(lambda *args: compiled(not (heavy and heavy(*args)))(*args))


def use_persistent_cache() -> None:
    """Keep compiled code between processes, in `JAXCAL_CACHE` (empty: nowhere) or the user's cache folder.

    JAX runs what it finds there, so the folder is used only if nobody else can write to it.
    """
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxcal"
    folder = os.environ.get("JAXCAL_CACHE", str(default))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.stat(folder)
        if os.access(folder, os.W_OK) and (
            os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        ):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
