"""Checks every call in the package against its shape annotations, in the tests only."""

import typing

import beartype
import jaxtyping


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(has_shape(part) for part in typing.get_args(annotation))


def shapes_only(annotation):
    if not has_shape(annotation):
        return typing.Any
    if typing.get_origin(annotation) is tuple and ... not in typing.get_args(annotation):
        return tuple[*map(shapes_only, typing.get_args(annotation))]
    return annotation


def check_shapes(function):
    """Other annotations are left to mypy: checked here, they would pre-empt the package's own errors for bad input."""
    hints = function.__annotations__
    function.__annotations__ = {name: shapes_only(hint) for name, hint in hints.items() if has_shape(hint)}
    return beartype.beartype(function) if function.__annotations__ else function
