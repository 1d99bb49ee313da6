"""NumPyro's distributions and transforms in a file. They are not ours to declare, so their constructors are read."""

import functools
import inspect

import numpyro.distributions as dist
from numpyro.distributions import transforms

from jaxcal.storage.schema import Arguments

_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "_inv"}  # arguments that are kept under another name
_DERIVED = ("self", "validate_args", "domain", "covariance_matrix", "precision_matrix")


def is_distribution(value: object) -> bool:
    """Or a part of one."""
    return isinstance(value, dist.Distribution | transforms.Transform)


@functools.cache
def classes_by_tag() -> dict[str, type]:
    classes: dict[str, type] = {}
    for module in (dist, transforms):
        for name, kind in vars(module).items():
            if not isinstance(kind, type) or kind.__name__ != name:
                continue
            if issubclass(kind, dist.Distribution | transforms.Transform):
                classes[f"numpyro.{name}"] = kind
    return classes


def tag_and_arguments(value: object) -> tuple[str, Arguments] | None:
    """None for a class of the user's own, or one that does not keep its arguments."""
    kind = type(value)
    tag = f"numpyro.{kind.__name__}"
    if classes_by_tag().get(tag) is not kind:
        return None
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in _DERIVED]
    if not all(hasattr(value, _ATTRIBUTES.get(name, name)) for name in names):
        return None
    return tag, {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in names}
