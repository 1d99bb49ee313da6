"""Checks of a config's sections. A section's keys are the arguments of what it builds or calls."""

import contextlib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from jaxcal.runtime.errors import InputError, listing, suggestion

T = TypeVar("T")
Section: TypeAlias = dict[str, object]  # a TOML table, whose values are yet to be checked

_MOST_NAMES_LISTED = 30  # room for every method, yet not for all of NumPyro's distributions


@contextlib.contextmanager
def inside(where: str) -> Iterator[None]:
    """Say where in the config an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def as_section(where: str, value: object) -> Section:
    """A copy, from which keys can be taken."""
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, such as {{ key = value }}; got {value!r}.")
    return dict(value)


def as_named_section(where: str, value: object) -> Section:
    """A name alone stands for a table that has only the key `name`."""
    if isinstance(value, str):
        return {"name": value}
    return as_section(where, value)


def check_keys(where: str, section: Section, allowed: Sequence[str], required: Sequence[str] = ()) -> None:
    for key in section:
        if key not in allowed:
            raise InputError(f'{where} has no key "{key}".{suggestion(key, allowed)} Its keys are: {listing(allowed)}.')
    for key in required:
        if key not in section:
            raise InputError(f'{where} needs the key "{key}". Its keys are: {listing(allowed)}.')


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Of a function or a class. NumPyro's `validate_args` is left out, as it is no setting of the model."""
    signature = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    return {name: each for name, each in signature.parameters.items() if name not in ("self", "validate_args")}


def arguments_for(
    where: str, function: Callable[..., object], section: Section, supplied: Collection[str] = ()
) -> dict[str, Any]:
    """The section as keyword arguments of `function`, which will check their values itself.

    `supplied` are the arguments that the command gives, and that the section so must not.
    """
    parameters = {name: each for name, each in parameters_of(function).items() if name not in supplied}
    required = [name for name, each in parameters.items() if each.default is each.empty]
    check_keys(where, section, list(parameters), required)
    return dict(section)


def same_name(one: object, other: object) -> bool:
    """Names ignore case and underscores."""
    return _letters_and_digits(one) == _letters_and_digits(other)


def _letters_and_digits(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


def look_up(name: object, options: Mapping[str, T]) -> T | None:
    return next((value for option, value in options.items() if same_name(option, name)), None)


def unknown_name(where: str, name: object, known: Collection[str]) -> InputError:
    offered = listing(known, _MOST_NAMES_LISTED)
    return InputError(f"{where} does not know {name!r}.{suggestion(name, known)} It takes: {offered}.")
