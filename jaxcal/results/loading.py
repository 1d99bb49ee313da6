"""`load`: from a file to the result that it holds."""

import functools
import importlib
import pkgutil
import warnings
from pathlib import Path
from typing import Any

from jaxcal import emulators, gp, model
from jaxcal.emulators.emulator import Emulator
from jaxcal.results.absent import AbsentProblem
from jaxcal.results.estimate import Estimate
from jaxcal.results.posterior import Population, Posterior
from jaxcal.results.record import Record
from jaxcal.runtime.errors import CalibrationWarning, InputError, listing
from jaxcal.runtime.files import PathLike
from jaxcal.runtime.precision import precision
from jaxcal.simulators.function import SimulatorLike
from jaxcal.storage import archive
from jaxcal.storage.codec import Decoder, MissingCode, advice_to_pass_again


def load(
    path: PathLike, simulator: SimulatorLike | None = None, **functions: object
) -> Posterior | Estimate | Emulator:
    """Read what `save` wrote, in this release or any earlier one.

    A file holds no code. A result that was made with a function gives its draws and summary without it, and predicts
    once it is passed again.

    Args:
        path: The file.
        simulator: The function, `BlackBox` or `Command` that the result was made with.
        **functions: Any other code, under the name of the argument that took it, such as `noise` or `basis`.

    Returns:
        The posterior, estimate or emulator.

    Example:
        >>> posterior.save("posterior.nc")
        >>> jc.load("posterior.nc", simulator=fall_time).predict({"height": [2.5]}).mean.shape
        (1,)
    """
    file = Path(path).expanduser()
    stored = archive.read(file)
    given = functions if simulator is None else functions | {"simulator": simulator}
    if unwanted := given.keys() - set(stored.needs):
        raise InputError(
            f"{file.name} has no use for {listing(unwanted)}. What it takes again: {listing(stored.needs)}."
        )
    _import_stored_classes()
    decode = Decoder(stored.arrays, given)
    if stored.kind == "emulator":
        emulator = _rebuilt(stored, decode, "emulator")
        if isinstance(emulator, AbsentProblem):
            raise InputError(advice_to_pass_again(stored.needs))
        return emulator
    problem = _rebuilt(stored, decode, "problem")
    record = Record(**decode(stored.specs["record"]))
    parts = decode(stored.specs["parts"])
    if stored.kind == "estimate":
        return Estimate(problem=problem, record=record, **parts)
    population = Population(*parts["population"]) if parts["population"] else None
    draws = tuple(stored.chains.draws.values())
    return Posterior(problem, draws, dict(stored.chains.stats), parts["figures"], parts["names"], record, population)


def _rebuilt(stored: archive.Archive, decode: Decoder, name: str) -> Any:
    # Its doubts were raised when it was made.
    with precision(stored.dtype), warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        try:
            return decode(stored.specs[name])
        except MissingCode:
            return AbsentProblem(stored.needs)


@functools.cache
def _import_stored_classes() -> None:
    """A class declares its schema where it is defined, so no list of them is kept."""
    for package in (gp, emulators, model):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
