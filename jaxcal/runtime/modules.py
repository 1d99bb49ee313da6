"""Copies of Equinox modules."""

from typing import TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)


def replaced(module: M, **fields: object) -> M:
    """With other values in some fields. Unlike `dataclasses.replace`, it runs no constructor, and so suits any."""
    assert fields.keys() <= module.__dataclass_fields__.keys()
    copy = object.__new__(type(module))
    for name, value in (vars(module) | fields).items():
        object.__setattr__(copy, name, value)
    return copy
