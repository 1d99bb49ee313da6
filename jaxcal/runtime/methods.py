"""Methods that users hand to JAX transformations."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., object])


def plain_method(function: Method) -> Method:
    """A method that binds as a closure.

    Equinox's bound methods hash their arrays, which `jax.jit` and NumPyro cannot take. To editors, type checkers and
    `help`, this is still the method as it was written.
    """
    return cast(Method, _PlainMethod(function))


class _PlainMethod:
    """Not a function, so Equinox leaves it alone."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        functools.update_wrapper(self, function)  # type: ignore[arg-type]

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., object]:
        if instance is None:
            return self.function
        bound = functools.partial(self.function, instance)
        bound.__doc__ = self.function.__doc__
        return bound
