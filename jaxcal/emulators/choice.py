"""`emulate`: choosing a model and fitting it."""

import logging
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcal.data.runs import Runs
from jaxcal.emulators.basis.model import Basis
from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.exact import GP
from jaxcal.emulators.heteroskedastic.models import HetGP
from jaxcal.emulators.local.model import LocalGP
from jaxcal.gp.design import Layout
from jaxcal.gp.surface import Fitted, Model, Surface
from jaxcal.runtime.arrays import traced
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import Key, generator, key_data_of
from jaxcal.runtime.precision import precision, require

_log = logging.getLogger("jaxcal")
_FEW_COMPONENTS, _FEW_RUNS = 12, 500
_MOST_EXACT = 2000  # distinct runs


def choose_model(runs: Runs, layout: Layout) -> Any:
    sites, first = len(layout.points), np.unique(layout.site, return_index=True)[1]
    # A few repeats that differ are rounding or chance duplicates; a stochastic simulator shows more.
    differing = np.any(np.abs(runs.table - runs.table[first[layout.site]]) > 1e-6 * runs.table.std(axis=0), axis=1)
    noisy = differing.sum() >= max(5, 0.05 * sites)
    scalar = LocalGP() if sites > _MOST_EXACT else HetGP() if noisy else GP()  # type: ignore[call-arg]
    if runs.table.shape[1] == 1:
        return scalar
    # The last 1% of the variance is 10% of the sd, so more is kept where that is cheap.
    finer = Basis(scalar, 0.999)
    cheap = not noisy and sites <= _FEW_RUNS and finer.decompose(runs)["basis"].shape[1] <= _FEW_COMPONENTS
    return finer if cheap else Basis(scalar)


def emulate(runs: Runs, model: Model | None = None, *, key: Key, dtype: str = "float64") -> Emulator:
    """Fit an emulator to `runs`. Without a `model` one is picked: see `emulator.model`, or the `jaxcal` log."""
    check_type("runs", runs, Runs, "a jc.Runs")
    if traced(runs, jax.device_put(0.0)):  # under jit, even a constant is traced
        raise InputError("emulate cannot run under jit, vmap or grad. Fit first; the emulator then works inside them.")
    rng, dtype, layout = generator(key), require(dtype), Layout.of(runs)
    chosen: Any = choose_model(runs, layout) if model is None else model
    check_model(runs, layout, chosen)
    with precision(dtype):
        if isinstance(chosen, Basis):
            fitted = chosen.estimate(runs, layout, rng)
        else:
            fitted = chosen.estimate(layout.design(runs.table[:, 0]), rng)
    emulator = restore(runs, chosen, fitted | {"key": key_data_of(key).astype(float)}, dtype, layout)
    if model is None:
        _log.info("emulate picked a %s", emulator.describe())
    elif remark := chosen.remark(fitted):
        warn(remark)
    return emulator


def check_model(runs: Runs, layout: Layout, model: Any) -> None:
    check_type("model", model, Model, "an emulator model such as jc.GP()")
    if runs.table.shape[1] > 1 and not isinstance(model, Basis):
        name = type(model).__name__
        raise InputError(f"{name} takes scalar output, but y has shape {runs.y.shape}. Use jc.Basis(jc.{name}()).")
    (model.model if isinstance(model, Basis) else model).check(layout.design(np.asarray(runs.table[:, 0])))


def unfitted(runs: Runs, model: Any, dtype: str) -> Emulator:
    """One that a `Problem` can check itself against, but that cannot predict."""
    layout = Layout.of(runs)
    model = choose_model(runs, layout) if model is None else model
    check_model(runs, layout, model)
    blank = Blank(not isinstance(getattr(model, "model", model), LocalGP))
    if not isinstance(model, Basis):
        return Emulator(model, runs, {}, blank, require(dtype))
    return model.around(blank, runs, model.decompose(runs), require(dtype))


class Blank(Surface):
    has_gradient: bool = eqx.field(static=True)

    @property
    def differentiable(self) -> bool:
        return self.has_gradient

    @property
    def footprint(self) -> float:
        return 0.0


def restore(runs: Runs, model: Any, fitted: Fitted, dtype: str, layout: Layout | None = None) -> Emulator:
    """The emulator of a finished fit."""
    layout = layout or Layout.of(runs)
    with precision(dtype):
        if isinstance(model, Basis):
            return model.emulator(runs, layout, fitted, dtype)
        return Emulator(model, runs, fitted, model.surface(layout.design(runs.table[:, 0]), fitted), dtype)
