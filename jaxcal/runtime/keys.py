"""Random keys. Host-side streams are NumPy generators seeded from the key, so that drawing compiles nothing."""

import numbers
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxcal.runtime.errors import InputError

Key: TypeAlias = int | jax.Array | np.ndarray


def key_data_of(key: Any) -> np.ndarray:
    """The key as two 32-bit words; an int gives the same as `jax.random.key` of it."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], dtype=np.uint32)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return np.asarray(jax.random.key_data(key))[-2:]
    if isinstance(key, jax.Array | np.ndarray) and key.shape == (2,) and key.dtype == np.uint32:
        return np.asarray(key)
    raise InputError(f"key must be an int or one JAX key, such as key=0; got {key!r}.")


def generator(key: Any) -> np.random.Generator:
    return np.random.default_rng(key_data_of(key))


def new_key_data(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Raw keys, to be wrapped by `as_key` inside compiled code."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from an int, raw words or a key; traced ones too."""
    if not isinstance(key, jax.core.Tracer):
        key = key_data_of(key)
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.key(key) if key.shape == () else jax.random.wrap_key_data(key, impl="threefry2x32")
