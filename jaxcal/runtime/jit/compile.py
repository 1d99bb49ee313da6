"""Compiling sooner. For small problems, compiling is nearly all of the time to a result."""

import contextlib
import functools
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcal.runtime.arrays import fingerprint, traced
from jaxcal.runtime.jit.cache import programs
from jaxcal.runtime.jit.signature import leaf_order
from jaxcal.runtime.parallel.threads import on_cpu


@functools.cache
def _options() -> dict[str, Any] | None:
    """XLA's older CPU emitters compile twice as fast, but their exp is three times slower. Not every XLA has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if on_cpu():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            return options
    return None


def host_jit(function: Callable[..., Any], heavy: Callable[..., bool] | None = None, static: int = 0) -> Any:
    """`jax.jit` for a function that is only ever called from the host, never under another transformation.

    It favours compiling quickly, unless `heavy` of its arguments says that running matters more. The first `static`
    arguments are not traced. The function must read nothing but its arguments, as its program may be cached.
    """
    caller = sys._getframe(1)
    place = f"{caller.f_globals['__name__']}:{caller.f_lineno}:{function.__qualname__}"

    @functools.lru_cache(maxsize=512)
    def compiled(hurry: bool, fixed: tuple[Any, ...], structure: Any) -> tuple[Any, list[int]]:
        order = list(leaf_order(structure))

        def flat(*leaves: Any) -> Any:
            return function(*fixed, *structure.unflatten([leaves[i] for i in np.argsort(order)]))

        def cached(*leaves: Any) -> Any:
            kept = programs()
            return kept.call(flat, (place, fixed, structure), leaves) if kept else flat(*leaves)

        cached.__name__ = function.__name__
        return jax.jit(cached, compiler_options=_options() if hurry else None), order

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args[static:])
        program, order = compiled(not (heavy and heavy(*args)), args[:static], structure)
        return program(*[leaves[i] for i in order])

    return call


def program_digest(program: Any) -> str:
    """Of a traced function, with the outside values that it read.

    JAX knows a function by its identity. Kept beside it, this stops old compiled code from being reused after a global
    variable has changed, as happens in notebooks.
    """
    constants = [c for c in program.consts if not traced(c) and not jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key)]
    return fingerprint(
        re.sub(r"0x[0-9a-f]+", "", str(program)), [np.abs(c) if np.iscomplexobj(c) else c for c in constants]
    )
