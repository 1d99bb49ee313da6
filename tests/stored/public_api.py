"""Describes the public API as plain data, through public names and calls alone.

`python -m tests.stored.public_api tests/stored/apiN.json` records a release, and replaces no earlier record.
"""

import functools
import inspect
import json
import runpy
import sys
import warnings
from unittest import mock

import jax
import typer

import jaxcal as jc
from tests.stored import models
from tests.stored.models import FOLDER

PLOTS = "prior_posterior pairs traces fit discrepancy residuals validation surface implausibility"
KERNELS = "SquaredExponential Matern12 Matern32 Matern52 ProductMatern32 PowerExponential"

# What docs/api.md lists. It leaves out those of `loo`, which `Posterior.loo` names itself.
MEMBERS = {
    "Field": "from_table",
    "Runs": "from_table failures __getitem__",
    "Plan": "x theta to_frame",
    "Emulator": "predict validate save model runs hyperparameters log_likelihood",
    "Prediction": "mean variance sd noise_variance support interval",
    "Problem": "log_likelihood log_prior log_posterior unconstrained numpyro_model free priors field simulator",
    "Posterior": (
        "draws summary diagnose predict sample trend loo log_evidence stats figures population problem to_datatree save"
    ),
    "Estimate": (
        "params converged message summary predict save log_likelihood labels "
        "sd cov rss bootstrap hyperparameters gain bias"
    ),
    "validate()": "rmse relative_rmse coverage residuals actual prediction",
    "unconstrained()": "log_density constrain unconstrain initial_position dimension",
    "history_match()": "implausibility sample fraction fractions cutoff conflict emulators",
    "sbc()": "ranks coverage failed summary",
    "diagnose()[0]": "kind parameters message advice",
    "loo()": "log_density error sd pareto_k",
} | dict.fromkeys(KERNELS.split(), "__call__")


def line_problem():
    return jc.Problem(models.line, models.scalar_field(models.line), models.NORMAL, noise=jc.Noise(sd=0.1))


def emulator():
    return jc.load(FOLDER / "default_emulator.nc")


@functools.cache
def posterior():
    return jc.load(FOLDER / "noise_covariance.nc", models.line)


EXAMPLES = {
    "Field": lambda: models.scalar_field(models.line),
    "Runs": models.wave_runs,
    "Plan": lambda: jc.design(models.UNIFORM, 4, key=0),
    "Emulator": emulator,
    "Prediction": lambda: emulator().predict({"s": [0.5]}, models.TRUTH),
    "Problem": line_problem,
    "Posterior": posterior,
    "Estimate": lambda: jc.load(FOLDER / "gaussian_estimate.nc", models.wave),
    "validate()": lambda: emulator().validate(),
    "unconstrained()": lambda: line_problem().unconstrained(),
    "history_match()": lambda: jc.history_match(line_problem(), key=0),
    "sbc()": lambda: jc.sbc(line_problem(), key=0, replicates=50, method=jc.NUTS(1, 20, 50)),
    "diagnose()[0]": lambda: posterior().diagnose()[0],
    "loo()": lambda: posterior().loo(),
}


def example(owner):
    """An instance, as a member may be a field in one release and a property in the next."""
    if owner in KERNELS.split():
        return getattr(jc, owner)(1.0)
    with warnings.catch_warnings(action="ignore", category=jc.CalibrationWarning):
        return EXAMPLES[owner]()


def describe_parameters(function):
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        entry = {"kind": parameter.kind.name}
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            entry["position"] = position
        if parameter.default is not parameter.empty:
            entry["default"] = repr(parameter.default)
        described[parameter.name] = entry
    return described


def describe_name(value):
    if inspect.ismodule(value):
        return {"kind": "module"}
    if not inspect.isclass(value):
        return {"kind": "function", "parameters": describe_parameters(value)}
    if issubclass(value, BaseException):
        bases = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
        return {"kind": "exception", "bases": bases}
    return {"kind": "class", "parameters": describe_parameters(value)}


def describe_members(instance, names):
    described = {}
    for name in names:
        value = getattr(instance, name)
        if callable(value) and name not in ("model", "simulator"):  # those are objects, even if they can be called
            described[name] = {"kind": "method", "parameters": describe_parameters(value)}
        else:
            described[name] = {"kind": "attribute"}
    return described


@functools.cache
def application():
    """The Typer application that `python -m jaxcal` would run, wherever it is defined."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        runpy.run_module("jaxcal", run_name="__main__")
    return call.call_args.args[0]


def describe_setting(parameter):
    default = None if parameter.default is None else str(parameter.default)
    return {"required": parameter.required, "default": default, "repeats": parameter.multiple}


def describe_command(command):
    arguments = []
    options = {}
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            arguments.append({"name": parameter.name} | describe_setting(parameter))
        else:
            for spelling in [*parameter.opts, *parameter.secondary_opts]:
                options[spelling] = describe_setting(parameter) | {"takes_value": not parameter.is_flag}
    return {"arguments": arguments, "options": options}


def describe_commands():
    top = typer.main.get_command(application())
    subcommands = {f"jaxcal {name}": describe_command(command) for name, command in top.commands.items()}
    return {"jaxcal": describe_command(top)} | subcommands


def describe_api():
    return {
        "version": jc.__version__,
        "names": {name: describe_name(getattr(jc, name)) for name in jc.__all__},
        "plots": {name: describe_name(getattr(jc.plots, name)) for name in PLOTS.split()},
        "members": {owner: describe_members(example(owner), names.split()) for owner, names in MEMBERS.items()},
        "commands": describe_commands(),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    text = json.dumps(describe_api(), indent=1)
    with open(sys.argv[1], "x") as file:
        print(text, file=file)
