"""The error and the warning that jaxcal raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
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
