"""Objects as JSON and arrays. An object is stored as the arguments of its public constructor, and is rebuilt by it.

So the format outlives changes to the inside of a class, and reading a file can build nothing but the classes listed
here. What cannot be stored, such as a function, leaves its name, under which `load` takes it again.
"""

import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from jaxcal.data.field import Field
from jaxcal.data.runs import Runs
from jaxcal.emulators.basis.model import Basis
from jaxcal.emulators.choice import restore
from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.exact import GP
from jaxcal.emulators.heteroskedastic.models import HetGP, StochasticKriging
from jaxcal.emulators.local.model import LocalGP
from jaxcal.emulators.treed.model import TreedGP
from jaxcal.gp.kernels import stationary
from jaxcal.model.discrepancy.settings import Discrepancy
from jaxcal.model.likelihoods.noise import Noise
from jaxcal.model.likelihoods.residual_svd import ResidualSVD
from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import CorrelationBeta
from jaxcal.runtime.arrays import Opaque
from jaxcal.runtime.errors import InputError, listing

_OURS = [
    Field,
    Runs,
    GP,
    LocalGP,
    HetGP,
    StochasticKriging,
    TreedGP,
    Basis,
    Discrepancy,
    ResidualSVD,
    Noise,
    Problem,
    CorrelationBeta,
]
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_OURS, *stationary.Kernel.__subclasses__())} | {
    f"numpyro.{name}": kind
    for module in (dist, transforms)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, dist.Distribution | transforms.Transform) and kind.__name__ == name
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "_inv"}
_DERIVED = ("self", "validate_args", "domain", "covariance_matrix", "precision_matrix")


class Unavailable(Exception):
    """Stored objects need these things, by name, and they were not given."""


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, Field | Runs):
        x = {name: value.x[name] for name in value.x_names} if isinstance(value.x, dict) else value.x
        arguments = {"x": x, "y": value.y, "support": value.support, "y_names": value.y_names}
        if isinstance(value, Field):
            return arguments
        return arguments | {
            "theta": {n: (value.theta or {})[n] for n in value.theta_names} or None,
            "failures": value.failures,
        }
    if isinstance(value, Problem):
        noise = value.observation.function if value.observation else "none" if value.noiseless else value.noise
        special = {"noise": noise, "inflate": value.inflation.all.get("inflation")}
    else:
        special = {}
    names = [name for name in inspect.signature(type(value).__init__).parameters if name not in _DERIVED]
    return {name: special[name] if name in special else getattr(value, _ATTRIBUTES.get(name, name)) for name in names}


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.needs: dict[str, Any] = {}

    def __call__(self, value: Any, role: str = "") -> Any:
        value = value.value if isinstance(value, Opaque) else value
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"float": str(value)}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        if isinstance(value, dict):
            return {"dict": [[name, self(item, name)] for name, item in value.items()]}
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": [self(item, role) for item in value]}
        if isinstance(value, Emulator):
            return {"emulator": self({name: getattr(value, name) for name in ("runs", "model", "fitted", "dtype")})}
        if type(value) in _NAMES:
            try:
                return {"class": _NAMES[type(value)], "arguments": self(_arguments(value))}
            except AttributeError:  # a distribution that does not keep its arguments
                pass
        role = role if role not in self.needs else f"{role}_{len(self.needs) + 1}"
        self.needs[role] = value
        return {"given": role}


class Decoder:
    def __init__(self, arrays: list[np.ndarray], given: dict[str, Any]) -> None:
        self.arrays, self.given = arrays, given

    def __call__(self, spec: Any) -> Any:
        match spec:
            case {"float": text}:
                return float(text)
            case {"array": index}:
                return self.arrays[index]
            case {"dict": items}:
                return {name: self(item) for name, item in items}
            case {"tuple": items}:
                return tuple(map(self, items))
            case {"list": items}:
                return list(map(self, items))
            case {"emulator": parts}:
                return restore(**self(parts))
            case {"given": name}:
                if name not in self.given:
                    raise Unavailable(name)
                return self.given[name]
            case {"class": name, "arguments": arguments}:
                return self._build(name, self(arguments))
        return spec

    def _build(self, name: str, arguments: dict[str, Any]) -> Any:
        if name not in _CLASSES:
            raise InputError(f"The file holds a {name}, which is unknown here. Upgrade jaxcal and NumPyro.")
        names = arguments.pop("y_names", None)
        built = _CLASSES[name](**arguments)
        if names:
            object.__setattr__(built, "y_names", names)
        return built


class Absent:
    """A problem loaded without its functions. The draws work; whatever needs the problem says why it cannot."""

    def __init__(self, needs: list[str]) -> None:
        self.needs = needs

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("shape", "dtype", "aval"):
            raise AttributeError(name)
        raise InputError(advice(self.needs))


def advice(needs: list[str]) -> str:
    example = ", ".join(f"{name}=..." for name in needs)
    return f"This needs the {listing(needs)}, which a file cannot hold. Pass it again: jc.load(path, {example})."
