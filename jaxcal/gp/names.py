"""Hyperparameters of several processes share one dict, in which each process has a prefix."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

PREFIX = "emulator_"  # of an emulator's hyperparameters, among a problem's parameters


def prefixed(values: Mapping[str, T], prefix: str = PREFIX) -> dict[str, T]:
    return {prefix + name: value for name, value in values.items()}


def unprefixed(values: Mapping[str, T], prefix: str = PREFIX) -> dict[str, T]:
    """Those whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
