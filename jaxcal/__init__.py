"""Calibration of computer models on JAX.

Names load on first use, so that importing jaxcal is instant, changes no global state and creates no array.
"""

import importlib
from typing import Any

from jaxcal._version import __version__ as __version__

_HOMES = {
    "runtime.devices": "memory_budget",
    "runtime.errors": "CalibrationWarning InputError",
    "kernels.stationary": "Matern12 Matern32 Matern52 PowerExponential ProductMatern32 SquaredExponential",
    "data.field": "Field",
    "data.runs": "Runs",
    "parameters.priors": "CorrelationBeta",
    "simulators.campaign": "simulate",
    "simulators.designs": "Plan design",
    "simulators.external": "BlackBox Command",
    "emulators.basis": "Basis",
    "emulators.emulator": "Emulator",
    "emulators.fitting": "emulate",
    "emulators.gp": "GP",
    "emulators.local": "LocalGP",
    "emulators.noisy": "HetGP StochasticKriging",
    "emulators.prediction": "Prediction",
    "emulators.treed": "TreedGP",
    "model.discrepancy": "Discrepancy",
    "model.noise": "Noise",
    "model.problem": "Problem",
    "model.residual_svd": "ResidualSVD",
    "results.estimate": "Estimate",
    "results.posterior": "Posterior",
    "results.storage": "load",
    "inference.abc": "ABC",
    "inference.batch": "calibrate_many",
    "inference.calibrate": "calibrate",
    "inference.chees": "ChEES",
    "inference.compare": "compare",
    "inference.gaussian_calibration": "gaussian_calibration",
    "inference.grid": "grid",
    "inference.history": "history_match",
    "inference.laplace": "Laplace",
    "inference.least_squares": "least_squares",
    "inference.metropolis": "Gibbs Metropolis",
    "inference.nuts": "NUTS",
    "inference.optimize": "optimize",
    "inference.sbc": "sbc",
    "inference.smc": "SMC",
    "inference.sobol": "sobol",
    "report.page": "write_report",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_HOME_OF, "plots"])


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("jaxcal.report.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxcal.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
