"""The classes that a config can name. They are found among the package's exports, so no list of them is kept."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import Generic, TypeVar

import jaxcal
from jaxcal.cli.config.sections import same_name, unknown_name
from jaxcal.emulators.base import EmulatorModel
from jaxcal.gp.kernels.base import Kernel
from jaxcal.inference.method import Method
from jaxcal.model.discrepancy.base import DiscrepancyModel

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Family(Generic[T]):
    """The exported classes that extend one base, less the base itself and any that are abstract.

    Attributes:
        base: What they extend.
        spell: From the name of an export to the name that configs know it by.
    """

    base: type
    spell: Callable[[str], str] = str.lower

    def find(self, name: object) -> type[T] | None:
        """It imports only the export that has this name."""
        for export in _exported_types():
            if same_name(self.spell(export), name) and self._includes(export):
                return getattr(jaxcal, export)
        return None

    def names(self) -> list[str]:
        """All of them, for a message. It imports every exported type."""
        return [self.spell(export) for export in _exported_types() if self._includes(export)]

    def choose(self, where: str, name: object) -> type[T]:
        kind = self.find(name)
        if kind is None:
            raise unknown_name(where, name, self.names())
        return kind

    def _includes(self, export: str) -> bool:
        value = getattr(jaxcal, export)
        if not inspect.isclass(value) or not issubclass(value, self.base):
            return False
        return value is not self.base and not inspect.isabstract(value)


def _exported_types() -> list[str]:
    """Their names, which are known without importing them."""
    return [name for name in dir(jaxcal) if name[0].isupper()]


def _spell_discrepancy(export: str) -> str:
    """The usual one is named for what it is, a Gaussian process. The rest are in snake case."""
    if export == "Discrepancy":
        return "gp"
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", export).lower()


KERNELS: Family[Kernel] = Family(Kernel)
EMULATOR_MODELS: Family[EmulatorModel] = Family(EmulatorModel)
METHODS: Family[Method] = Family(Method)
DISCREPANCIES: Family[DiscrepancyModel] = Family(DiscrepancyModel, _spell_discrepancy)
