"""A fitted emulator: it predicts, validates itself, and stands in for the simulator in a `Problem`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import is_named, read_columns, require_finite, require_same_names, rows_of
from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.data.runs import Runs
from jaxcal.emulators.coverage import warn_if_outside
from jaxcal.emulators.runs_likelihood import RunsLikelihood
from jaxcal.gp.design import Layout
from jaxcal.gp.prediction import Prediction, Validation
from jaxcal.gp.surface import Fitted, PredictiveMoments, Surface
from jaxcal.linalg.gaussian import Latent
from jaxcal.priors.distributions import Setting, shape_of
from jaxcal.runtime.arrays import Array, Params, backend, floats, spread, take, traced
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.modules import replaced
from jaxcal.runtime.precision import precision, require
from jaxcal.simulators.base import Moments, Simulator
from jaxcal.storage import archive
from jaxcal.storage.codec import EMULATOR
from jaxcal.storage.schema import stored

_VALIDATION_RUNS = 10_000


@stored(EMULATOR, "runs", "model", "fitted", "dtype", subclasses=True)
class Emulator(Simulator):
    """What `emulate` returns. `model` is the choice of emulator, and `runs` what it learnt from."""

    model: Any
    runs: Runs
    fitted: Fitted
    surface: Surface
    dtype: str = eqx.field(static=True)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """As fitted, in the user's units."""
        return self.model.report(self.fitted)

    @property
    def log_likelihood(self) -> float | None:
        """The normal log-density of all runs at the fit, for the exact scalar models; else None."""
        return self.surface.log_likelihood(Layout.of(self.runs).design(self.runs.table[:, 0]))

    def predict(self, x: Any = None, theta: Any = None) -> Prediction:
        """At rows of `x` and `theta`; a single value of a parameter serves every row. It also works under `jit`."""
        require(self.dtype)
        points = self._points(x, theta)
        if traced(points, self):
            return self._prediction(self.surface.pointwise(points))
        with precision(self.dtype):
            return self._prediction(self.surface.predict(np.asarray(points)))

    def validate(self, runs: Runs | None = None) -> Validation:
        """Error and interval coverage on held-out `runs`, or else by leaving out each distinct input in turn.

        Hyperparameters are not refitted. Of more than 10,000 runs, an even sample is left out.
        """
        if runs is not None:
            check_type("The held-out runs", runs, Runs, "a jc.Runs")
            if runs.table.shape[1] != self.runs.table.shape[1] or not np.array_equal(runs.support, self.runs.support):  # type: ignore[arg-type]
                raise InputError("The held-out runs must have the same outputs and support as the emulator's.")
            prediction = self.predict(runs.x, runs.theta)
            return Validation(runs.y.reshape(prediction.mean.shape), prediction, "held out")
        layout = Layout.of(self.runs)
        rows = np.linspace(0, self.runs.rows - 1, min(self.runs.rows, _VALIDATION_RUNS)).round().astype(int)
        with precision(require(self.dtype)):
            return Validation(self.runs.y[rows], self._prediction(self._leave_one_out(layout, rows)), "leave-one-out")

    def save(self, path: Any, *, overwrite: bool = False) -> None:
        """As netCDF, with its runs, for `jc.load`."""
        contents = {EMULATOR: self, "dtype": self.dtype}
        archive.write(path, EMULATOR, contents, key_data=self.fitted.get("key", ()), overwrite=overwrite)

    @classmethod
    def from_stored(cls, runs: Runs, model: Any, fitted: Fitted, dtype: str) -> "Emulator":
        from jaxcal.emulators.choice import restore

        return restore(runs, model, fitted, dtype)

    def __repr__(self) -> str:
        return f"Emulator({self.describe()})"

    # What follows is the `Simulator` interface, and the parts of it that vector output changes.

    @property
    def differentiable(self) -> bool:
        return self.surface.differentiable

    @property
    def on_host(self) -> bool:
        return self.surface.on_host

    @property
    def noisy(self) -> bool:
        return getattr(self.model, "model", self.model).noisy

    @property
    def emulated(self) -> bool:
        return True

    @property
    def has_runs_likelihood(self) -> bool:
        return self.model.has_runs_likelihood

    def sampling_defaults(self) -> dict[str, Setting]:
        return self.model.sampling_defaults(Layout.of(self.runs).design(self.runs.table[:, 0]))

    def runs_likelihood(self, defaults: Mapping[str, Setting]) -> RunsLikelihood:
        return self.model.runs_likelihood(Layout.of(self.runs).design(self.runs.table[:, 0]), self.fitted, defaults)

    def with_surface(self, surface: Surface) -> "Emulator":
        return replaced(self, surface=surface)

    @property
    def surface_bytes(self) -> int:
        """The size of what the fit left, which each evaluation reads."""
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.surface))

    def describe(self) -> str:
        return f"{self.model.describe(self.fitted)} on {self.runs.rows:,} runs of {listing(self.runs.input_names)}"

    def output_spread(self) -> Any:
        return spread(self.runs.table, axis=0)

    def footprint(self, at: Inputs) -> float:
        return at.sites * self.surface.footprint

    def bind(self, field: Field, priors: dict[str, Any]) -> "Emulator":
        runs = self.runs
        require_same_names("priors", list(priors), "the runs' theta", runs.theta_names)
        for name, shape in runs.theta_shapes.items():
            given = shape_of(priors[name])
            if given != shape:
                raise InputError(f'The prior of "{name}" has shape {given}, but each run gives it shape {shape}.')
        field.require_columns("Field x", "the runs' x", runs.x_names, isinstance(runs.x, dict))
        warn_if_outside(runs, field, priors)
        return self.matched(field)

    def matched(self, field: Field) -> "Emulator":
        if field.table.shape[1] != 1:
            raise InputError(
                f"The field has {field.table.shape[1]} outputs a row, but the runs have one. Emulate the same outputs."
            )
        return self

    def theta_matrix(self, theta: Params, *batch: int) -> Float[Array, "*batch p"]:
        xp = backend(theta)
        parts = [xp.asarray(theta[name]).reshape(*batch, -1) for name in self.runs.theta_names]
        return xp.concatenate(parts or [np.zeros((*batch, 0))], axis=-1)

    def moments(self, at: Inputs, theta: Params, joint: bool = True) -> Moments:
        x = at.site_matrix(self.runs.x_names)
        return self.assemble(at, self.surface.at_theta(x, self.theta_matrix(theta), joint))

    def host_moments(self, at: Inputs, thetas: Params, size: int) -> Moments:
        x = np.asarray(at.site_matrix(self.runs.x_names))
        points = np.hstack([np.tile(x, (size, 1)), np.repeat(self.theta_matrix(thetas, size), len(x), axis=0)])
        belief = jax.tree.map(lambda leaf: leaf.reshape(size, len(x), *leaf.shape[1:]), self.surface.predict(points))
        return _assemble_batch(dataclasses.replace(self, model=None, runs=None, fitted=None, surface=None), at, belief)  # type: ignore[arg-type]

    def cross(self, a: Inputs, b: Inputs, theta: Params) -> Float[jax.Array, "k ua ub"]:
        sites = [at.site_matrix(self.runs.x_names) for at in (a, b)]
        return self.surface.cross(sites[0], sites[1], self.theta_matrix(theta)).reshape(-1, a.sites, b.sites)

    def assemble(self, at: Inputs, belief: PredictiveMoments) -> Moments:
        """From a belief at the distinct inputs to moments at the rows."""
        mean, noise = (at.to_rows(part)[:, None] for part in (belief.mean, belief.noise))
        return Moments(mean, (Latent(belief.cov[None]),), run_variance=noise)

    def _prediction(self, belief: PredictiveMoments) -> Prediction:
        mean, variance, noise = (part.reshape(-1, *self.runs.y.shape[1:]) for part in belief)
        return Prediction(mean, variance, noise)

    def _leave_one_out(self, layout: Layout, rows: np.ndarray) -> PredictiveMoments:
        sites, back = np.unique(layout.site[rows], return_inverse=True)
        return take(self.surface.leave_one_out(layout.design(self.runs.table[:, 0]), sites), back)

    def _points(self, x: Any, theta: Any) -> Float[Array, "n D"]:
        runs = self.runs
        columns, names = read_columns("x", x)
        at = Inputs(columns, None, None, names, rows_of(columns) or 1, 0)
        at.require_columns("x", "the runs' x", runs.x_names, isinstance(runs.x, dict))
        if theta is not None and not is_named(theta):
            raise InputError(f"theta must be a dict or a DataFrame with: {listing(runs.theta_names)}.")
        require_same_names("theta", [] if theta is None else list(theta), "the runs' theta", runs.theta_names)
        parts = [at.matrix(runs.x_names)]
        for name, shape in runs.theta_shapes.items():
            value = floats(f'theta "{name}"', theta[name])
            if shape not in (value.shape, value.shape[1:]):
                raise InputError(f'theta "{name}" must have shape {shape}, or that for each row; got {value.shape}.')
            parts.append(value.reshape(-1, int(np.prod(shape))))
            require_finite("theta", parts[-1], [name] * parts[-1].shape[1])
        sizes = {len(part) for part in parts} - {1}
        if len(sizes) > 1 or 0 in sizes:
            raise InputError(f"x and each theta must have the same number of rows, or one; got {sorted(sizes)}.")
        xp, rows = backend(parts), max(sizes, default=1)
        return xp.concatenate([xp.broadcast_to(part, (rows, part.shape[1])) for part in parts], axis=1)


@host_jit
def _assemble_batch(emulator: Emulator, at: Inputs, beliefs: PredictiveMoments) -> Moments:
    return jax.vmap(lambda belief: emulator.assemble(at, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), belief)))(
        beliefs
    )
