"""Calibration of computer models on JAX.

Names load on first use, so that importing jaxcal is instant, changes no global state and creates no array.
"""

import importlib
from typing import Any

from jaxcal._version import __version__ as __version__

_HOMES = {
    "runtime.errors": "CalibrationWarning InputError",
    "kernels.stationary": "Matern12 Matern32 Matern52 PowerExponential ProductMatern32 SquaredExponential",
    "data.field": "Field",
    "data.runs": "Runs",
    "parameters.priors": "CorrelationBeta",
    "emulators.basis": "Basis",
    "emulators.local": "LocalGP",
    "model.residual_svd": "ResidualSVD",
    "inference.metropolis": "Gibbs Metropolis",
    "inference.chees": "ChEES",
    "inference.compare": "compare",
    "inference.gaussian_calibration": "gaussian_calibration",
    "inference.laplace": "Laplace",
    "inference.least_squares": "least_squares",
    "inference.smc": "SMC",
    "emulators.noisy": "HetGP StochasticKriging",
    "simulators.campaign": "simulate",
    "simulators.designs": "Plan design",
    "simulators.external": "BlackBox Command",
    "inference.abc": "ABC",
    "inference.history": "history_match",
    "runtime.devices": "memory_budget",
    "emulators.treed": "TreedGP",
    "results.storage": "load",
    "inference.batch": "calibrate_many",
    "inference.sbc": "sbc",
    "inference.sobol": "sobol",
    "report.page": "write_report",
    "emulators.emulator": "Emulator",
    "emulators.fitting": "emulate",
    "emulators.gp": "GP",
    "emulators.prediction": "Prediction",
    "model.discrepancy": "Discrepancy",
    "model.noise": "Noise",
    "model.problem": "Problem",
    "results.estimate": "Estimate",
    "results.posterior": "Posterior",
    "inference.calibrate": "calibrate",
    "inference.grid": "grid",
    "inference.nuts": "NUTS",
    "inference.optimize": "optimize",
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
