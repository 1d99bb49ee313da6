"""Compiling sooner. For small problems, compiling is nearly all of the time to a result."""

import contextlib
import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcal.runtime.arrays import fingerprint, traced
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


def program_digest(program: Any) -> str:
    """Of a traced function, with the outside values that it read.

    JAX knows a function by its identity. Kept beside it, this stops old compiled code from being reused after a global
    variable has changed, as happens in notebooks.
    """
    constants = [c for c in program.consts if not traced(c) and not jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key)]
    return fingerprint(
        re.sub(r"0x[0-9a-f]+", "", str(program)), [np.abs(c) if np.iscomplexobj(c) else c for c in constants]
    )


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
