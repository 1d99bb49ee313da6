"""Methods that users hand to JAX transformations."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class plain_method(Generic[P, R]):
    """Binds as a closure. Equinox's bound methods hash their arrays, which `jax.jit` and NumPyro cannot take."""

    def __init__(self, function: Callable[Concatenate[Any, P], R]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Callable[P, R]:
        if instance is None:
            return self.function  # type: ignore[return-value]
        return functools.partial(self.function, instance)
