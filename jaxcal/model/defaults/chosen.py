"""The record of the defaults that one problem was built with."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import PyTree

from jaxcal.model.defaults.rules import Rules
from jaxcal.storage.schema import stored

T = TypeVar("T")


@stored("Defaults", "values", "flags")
class Defaults(eqx.Module):
    """Priors, bases and yes-or-no choices, by name. Files and checkpoints hold them, so the names never change."""

    values: dict[str, PyTree]
    flags: tuple[tuple[str, bool], ...] = eqx.field(static=True)


class Chooser:
    """Hands out defaults while a problem is built, and records them.

    A default that `earlier` holds is taken from there, and any other comes from the rules.
    """

    def __init__(self, rules: Rules, earlier: Defaults | None = None) -> None:
        self.rules = rules
        self.chosen: dict[str, Any] = {}
        if earlier is not None:
            self.chosen = earlier.values | dict(earlier.flags)

    def __call__(self, name: str, rule: Callable[[Rules], T]) -> T:
        if name not in self.chosen:
            self.chosen[name] = rule(self.rules)
        return self.chosen[name]

    def record(self) -> Defaults:
        flags = {name: value for name, value in self.chosen.items() if isinstance(value, bool)}
        values = {name: value for name, value in self.chosen.items() if name not in flags}
        return Defaults(values, tuple(sorted(flags.items())))
