"""The error and the warning that jaxcal raises, and the checks that many constructors share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class InputError(ValueError):
    """Bad input. The message says what was expected, what came and how to fix it."""


class CalibrationWarning(UserWarning):
    """A result that may not be trustworthy."""


def warn(message: str) -> None:
    """Warn, pointing at the user's line rather than at ours or Equinox's."""
    frame: Any = sys._getframe()
    level = 1
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or "equinox" in frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 20) -> str:
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "") or "(none)"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    lowered = {item.lower(): item for item in known}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f' Did you mean "{lowered[near[0]]}"?' if near else ""


def one_of(what: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        quoted = listing(f'"{choice}"' for choice in choices)
        raise InputError(f"{what} must be one of {quoted}; got {value!r}.{suggestion(value, choices)}")
    return value


def count(what: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def fraction(what: str, value: Any, *, closed: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not (0 < float(value) < 1 or (closed and value == 1)):
        raise InputError(f"{what} must be a number between 0 and 1; got {value!r}.")
    return float(value)


def positive(what: str, value: Any, *, zero: bool = False) -> float:
    if not isinstance(value, numbers.Real) or not (0 < float(value) < float("inf") or (zero and value == 0)):
        raise InputError(f"{what} must be a {'non-negative' if zero else 'positive'} number; got {value!r}.")
    return float(value)


def instance(what: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    if not isinstance(value, kind):
        came = f"the class {value.__name__}, not an object" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{what} must be {example}; got {came}.")
