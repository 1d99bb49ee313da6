"""The memory budget, and the spreading of a batch over devices."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcal.runtime.checks import check_positive
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.parallel.threads import on_cpu

_budgets: list[float] = []


@contextlib.contextmanager
def memory_budget(megabytes: float) -> Iterator[None]:
    """Within this block, size each chunk of a grid, a population or a prediction to about this much memory.

    Outside one, the budget is `JAXCAL_MEMORY_MB`, or else 256 MB on a CPU and 2,048 MB on an accelerator.
    """
    _budgets.append(check_positive("The memory budget", megabytes))
    try:
        yield
    finally:
        _budgets.pop()


def budget_bytes() -> float:
    setting = _budgets[-1] if _budgets else os.environ.get("JAXCAL_MEMORY_MB", 256 if on_cpu() else 2048)
    try:
        return 2**20 * check_positive("JAXCAL_MEMORY_MB", float(setting))
    except ValueError:
        raise InputError(f"JAXCAL_MEMORY_MB must be a positive number of megabytes; got {setting!r}.") from None


def threaded() -> bool:
    """Whether work is spread by threads (one CPU device) rather than by `vmap` and sharding."""
    return on_cpu() and jax.device_count() == 1


def _place(tree: Any, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), spec)

    def place(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.sharding == sharding:
            return leaf
        whole = np.asarray(leaf)  # every process holds all of it
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return jax.tree.map(place, tree)


def replicate(tree: Any) -> Any:
    """Copy to every device once, rather than at each call."""
    return jax.device_put(tree) if jax.device_count() == 1 else _place(tree, PartitionSpec())


def shard(tree: Any) -> Any:
    """Split the leading axis over the devices, where it divides evenly."""
    devices = jax.device_count()
    if devices == 1:
        return tree
    return jax.tree.map(
        lambda leaf: _place(leaf, PartitionSpec(*["batch"] * bool(np.ndim(leaf) and len(leaf) % devices == 0))), tree
    )


def gather(tree: Any) -> Any:
    """Bring results to the host, from other hosts too."""
    if jax.process_count() == 1:
        return jax.tree.map(np.asarray, tree)
    from jax.experimental import multihost_utils

    return jax.tree.map(
        lambda leaf: (
            np.asarray(leaf)
            if getattr(leaf, "is_fully_addressable", True)
            else multihost_utils.process_allgather(leaf, tiled=True)
        ),
        tree,
    )
