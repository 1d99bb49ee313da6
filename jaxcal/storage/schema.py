"""The written schema: each class that a file can hold has a tag and a list of keys.

An object is stored as arguments of its constructor, and is rebuilt by it. So the format outlives changes to the inside
of a class, and reading a file can build nothing but declared classes.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import equinox as eqx

from jaxcal.runtime.errors import InputError

T = TypeVar("T")
Arguments: TypeAlias = dict[str, Any]  # of a constructor, by name


_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Code:
    """Marks an object that is the user's code. A file keeps only the name under which `load` takes it again."""


@dataclasses.dataclass(frozen=True)
class Schema:
    """What a file holds of one class.

    Two optional members of the class adapt it. `stored_arguments()` gives the values that are not attributes of their
    own name, and the classmethod `from_stored(**arguments)` takes the place of the constructor.
    """

    kind: type
    tag: str
    keys: tuple[str, ...]
    added: Mapping[str, object]
    covers_subclasses: bool

    def arguments(self, value: object) -> Arguments:
        """What is written. An added key is left out while it has the value that its absence means."""
        arguments = _values(value, (*self.keys, *self.added))
        for key, absent in self.added.items():
            if _is_same(arguments[key], absent):
                del arguments[key]
        return arguments

    def undeclared(self, value: object) -> Arguments:
        """The options that the object was given and that no key holds. Storing it would drop them."""
        options = {}
        special = _special_values(value)
        _, *parameters = inspect.signature(type(value).__init__).parameters.values()  # type: ignore[misc]
        for parameter in parameters:
            name = parameter.name
            is_method = callable(getattr(type(value), name, None)) and name not in vars(value)
            if name in (*self.keys, *self.added) or is_method or parameter.kind in _VARIADIC:
                continue
            required = parameter.default is parameter.empty
            if required and hasattr(self.kind, "from_stored"):  # which works it out again
                continue
            given = special.get(name, getattr(value, name, parameter.default))
            if required or not _is_same(given, parameter.default):
                options[name] = given
        return options

    def rebuilds(self, value: object, arguments: Arguments) -> bool:
        """Whether these arguments give an equal object. Ours may be costly to build, and a test checks their keys."""
        if self.kind.__module__.startswith("jaxcal.") or not isinstance(value, eqx.Module):
            return True
        return bool(eqx.tree_equal(self.build(arguments), value))

    def build(self, arguments: Arguments) -> object:
        for key in arguments.keys() - {*self.keys, *self.added}:
            raise InputError(
                f'The file gives its {self.tag} the option "{key}", which is unknown here. Upgrade jaxcal.'
            )
        constructor = getattr(self.kind, "from_stored", self.kind)
        return constructor(**{**self.added, **arguments})


_BY_TAG: dict[str, Schema] = {}
_BY_CLASS: dict[type, Schema] = {}


def stored(
    tag: str, *keys: str, added: Mapping[str, object] | None = None, subclasses: bool = False
) -> Callable[[type[T]], type[T]]:
    """A class decorator that lets `save` write your own kernel or emulator model, and `load` read it.

    A file holds no code, so the class must be defined before the file is loaded.

    Args:
        tag: The name that files know the class by. Never change it.
        *keys: The constructor's arguments, each of which the object keeps as an attribute of the same name. Their
            values may be numbers, text, arrays, priors, other stored objects, and dicts or sequences of those.
        added: Arguments that came after the first files were written, each with the value that those files mean.
        subclasses: Whether subclasses are stored as this class. Without it each needs its own declaration, so that
            none is read back as its parent.

    Returns:
        The decorator.

    Example:
        >>> @jc.stored("Cauchy", "lengthscale")
        ... class Cauchy(jc.Kernel):
        ...     def profile(self, squared_distance):
        ...         return 1 / (1 + squared_distance)
    """

    def declare(kind: type[T]) -> type[T]:
        earlier = _BY_TAG.get(tag)
        # A notebook may run the same definition again.
        if earlier and _full_name(earlier.kind) != _full_name(kind):
            raise InputError(f'The tag "{tag}" already belongs to {_full_name(earlier.kind)}. Choose another.')
        schema = Schema(kind, tag, keys, dict(added or {}), subclasses)
        _BY_TAG[tag] = schema
        _BY_CLASS[kind] = schema
        return kind

    return declare


def schema_of(kind: type) -> Schema | None:
    for ancestor in kind.__mro__:
        schema = _BY_CLASS.get(ancestor)
        if schema and (ancestor is kind or schema.covers_subclasses):
            return schema
    return None


def schema_tagged(tag: str) -> Schema | None:
    return _BY_TAG.get(tag)


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _special_values(value: object) -> Arguments:
    return getattr(value, "stored_arguments", dict)()


def _values(value: object, keys: tuple[str, ...]) -> Arguments:
    special = _special_values(value)
    return {key: special[key] if key in special else getattr(value, key) for key in keys}


def _is_same(value: object, default: object) -> bool:
    """Arrays and priors never count as a default, as `==` would not give one answer for them."""
    plain = isinstance(value, bool | int | float | str | tuple)
    return value is default or (plain and value == default)
