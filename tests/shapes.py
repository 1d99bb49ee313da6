"""Checks every call in the package against its shape annotations, in the tests only."""

import typing

import beartype
import jaxtyping


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(has_shape(part) for part in typing.get_args(annotation))


def check_shapes(function):
    """Other annotations are left to mypy: checked here, they would pre-empt the package's own errors for bad input."""
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
    return beartype.beartype(function) if function.__annotations__ else function
