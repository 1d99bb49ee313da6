"""How the body of a kernel's class is read, so that each natural way to write one works or is refused.

It runs when the class is defined, before Equinox makes it a dataclass.
"""

import dataclasses
import inspect

import equinox as eqx

from jaxcal.priors.distributions import is_prior
from jaxcal.runtime.errors import InputError

_CLAIMS = ("smooth", "factorises")  # about a kernel's formula


def prepare(kind: type[eqx.Module], base: type[eqx.Module]) -> None:
    """`kind` is a new subclass of `base`, which is `Kernel`."""
    _refuse_unannotated(kind)
    _allow_fields_without_defaults(kind)
    _refuse_unused_profile(kind, base)
    _drop_inherited_claims(kind)


def _refuse_unannotated(kind: type[eqx.Module]) -> None:
    """Without an annotation it is no field, so its prior would never be used."""
    annotated = inspect.get_annotations(kind)
    inherited = {field.name for field in dataclasses.fields(kind)}
    for name, value in vars(kind).items():
        if name not in annotated and (is_prior(value) or name in inherited):
            raise InputError(
                f'The kernel {kind.__name__} sets "{name}" without a type, so it would be ignored. Write '
                f'"{name}: float = ..." to make it a hyperparameter, or annotate it as a ClassVar if it is not one.'
            )


def _allow_fields_without_defaults(kind: type[eqx.Module]) -> None:
    """A dataclass allows none after `lengthscale`, which has one.

    A hyperparameter then defaults to None, as the built-in ones do. A static field becomes a required keyword.
    """
    for name, annotation in inspect.get_annotations(kind).items():
        if "ClassVar" in str(annotation):  # an annotation may be a string
            continue
        if not hasattr(kind, name):
            setattr(kind, name, None)
        field = vars(kind).get(name)
        if isinstance(field, dataclasses.Field) and _has_no_default(field):
            if field.metadata.get("static"):
                field.kw_only = True
            else:
                field.default = None


def _has_no_default(field: dataclasses.Field) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _refuse_unused_profile(kind: type[eqx.Module], base: type[eqx.Module]) -> None:
    if "profile" not in vars(kind) or "correlate" in vars(kind):
        return
    for parent in kind.__mro__[1 : kind.__mro__.index(base)]:
        if "profile" in vars(parent):
            return
        if "correlate" in vars(parent):
            raise InputError(
                f"The kernel {kind.__name__} defines profile, which its parent {parent.__name__} never calls. "
                "Define correlate(a, b), or subclass jc.Kernel."
            )


def _drop_inherited_claims(kind: type[eqx.Module]) -> None:
    """What holds of a parent's formula need not hold of a new one, and a false claim gives wrong answers."""
    if "profile" in vars(kind) or "correlate" in vars(kind):
        for claim in _CLAIMS:
            if claim not in vars(kind):
                setattr(kind, claim, False)
