"""How a result was made, and the file that holds the two."""

import dataclasses
from collections.abc import Mapping

from jaxcal.model.problem import Problem
from jaxcal.results.absent import AbsentProblem
from jaxcal.runtime.errors import InputError
from jaxcal.storage.codec import advice_to_pass_again


@dataclasses.dataclass(frozen=True)
class Record:
    """How a result was made.

    Attributes:
        method: Its name, with any settings.
        key: The key data of its key; empty if the method has no randomness.
        notes: The method's own doubts about the result.
    """

    method: str
    key: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def seed(self) -> int | None:
        """The integer that gives the same key."""
        if not self.key:
            return None
        high, low = self.key[:2]
        return high << 32 | low


def file_contents(problem: Problem | AbsentProblem, record: Record, parts: Mapping[str, object]) -> dict[str, object]:
    """What the file of a posterior or an estimate holds, where `parts` is what is particular to its kind."""
    if isinstance(problem, AbsentProblem):
        raise InputError(advice_to_pass_again(problem.needs))
    stored_record = {"method": record.method, "key": record.key, "notes": record.notes}
    return {"problem": problem, "dtype": problem.dtype, "record": stored_record, "parts": dict(parts)}
