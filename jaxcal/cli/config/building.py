"""From a config's values to objects: kernels, models, methods, and the priors inside them."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

from jaxcal.cli.config.names import EMULATOR_MODELS, KERNELS, Family
from jaxcal.cli.config.priors import read_prior
from jaxcal.cli.config.sections import Section, arguments_for, as_named_section, inside
from jaxcal.emulators.base import EmulatorModel
from jaxcal.runtime.errors import InputError, listing

T = TypeVar("T")
Loader: TypeAlias = Callable[[str, str], Callable[..., object]]  # from a place and "file.py:name" to the function


def build(where: str, kind: Callable[..., T], section: Section, load: Loader | None = None) -> T:
    """An object of this class. With `load`, an argument may name one of the user's functions."""
    given = arguments_for(where, kind, section)
    arguments = {key: read_argument(f"{where} {key}", key, value) for key, value in given.items()}
    for key, value in arguments.items():
        if load and isinstance(value, str) and ".py:" in value:
            arguments[key] = load(f"{where} {key}", value)
    with inside(where):
        return kind(**arguments)


def build_named(
    where: str, family: Family[T], value: object, default: str | None = None, load: Loader | None = None
) -> T:
    """From a name, or a table with `name` and the arguments. Without a `default`, the name is required."""
    section = as_named_section(where, value)
    if "name" not in section and default is None:
        raise InputError(f'{where} needs the key "name", one of: {listing(family.names())}.')
    kind = family.choose(where, section.pop("name", default))
    return build(where, kind, section, load)


def build_emulator_model(where: str, value: object, load: Loader | None = None) -> EmulatorModel:
    return build_named(where, EMULATOR_MODELS, value, "gp", load)


def read_argument(where: str, key: str, value: object) -> object:
    """The key says whether it names a kernel or an emulator model."""
    if key == "kernel":
        return build_named(where, KERNELS, value, "matern52")
    if key == "model":
        return build_emulator_model(where, value)
    return _with_priors(where, value)


def _with_priors(where: str, value: object) -> object:
    """At any depth, a table that has the key `prior` becomes a distribution."""
    if isinstance(value, list):
        return [_with_priors(where, item) for item in value]
    if not isinstance(value, dict):
        return value
    if "prior" in value:
        return read_prior(where, value)
    return {key: _with_priors(f"{where} {key}", item) for key, item in value.items()}
