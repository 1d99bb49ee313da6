"""A PyTree's structure in terms that are the same in every process, which compiled code must be to be cached.

NumPyro orders a distribution's fields by their hashes, and those change from one process to the next.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from jax.tree_util import PyTreeDef

from jaxcal.runtime.arrays import Opaque

_LIBRARIES = ("jaxcal", "jax", "numpyro", "equinox", "builtins")


class Unnamed(Exception):
    """Nothing that outlives this process says what the object does."""


def _field_order(structure: PyTreeDef) -> list[int]:
    kind, size = (structure.node_data() or [None])[0], len(structure.children())
    names: tuple[str, ...] = getattr(kind, "gather_pytree_data_fields", tuple)()
    return sorted(range(size), key=names.__getitem__) if len(names) == size else list(range(size))


def leaf_order(structure: PyTreeDef, first: int = 0) -> Iterator[int]:
    children = structure.children()
    starts = list(itertools.accumulate((child.num_leaves for child in children), initial=first))
    if not children:
        yield from range(first, first + structure.num_leaves)
    for i in _field_order(structure):
        yield from leaf_order(children[i], starts[i])


def signature(value: Any, known: Mapping[Opaque, str]) -> str:
    """Of a structure or of a static value. `known` has a digest for each of the user's objects that may appear."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({','.join(signature(item, known) for item in value)})"
    if type(value) is dict:
        return f"dict{signature(list(value.items()), known)}"
    if isinstance(value, PyTreeDef):
        (kind, static), children = value.node_data() or (None, None), value.children()
        if hasattr(kind, "gather_pytree_aux_fields"):
            static = sorted(zip(kind.gather_pytree_aux_fields(), static or (), strict=True))  # type: ignore[union-attr]
        return signature((kind, static, [children[i] for i in _field_order(value)]), known)
    if isinstance(value, Opaque) and (value.value is None or value in known):
        return known.get(value, "None")
    if type(value).__name__ == "_Missing":  # Equinox's marker for a field that is not set
        return "missing"
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<')}"
    if name.partition(".")[0] not in _LIBRARIES or "<" in name or hasattr(value, "__self__"):
        raise Unnamed(repr(value))
    return name
