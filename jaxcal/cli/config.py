"""A config, read and checked without fitting anything."""

import dataclasses
import importlib.util
import os
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from jaxcal.cli import sections
from jaxcal.cli.sections import check_keys, inside, table
from jaxcal.data.field import Field
from jaxcal.data.runs import Runs
from jaxcal.data.selection import named
from jaxcal.data.tables import read_table
from jaxcal.emulators.fitting import emulate
from jaxcal.emulators.surface import Model
from jaxcal.inference.method import Method
from jaxcal.model.discrepancy import Discrepancy
from jaxcal.model.noise import Noise
from jaxcal.model.problem import Problem, read_priors
from jaxcal.model.residual_svd import ResidualSVD
from jaxcal.runtime.errors import InputError, count, listing, suggestion

FORMAT = 1
_PROBLEM_KEYS = ("coupling", "dtype")
_KEYS = (
    "format",
    "seed",
    *_PROBLEM_KEYS,
    "field",
    "runs",
    "simulator",
    "emulator",
    "parameters",
    "discrepancy",
    "noise",
    "method",
)


@dataclasses.dataclass(frozen=True)
class Study:
    seed: int
    field: Field
    priors: dict[str, Any]
    simulator: Any  # None when it is emulated from `runs`
    runs: Runs | None
    model: Any
    options: dict[str, Any]  # of the Problem
    method: Any

    def problem(self) -> Problem:
        """This fits the emulator, if there is one."""
        dtype = self.options.get("dtype", "float64")
        simulator = self.simulator if self.runs is None else emulate(self.runs, self.model, key=self.seed, dtype=dtype)
        return Problem(simulator, self.field, self.priors, **self.options)


class Config:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.settings = tomllib.loads(path.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}") from None
        if count("format", self.settings.get("format", FORMAT)) > FORMAT:
            raise InputError(f"{path.name} has a newer format than this jaxcal reads ({FORMAT}). Upgrade jaxcal.")
        check_keys(path.name, self.settings, _KEYS, ["parameters"])
        self.seed = count("seed", self.settings.get("seed", 0), 0)

    def section(self, name: str) -> dict[str, Any]:
        if name not in self.settings:
            raise InputError(f"{self.path.name} needs a [{name}] section.")
        return table(f"[{name}]", self.settings[name])

    def locate(self, where: str, name: Any) -> Path:
        """Relative to the config, after `${NAME}` and `${NAME:-default}` are filled from the environment."""

        def fill(match: re.Match[str]) -> str:
            value = os.environ.get(match[1])
            if not value and match[2] is None:
                raise InputError(f"{where} uses ${{{match[1]}}}, which is not set. Set it in the environment.")
            return os.path.abspath(value) if value and match.start() == 0 else value or match[2]

        if not isinstance(name, str):
            raise InputError(f"{where} must be a path in quotes; got {name!r}.")
        return self.path.parent / Path(re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", fill, name).replace("\\", "/")).expanduser()

    def function(self, where: str, reference: Any) -> Any:
        """From "file.py:name"."""
        file, _, name = str(reference).rpartition(":")
        path = self.locate(where, file)
        if not file or not path.is_file():
            raise InputError(f'{where} must be "file.py:function", with a file that exists; got {reference!r}.')
        spec: Any = importlib.util.spec_from_file_location(path.stem, path)
        if spec is None:
            raise InputError(f"{where} must name a Python file; got {path.name}.")
        module = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent.resolve()))  # so that it can import its neighbours
        sys.modules.setdefault(path.stem, module)
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            raise InputError(f"{path.name} failed as it was loaded: {type(error).__name__}: {error}") from None
        if not callable(getattr(module, name, None)):
            found = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
            raise InputError(
                f'{path.name} has no function "{name}".{suggestion(name, found)} It has: {listing(found)}.'
            )
        return getattr(module, name)

    def priors(self) -> dict[str, Any]:
        given = self.section("parameters").items()
        priors = {n: sections.prior(f"[parameters] {n}", v) if isinstance(v, dict) else v for n, v in given}
        return read_priors(priors).all

    def data(self, name: str, kind: Any, defaults: dict[str, Any]) -> Any:
        section = self.section(name)
        check_keys(f"[{name}]", section, ["file", *defaults, "support", "curve"], ["file"])
        return kind.from_table(self.table(name), **defaults | {k: v for k, v in section.items() if k != "file"})

    def table(self, name: str) -> Any:
        return read_table(self.locate(f"[{name}] file", self.section(name).get("file")))

    def runs(self, field: Field, priors: dict[str, Any]) -> Runs:
        """By default its columns are those of the field and of [parameters]."""
        given = self.section("field")
        defaults = {"x": list(named("x", given.get("x"))), "theta": list(priors), "y": given.get("y")}
        return self.data("runs", Runs, defaults)

    def simulator(self) -> Any:
        section = self.section("simulator")
        check_keys("[simulator]", section, ["function"], ["function"])
        return self.function("[simulator] function", section["function"])

    def discrepancy(self) -> Any:
        section = self.section("discrepancy")
        kind = sections.choose(
            "[discrepancy] name", section.pop("name", "gp"), {"gp": Discrepancy, "residual_svd": ResidualSVD}
        )
        return sections.build("[discrepancy]", kind, section, self.function)

    def noise(self) -> Any:
        section = self.section("noise")
        if "function" in section:
            check_keys("[noise] with a function", section, ["function"])
            return self.function("[noise] function", section["function"])
        for key, value in section.items():
            if isinstance(value, str) and key in ("sd", "variance"):
                section[key] = self.table("field").numbers(value, f"[noise] {key}")
        return sections.build("[noise]", Noise, section, self.function)

    def study(self) -> Study:
        settings, priors = self.settings, self.priors()
        if ("runs" in settings) == ("simulator" in settings):
            raise InputError(f"{self.path.name} needs one of [runs] and [simulator].")
        if "emulator" in settings and "runs" not in settings:
            raise InputError("[emulator] needs [runs] to learn from. Add them, or remove it.")
        options = {key: settings[key] for key in _PROBLEM_KEYS if key in settings}
        if "discrepancy" in settings:
            options["discrepancy"] = self.discrepancy()
        if "noise" in settings:
            options["noise"] = self.noise()
        model = (
            sections.build_named("[emulator]", Model, settings["emulator"], "gp") if "emulator" in settings else None
        )
        method = (
            sections.build_named("[method]", Method, settings["method"], "nuts") if settings.get("method") else None
        )
        with inside("[field]"):
            field = self.data("field", Field, {"x": None, "y": None})
        runs = self.runs(field, priors) if "runs" in settings else None
        return Study(self.seed, field, priors, None if runs else self.simulator(), runs, model, options, method)
