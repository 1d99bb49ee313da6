"""Random keys. Host-side streams are NumPy generators seeded from the key, so that drawing compiles nothing.

*Key data* are the two 32-bit integers inside a JAX key. Unlike a typed key, they can live in a NumPy array.
"""

import numbers
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import UInt32

from jaxcal.runtime.errors import InputError

Key: TypeAlias = int | jax.Array | np.ndarray

_LOW_32_BITS = 0xFFFFFFFF
_GENERATOR = "threefry2x32"  # named, since the user may have changed JAX's default


def is_typed_key(array: jax.Array | np.ndarray) -> bool:
    """Whether it came from `jax.random.key`, rather than being numbers."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def key_data_of(key: Key) -> UInt32[np.ndarray, "2"]:
    """The data of the user's key; an int gives the same as `jax.random.key` of it."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        high = (int(key) >> 32) & _LOW_32_BITS
        low = int(key) & _LOW_32_BITS
        return np.array([high, low], dtype=np.uint32)
    if isinstance(key, jax.Array) and is_typed_key(key) and key.shape == ():
        return np.asarray(jax.random.key_data(key))[-2:]  # other generators than Threefry have more
    if isinstance(key, jax.Array | np.ndarray) and key.shape == (2,) and key.dtype == np.uint32:
        return np.asarray(key)
    raise InputError(f"key must be an int or one JAX key, such as key=0; got {key!r}.")


def generator(key: Key) -> np.random.Generator:
    """The host-side stream of the user's key."""
    return np.random.default_rng(key_data_of(key))


def new_key_data(rng: np.random.Generator, *shape: int) -> UInt32[np.ndarray, "*shape 2"]:
    """The data of new keys, to be wrapped by `as_key` inside compiled code."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(key: Key) -> jax.Array:
    """A typed JAX key from an int, key data or a key; traced ones too."""
    if not isinstance(key, jax.core.Tracer):
        return jax.random.wrap_key_data(key_data_of(key), impl=_GENERATOR)  # type: ignore[arg-type]
    if is_typed_key(key):
        return key
    if key.shape == ():
        return jax.random.key(key)
    return jax.random.wrap_key_data(key, impl=_GENERATOR)
