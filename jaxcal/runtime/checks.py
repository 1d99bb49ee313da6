"""Checks of arguments that many constructors share. In each, `what` is how the message names the argument."""

import math
import numbers
from collections.abc import Sequence
from types import UnionType

from jaxcal.runtime.errors import InputError, listing, suggestion


def check_choice(what: str, value: object, choices: Sequence[str]) -> str:
    """One of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    quoted = listing(f'"{choice}"' for choice in choices)
    raise InputError(f"{what} must be one of {quoted}; got {value!r}.{suggestion(value, choices)}")


def check_int(what: str, value: object, least: int = 1) -> int:
    """A whole number, which True and False are not."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{what} must be a whole number of at least {least}; got {value!r}.")


def check_fraction(what: str, value: object, *, closed: bool = False) -> float:
    """A number strictly between 0 and 1. With `closed`, 1 too."""
    if isinstance(value, numbers.Real) and (0 < float(value) < 1 or (closed and value == 1)):
        return float(value)
    raise InputError(f"{what} must be a number between 0 and 1; got {value!r}.")


def check_positive(what: str, value: object, *, zero: bool = False) -> float:
    """A finite number above 0. With `zero`, 0 too."""
    if isinstance(value, numbers.Real) and (0 < float(value) < math.inf or (zero and value == 0)):
        return float(value)
    wanted = "non-negative" if zero else "positive"
    raise InputError(f"{what} must be a {wanted} number; got {value!r}.")


def check_type(what: str, value: object, kind: type | UnionType | tuple[type, ...], example: str) -> None:
    """An instance of `kind`, which `example` describes to the user."""
    if isinstance(value, kind):
        return
    if isinstance(value, type):
        raise InputError(f"{what} must be {example}; got the class {value.__name__}, not an object.")
    raise InputError(f"{what} must be {example}; got {type(value).__name__}.")
