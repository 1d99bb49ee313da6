"""From sections of a config to objects. A section's keys are the arguments of the object that it builds."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import jaxcal
from jaxcal.emulators.base import EmulatorModel
from jaxcal.gp.kernels.base import Kernel
from jaxcal.priors.distributions import CorrelationBeta
from jaxcal.runtime.errors import InputError, listing, suggestion

_PRIOR_KEYS = {"mean": "loc", "sd": "scale", "shape": "concentration", "a": "concentration1", "b": "concentration0"}
_NAMED_BY_MOMENTS = (dist.Normal, dist.TruncatedNormal, dist.HalfNormal, dist.MultivariateNormal)


def plain(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


@contextlib.contextmanager
def inside(where: str) -> Iterator[None]:
    """Say where in the config an error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def table(where: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, such as {{ key = value }}; got {value!r}.")
    return dict(value)


def check_keys(where: str, section: dict[str, Any], allowed: Iterable[str], required: Iterable[str] = ()) -> None:
    allowed = list(allowed)
    for key in section:
        if key not in allowed:
            raise InputError(f'{where} has no key "{key}".{suggestion(key, allowed)} Its keys are: {listing(allowed)}.')
    for key in required:
        if key not in section:
            raise InputError(f'{where} needs the key "{key}". Its keys are: {listing(allowed)}.')


def _parameters(function: Any) -> Any:
    return inspect.signature(function.__init__ if inspect.isclass(function) else function).parameters


def check_arguments(
    where: str, function: Callable[..., Any], section: dict[str, Any], given: Iterable[str] = ()
) -> None:
    """`given` are the arguments that the command supplies itself."""
    arguments = [p for name, p in _parameters(function).items() if name not in ("self", "validate_args", *given)]
    check_keys(where, section, [p.name for p in arguments], [p.name for p in arguments if p.default is p.empty])


def choose(where: str, name: Any, options: dict[str, Any]) -> Any:
    """Names ignore case and underscores."""
    for option, value in options.items():
        if plain(option) == plain(name):
            return value
    raise InputError(f"{where} does not know {name!r}.{suggestion(name, options)} It takes: {listing(options, 30)}.")


def public(base: type) -> dict[str, Any]:
    values = {name.lower(): getattr(jaxcal, name) for name in jaxcal.__all__ if name[0].isupper()}
    return {name: value for name, value in values.items() if issubclass(value, base) and value is not base}


def build(where: str, kind: Any, section: Any, load: Any = None) -> Any:
    """`load` turns "file.py:name" into a function."""
    section = table(where, section)
    check_arguments(where, kind, section)
    arguments = {key: argument(f"{where} {key}", key, value) for key, value in section.items()}
    for key, value in arguments.items():
        if load and isinstance(value, str) and ".py:" in value:
            arguments[key] = load(f"{where} {key}", value)
    with inside(where):
        return kind(**arguments)


def build_named(where: str, base: type, section: Any, default: str | None = None, load: Any = None) -> Any:
    """From a name, or a table with `name` and the arguments."""
    section = {"name": section} if isinstance(section, str) else table(where, section)
    options = public(base)
    if "name" not in section and default is None:
        raise InputError(f'{where} needs the key "name", one of: {listing(options)}.')
    return build(where, choose(where, section.pop("name", default), options), section, load)


def argument(where: str, key: str, value: Any) -> Any:
    if key == "kernel":
        return build_named(where, Kernel, value, "matern52")
    if key == "model":
        return build_named(where, EmulatorModel, value, "gp")
    if isinstance(value, dict):
        return (
            prior(where, value) if "prior" in value else {k: argument(f"{where} {k}", "", v) for k, v in value.items()}
        )
    return [argument(where, "", item) for item in value] if isinstance(value, list) else value


def prior(where: str, section: dict[str, Any]) -> Any:
    """Any NumPyro distribution by name, with its own arguments or the plainer `mean`, `sd`, `shape`, `a` and `b`."""
    section = dict(section)
    if "prior" not in section:
        check_keys(where, section, ["prior", "low", "high", *_PRIOR_KEYS, *_PRIOR_KEYS.values(), "rate"], ["prior"])
    common = [
        "uniform",
        "normal",
        "lognormal",
        "loguniform",
        "halfnormal",
        "exponential",
        "gamma",
        "inversegamma",
        "beta",
    ]
    known = {name.lower(): value for name, value in vars(dist).items() if name[0].isupper() and callable(value)}
    kind = choose(
        where, section.pop("prior"), {n: known[n] for n in common} | {"correlationbeta": CorrelationBeta} | known
    )
    ends = {end: section.pop(end) for end in ("low", "high") if end in section and kind is dist.Beta}
    if kind is dist.Normal and section.keys() & {"low", "high"}:
        kind = dist.TruncatedNormal
    takes = _parameters(kind)
    aliases = {
        k: v for k, v in _PRIOR_KEYS.items() if v in takes and (k not in ("mean", "sd") or kind in _NAMED_BY_MOMENTS)
    }
    aliases |= {"cov": "covariance_matrix"} if "covariance_matrix" in takes else {}
    check_keys(where, section, [*aliases, *(name for name in takes if name not in ("self", "validate_args"))])
    section = {aliases.get(key, key): value for key, value in section.items()}
    check_arguments(where, kind, section)
    if kind is not CorrelationBeta:  # NumPyro's defaults of 0 and 1 would hide a forgotten key
        spelt = {value: key for key, value in aliases.items()}
        for name in (name for name, p in takes.items() if isinstance(p.default, float) and name not in section):
            raise InputError(f'{where} needs the key "{spelt.get(name, name)}".')
    try:
        result = kind(**{key: np.asarray(value, dtype=float) for key, value in section.items()})
        low, high = float(ends.get("low", 0)), float(ends.get("high", 1))
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} is not a valid {kind.__name__} prior: {error}") from None
    if not low < high:
        raise InputError(f"{where} needs low < high; got {low} and {high}.")
    return dist.TransformedDistribution(result, dist.transforms.AffineTransform(low, high - low)) if ends else result
