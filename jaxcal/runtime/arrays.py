"""Arrays that may live on the host or be traced.

Objects hold NumPy arrays, so that building one compiles nothing and loses no digits. Inside the user's `jit`, `vmap` or
`grad` they hold tracers instead, and checks on values are skipped.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.runtime.errors import InputError

Array: TypeAlias = jax.Array | np.ndarray
Params: TypeAlias = dict[str, Array]  # values by name, in the user's units
Scalar: TypeAlias = Float[Array, ""] | float
T = TypeVar("T")


def traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def backend(*trees: Any) -> Any:
    """NumPy for concrete values, `jax.numpy` for traced ones."""
    return jnp if traced(trees) else np


def floats(what: str, value: Any) -> Array:
    """A private, read-only float copy."""
    if isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and traced(value)):
        return jnp.asarray(value, dtype=float)
    try:
        if np.iscomplexobj(value) or np.asarray(value).dtype.kind in "mM":
            raise ValueError("complex numbers and dates are not supported; convert them first")
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
        array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers in a regular array: {error}.") from None
    array.flags.writeable = False
    return array


def spread(values: Array, fallback: Any = 1.0, axis: int | None = None) -> Array:
    """The standard deviation over what is not missing, or `fallback` where the values do not vary."""
    xp = backend(values, fallback)
    seen = ~xp.isnan(values)
    size = xp.maximum(seen.sum(axis=axis, keepdims=True), 1)
    mean = xp.where(seen, values, 0.0).sum(axis=axis, keepdims=True) / size
    variance = (xp.where(seen, values - mean, 0.0) ** 2).sum(axis=axis, keepdims=True) / size
    varies = xp.squeeze(variance > (1e-14 * mean) ** 2, axis=axis)
    return xp.where(varies, xp.sqrt(xp.where(varies, xp.squeeze(variance, axis=axis), 1.0)), fallback)


def stack(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: backend(leaves).stack(leaves), *trees)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def fingerprint(*trees: Any) -> str:
    """A digest of arrays and strings that is the same in every process and release."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.frombuffer(leaf.encode(), np.uint8) if isinstance(leaf, str) else np.asarray(leaf, dtype="<f8")
        digest.update(str(array.shape).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


class Opaque:
    """Carries a Python object through a PyTree's static part; two are equal when they hold the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __repr__(self) -> str:
        return "None" if self.value is None else getattr(self.value, "__name__", type(self.value).__name__)
