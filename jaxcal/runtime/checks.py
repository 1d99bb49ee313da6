"""Checks of arguments that many constructors share."""

import numbers
from collections.abc import Sequence
from typing import Any

from jaxcal.runtime.errors import InputError, listing, suggestion


def check_choice(what: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        quoted = listing(f'"{choice}"' for choice in choices)
        raise InputError(f"{what} must be one of {quoted}; got {value!r}.{suggestion(value, choices)}")
    return value


def check_int(what: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def check_fraction(what: str, value: Any, *, closed: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not (0 < float(value) < 1 or (closed and value == 1)):
        raise InputError(f"{what} must be a number between 0 and 1; got {value!r}.")
    return float(value)


def check_positive(what: str, value: Any, *, zero: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not (0 < float(value) < float("inf") or (zero and value == 0)):
        raise InputError(f"{what} must be a {'non-negative' if zero else 'positive'} number; got {value!r}.")
    return float(value)


def check_type(what: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    if not isinstance(value, kind):
        came = f"the class {value.__name__}, not an object" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{what} must be {example}; got {came}.")
