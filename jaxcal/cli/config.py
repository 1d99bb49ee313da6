"""A config, read and checked without fitting anything."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jaxcal as jc
from jaxcal.cli import sections
from jaxcal.cli.sections import check_keys, inside
from jaxcal.cli.source import Source
from jaxcal.cli.tasks import TASKS
from jaxcal.data.field import Field
from jaxcal.data.runs import Runs
from jaxcal.data.tables.selection import named, wanted_names
from jaxcal.data.tables.table import READING, Table, read_table
from jaxcal.emulators.base import EmulatorModel
from jaxcal.emulators.choice import emulate, unfitted
from jaxcal.inference.method import Method
from jaxcal.model.problem import Problem
from jaxcal.priors.settings import read_priors
from jaxcal.runtime.checks import check_int, check_type
from jaxcal.runtime.errors import CalibrationWarning, InputError

FORMAT = 1
_PROBLEM_KEYS = ("coupling", "reality", "inflate", "dtype")
_SECTIONS = ("field", "runs", "simulator", "emulator", "parameters", "discrepancy", "noise", "method", "design")


@dataclasses.dataclass(frozen=True)
class Study:
    name: str
    seed: int
    field: Field | None
    priors: dict[str, Any]
    simulator: Any
    runs: Runs | None  # if there are any, their emulator is what is calibrated
    model: Any
    options: dict[str, Any]  # of the Problem
    task: str
    arguments: dict[str, Any]  # of the task

    def emulator(self, fit: bool = True) -> Any:
        assert self.runs is not None
        dtype = self.options.get("dtype", "float64")
        return (
            emulate(self.runs, self.model, key=self.seed, dtype=dtype)
            if fit
            else unfitted(self.runs, self.model, dtype)
        )

    def problem(self, fit: bool = True) -> Problem:
        """Without `fit` it has passed every check, but cannot be evaluated."""
        assert self.field is not None
        return Problem(
            self.simulator if self.runs is None else self.emulator(fit), self.field, self.priors, **self.options
        )


class Config(Source):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if check_int("format", self.settings.get("format", FORMAT)) > FORMAT:
            raise InputError(f"{path.name} has a newer format than this jaxcal reads ({FORMAT}). Upgrade jaxcal.")
        check_keys(path.name, self.settings, ("format", "seed", *_PROBLEM_KEYS, *_SECTIONS))
        self.seed = check_int("seed", self.settings.get("seed", 0), 0)

    def priors(self) -> dict[str, Any]:
        given = self.section("parameters").items()
        return read_priors(
            {n: sections.prior(f"[parameters] {n}", v) if isinstance(v, dict) else v for n, v in given}
        ).all

    def table(self, name: str, columns: dict[str, Any]) -> Table:
        section = self.section(name)
        reading = {key: section[key] for key in READING if key in section}
        return read_table(self.locate(f"[{name}] file", section.get("file")), wanted_names(columns), **reading)

    def data(self, name: str, kind: Any, defaults: dict[str, Any]) -> Any:
        section = self.section(name)
        check_keys(
            f"[{name}]",
            section,
            ["file", *dict.fromkeys([*defaults, "support", "curve"]), "y_file", *READING],
            ["file"],
        )
        columns = defaults | {key: value for key, value in section.items() if key not in ("file", *READING)}
        with inside(f"[{name}]"):
            return kind.from_table(self.table(name, columns), **columns)

    def field(self) -> Field:
        return self.data("field", Field, {"x": None, "y": None})

    def runs(self, priors: dict[str, Any]) -> Runs:
        """By default its columns are those of the field and of [parameters]."""
        given = self.section("field") if "field" in self.settings else {}
        defaults = {"x": list(named("x", given.get("x"))), "theta": list(priors), "y": given.get("y")}
        return self.data("runs", Runs, defaults | ({"support": given["support"]} if "support" in given else {}))

    def simulator(self) -> Any:
        section = self.section("simulator")
        if "command" not in section:
            check_keys("[simulator]", section, ["function", "blackbox", "command"])
            if len(section) != 1:
                raise InputError('[simulator] needs one of function = "model.py:name", blackbox = and command =.')
            ((kind, reference),) = section.items()
            function = self.function(f"[simulator] {kind}", reference)
            return function if kind == "function" else jc.BlackBox(function)
        args = section.pop("command")
        check_type("[simulator] command", args, list, 'a list such as ["./solver", "{g}"], as no shell is used')
        sections.check_arguments("[simulator]", jc.Command, section, ["args", "executor"])
        beside = [self.path.parent / str(word) for word in args[:2]]
        args = [str(path.resolve()) if path.is_file() else word for path, word in zip(beside, args)] + args[2:]
        section["templates"] = [self.locate("[simulator] templates", name) for name in section.get("templates", [])]
        section["folder"] = section.get("folder") and self.locate("[simulator] folder", section["folder"])
        return jc.Command(args, **section)

    def discrepancy(self) -> Any:
        section = self.section("discrepancy")
        kind = sections.choose(
            "[discrepancy] name", section.pop("name", "gp"), {"gp": jc.Discrepancy, "residual_svd": jc.ResidualSVD}
        )
        return sections.build("[discrepancy]", kind, section, self.function)

    def noise(self) -> Any:
        if self.settings["noise"] == "none":
            return "none"
        section = self.section("noise")
        if "function" in section:
            check_keys("[noise] with a function", section, ["function"])
            return self.function("[noise] function", section["function"])
        for key, value in section.items():
            if isinstance(value, str) and key in ("sd", "variance"):
                with warnings.catch_warnings(action="ignore", category=CalibrationWarning):  # the field's, again
                    section[key] = self.table("field", {"y": value}).numbers(value, f"[noise] {key}")
        return sections.build("[noise]", jc.Noise, section, self.function)

    def task(self) -> tuple[str, dict[str, Any]]:
        given = self.settings.get("method") or {}
        section: dict[str, Any] = {"name": given} if isinstance(given, str) else sections.table("[method]", given)
        if not section:
            return "calibrate" if "field" in self.settings or "runs" not in self.settings else "emulate", {}
        task = sections.choose(
            "[method] name", section.get("name", "nuts"), sections.public(Method) | {t: t for t in TASKS}
        )
        if not isinstance(task, str):
            return "calibrate", {"method": sections.build_named("[method]", Method, section, "nuts", self.function)}
        section.pop("name")
        sections.check_arguments(
            "[method]", getattr(jc, task), {"start": {}} | section if task == "least_squares" else section, TASKS[task]
        )
        if "model" in section:
            section["model"] = sections.build_named("[method] model", EmulatorModel, section["model"], "gp")
        if task == "compare":
            check_type("[method] problems", section["problems"], list, "a list of other configs")
            others = [Config(self.locate("[method] problems", name)) for name in section["problems"]]
            section["problems"] = {other.path.stem: other.study(task=False) for other in others}
            section["method"] = sections.build_named("[method] method", Method, section.get("method", "smc"))
        return task, section

    def study(self, task: bool = True) -> Study:
        settings, (name, arguments) = self.settings, self.task() if task else ("calibrate", {})
        if "runs" not in settings and ("simulator" not in settings or "emulator" in settings or name == "emulate"):
            raise InputError(
                f"{self.path.name} needs [runs] for an emulator to learn from, or else a [simulator] alone."
            )
        priors = {} if name == "emulate" and "parameters" not in settings else self.priors()
        options = {key: sections.argument(key, key, settings[key]) for key in _PROBLEM_KEYS if key in settings}
        options |= {key: getattr(self, key)() for key in ("discrepancy", "noise") if key in settings}
        model = (
            sections.build_named("[emulator]", EmulatorModel, settings["emulator"], "gp", self.function)
            if settings.get("emulator")
            else None
        )
        field = None if name == "emulate" else self.field()
        simulator = (
            self.simulator()
            if "simulator" in settings and ("runs" not in settings or name == "history_match")
            else None
        )
        runs = self.runs(priors) if "runs" in settings else None
        return Study(self.path.stem, self.seed, field, priors, simulator, runs, model, options, name, arguments)
