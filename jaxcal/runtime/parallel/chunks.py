"""Vmapped maps in chunks of one shape, so that memory is bounded and one compilation serves every size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcal.runtime.arrays import take
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel import devices
from jaxcal.runtime.parallel.threads import cores, stop_if_cancelled, thread_map

_CACHE_BYTES = 2**22  # on a CPU a vmapped batch is fastest while it fits in cache
UNBATCHED_BYTES = _CACHE_BYTES  # items this large are mapped one by one
_CHUNK_BYTES = 2**26  # work per call: long enough to hide dispatch, short enough for Ctrl-C


@functools.partial(host_jit, heavy=lambda function, width, heavy, *_: heavy, static=3)
def apply_chunk(function: Callable[..., Any], width: int, heavy: bool, shared: Any, items: Any) -> Any:
    size = len(jax.tree.leaves(items)[0])
    if width >= size:
        return jax.vmap(lambda item: function(shared, item))(items)
    return jax.lax.map(lambda item: function(shared, item), items, batch_size=width if width > 1 else None)


def _power_of_two(limit: float) -> int:
    return 2 ** int(np.log2(max(limit, 1)))


def chunk_shape(total: int, item_bytes: float) -> tuple[int, int]:
    """Items per call, and how many of them are vmapped at once. Sizes are rounded, so that few shapes are compiled."""
    if not devices.threaded():
        share = min(_power_of_two(devices.budget_bytes() / item_bytes), _power_of_two(2 * total / jax.device_count()))
        return share * jax.device_count(), share * jax.device_count()
    budget, heavy = devices.budget_bytes() / cores(), total * item_bytes > 2 * _CACHE_BYTES
    share = -(-total // cores()) if heavy else total
    unit = _power_of_two(share / 4 if heavy else 2 * share - 1)
    size = min(_power_of_two(min(_CHUNK_BYTES, budget) / item_bytes), -(-share // unit) * unit, 8192)
    return size, math.gcd(size, _power_of_two(min(_CACHE_BYTES, budget) / item_bytes))


def map_chunks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Any,
    item_bytes: float,
    *,
    total: int | None = None,
) -> Any:
    """`function(shared, item)` along the leading axis of `items`, as NumPy arrays.

    `function` must be the same object from call to call, or it compiles again. `item_bytes` is the working memory of
    one item. With `total`, `items` is a function from indices to items, so that they need never all exist.
    """
    fetch = items if total is not None else functools.partial(take, jax.tree.map(np.asarray, items))
    total = len(jax.tree.leaves(items)[0]) if total is None else total
    size, width = chunk_shape(total, item_bytes)
    starts, heavy = range(0, total, size), bool(size * item_bytes > _CACHE_BYTES and item_bytes > 2**14)
    if len(starts) > 1 or jax.device_count() > 1:
        shared = devices.replicate(shared)

    def run(start: int) -> Any:
        stop_if_cancelled()
        padded = fetch(np.minimum(np.arange(start, start + size), total - 1))
        result = devices.gather(apply_chunk(function, width, heavy, shared, devices.shard(padded)))
        return take(result, slice(total - start))

    parts = thread_map(run, starts, None if devices.threaded() else 1)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
