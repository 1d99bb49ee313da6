"""Vector and functional output: an SVD basis, with a scalar emulator on each weight (Higdon et al. 2008)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.data.runs import Runs
from jaxcal.emulators.bundle import Bundle, side_by_side
from jaxcal.emulators.emulator import Emulator
from jaxcal.emulators.exact import GP
from jaxcal.gp.design import Layout
from jaxcal.gp.prediction import Prediction
from jaxcal.gp.surface import Fitted, Model, PredictiveMoments, ScalarModel, Surface
from jaxcal.linalg.gaussian import Latent
from jaxcal.runtime.arrays import Array, backend, spread, take, traced
from jaxcal.runtime.checks import check_fraction, check_int, check_type
from jaxcal.runtime.errors import InputError, listing, suggestion
from jaxcal.runtime.parallel.threads import thread_map
from jaxcal.simulators.base import Moments
from jaxcal.storage.schema import stored

_MOST_TRUNCATED = 10


class Outputs(eqx.Module):
    """y = centre + basis @ weights + truncated @ unit normals + independent error, for each of one or n rows."""

    centre: Float[Array, "#n d"]
    basis: Float[Array, "#n d k"]
    # What the SVD left out is smooth too. Taken as independent, it would seem to average away along a long curve.
    truncated: Float[Array, "#n d e"]
    variance: Float[Array, "#n d"]

    def interpolated(self, old: Float[Array, " s"], new: Float[Array, "*n d"]) -> "Outputs":
        xp = backend(self, old, new)
        new = new.reshape(-1, new.shape[-1])
        right = xp.clip(xp.searchsorted(old, new), min(1, len(old) - 1), len(old) - 1)
        left = xp.maximum(right - 1, 0)
        share = xp.clip((new - old[left]) / xp.where(right > left, old[right] - old[left], 1), 0, 1)

        def at(values: Array) -> Array:
            weight = share.reshape(*share.shape, *[1] * (values.ndim - 2))
            return (1 - weight) * xp.asarray(values)[0][left] + weight * xp.asarray(values)[0][right]

        return Outputs(at(self.centre), at(self.basis), at(self.truncated), at(self.variance))


class BasisEmulator(Emulator):
    native: Outputs  # on the runs' support
    outputs: Outputs  # where it has been placed

    @property
    def has_independent_error(self) -> bool:
        return True

    def matched(self, field: Field) -> "BasisEmulator":
        runs, width = self.runs, field.table.shape[1]
        if field.support is not None:
            return self.placed(field)
        if field.y_names and runs.y_names and (width != len(runs.y_names) or set(field.y_names) & set(runs.y_names)):
            for name in field.y_names:
                if name not in runs.y_names:
                    raise InputError(
                        f'The field has the output "{name}", which the runs lack.{suggestion(name, runs.y_names)} '
                        f"Theirs are: {listing(runs.y_names)}."
                    )
            index = [runs.y_names.index(name) for name in field.y_names]
            return dataclasses.replace(self, outputs=take(self.native, (slice(None), index)))
        if width != runs.table.shape[1]:
            raise InputError(
                f"The field's y has shape {field.y.shape}, but each run has {runs.table.shape[1]} outputs. "
                "Give one row "
                "an experiment, as (n, d); for curves of another length, give both the field and the runs a support."
            )
        return dataclasses.replace(self, outputs=self.native)

    def placed(self, at: Inputs) -> "BasisEmulator":
        if at.support is None:
            return self
        known = self.runs.support
        if known is None:
            raise InputError(
                "The field has a support but the runs have none. Give it to them too: Runs(..., support=)."
            )
        if not traced(at.support, known):
            slack = 1e-9 * (known[-1] - known[0])
            if at.support.min() < known[0] - slack or at.support.max() > known[-1] + slack:
                raise InputError(
                    f"The support runs from {at.support.min():g} to {at.support.max():g}, "
                    f"outside the runs' {known[0]:g} "
                    f"to {known[-1]:g}. Remove those points, or extend the runs."
                )
        return dataclasses.replace(self, outputs=self.native.interpolated(known, at.support))

    def default_support(self, field: Field) -> Float[Array, " d"] | None:
        return self.runs.support if field.support is not None and field.support.ndim == 2 else field.support

    def footprint(self, at: Inputs) -> float:
        _, d, k = self.outputs.basis.shape
        k += self.outputs.truncated.shape[2]
        return super().footprint(at) + 3 * at.rows * d * k + 3 * min(at.sites * k, at.rows * d, 2000) ** 2

    def assemble(self, at: Inputs, belief: PredictiveMoments) -> Moments:
        out = self.outputs
        mean, noise = (at.to_rows(part.T)[:, None, :] for part in (belief.mean, belief.noise))
        latents = [Latent(belief.cov, out.basis)]
        if out.truncated.shape[2]:
            latents.append(Latent(jnp.ones((out.truncated.shape[2], at.sites)), out.truncated))
        run_variance = jnp.sum(out.basis**2 * noise, axis=2)
        return Moments(out.centre + jnp.sum(out.basis * mean, axis=2), tuple(latents), out.variance, run_variance)

    def _prediction(self, belief: PredictiveMoments) -> Prediction:
        out = self.native
        basis, lost = out.basis[0].T, out.variance + (out.truncated**2).sum(axis=2)
        parts = out.centre + belief.mean @ basis, belief.cov @ basis**2 + lost, belief.noise @ basis**2
        mean, variance, noise = (part.reshape(-1, *self.runs.y.shape[1:]) for part in parts)
        return Prediction(mean, variance, noise, self.runs.support)

    def _leave_one_out(self, layout: Layout, rows: np.ndarray) -> PredictiveMoments:
        sites, back = np.unique(layout.site[rows], return_inverse=True)
        bundle: Any = self.surface
        weights = _weights(self.runs, self.fitted)
        return take(
            side_by_side([bundle.member(i).leave_one_out(layout.design(w), sites) for i, w in enumerate(weights)]), back
        )


def _weights(runs: Runs, fitted: Fitted) -> Float[np.ndarray, "k m"]:
    return np.asarray((runs.table - fitted["centre"]) @ fitted["projection"]).T


def _component(fitted: Fitted, index: int) -> Fitted:
    prefix = f"weight{index}_"
    return {name.removeprefix(prefix): value for name, value in fitted.items() if name.startswith(prefix)}


def _leading_directions(matrix: Float[np.ndarray, "m d"]) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right singular vectors, without the tall factor."""
    reduced = np.linalg.qr(matrix, mode="r") if len(matrix) > 2 * matrix.shape[1] else matrix
    _, values, vectors = scipy.linalg.svd(reduced, full_matrices=False)
    signs = np.sign(vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)])
    return values, (vectors * signs[:, None]).T


@stored("Basis", "model", "explained", "components", "standardize")
class Basis(Model):
    """Keeps the SVD components that hold `explained` of the variance, or the first `components`, and fits `model` to
    each.

    Weights have unit variance. What is left out stays in the predictive variance. `standardize` gives each output equal
    say; by default separate outputs are standardised and curves, which have a support, are not.
    """

    model: ScalarModel
    explained: float = eqx.field(static=True)
    components: int | None = eqx.field(static=True)
    standardize: bool | None = eqx.field(static=True)

    def __init__(
        self,
        model: Any = None,
        explained: float = 0.99,
        *,
        components: int | None = None,
        standardize: bool | None = None,
    ) -> None:
        self.model = GP() if model is None else model
        check_type("Basis model", self.model, ScalarModel, "a scalar model such as jc.GP()")
        self.explained, self.standardize = check_fraction("explained", explained, closed=True), standardize
        self.components = None if components is None else check_int("components", components)

    def decompose(self, runs: Runs) -> Fitted:
        y = np.asarray(runs.table)
        own = np.asarray(spread(y, 0.0, axis=0))
        if not own.any():
            raise InputError("Every run has the same output, so there is nothing to emulate. Check the runs.")
        standardize = runs.support is None if self.standardize is None else self.standardize
        scale = np.where(own > 0, own, 1.0) if standardize else np.ones_like(own)
        centred = (y - y.mean(axis=0)) * (own > 0) / scale / np.sqrt(len(y))
        values, vectors = _leading_directions(centred)
        rank = int(np.sum(values > 1e-10 * values[0]))
        wanted = 1 + int(np.searchsorted(np.cumsum(values**2) / np.sum(values**2), self.explained - 1e-15))
        kept = min(self.components or wanted, rank)
        left = np.cumsum(values[::-1] ** 2)[::-1][kept:rank]
        end = kept + min(_MOST_TRUNCATED, int(np.sum(left > 1e-4 * left[:1].sum())))
        directions = scale[:, None] * vectors * values
        return {
            "centre": y.mean(axis=0),
            "projection": vectors[:, :kept] * (own > 0)[:, None] / scale[:, None] / values[:kept],
            "basis": directions[:, :kept],
            "truncated": directions[:, kept:end],
            "remainder": np.sum(directions[:, end:rank] ** 2, axis=1),
            "explained": np.asarray(np.sum(values[:kept] ** 2) / np.sum(values**2)),
        }

    def estimate(self, runs: Runs, layout: Layout, rng: np.random.Generator) -> Fitted:
        fitted = self.decompose(runs)
        jobs = list(zip(map(layout.design, _weights(runs, fitted)), rng.spawn(fitted["basis"].shape[1])))
        # The first compiles, and the rest then run one a core.
        fits = [self.model.estimate(*jobs[0]), *thread_map(lambda job: self.model.estimate(*job), jobs[1:])]
        return fitted | {f"weight{i}_{name}": value for i, fit in enumerate(fits) for name, value in fit.items()}

    def emulator(self, runs: Runs, layout: Layout, fitted: Fitted, dtype: str) -> BasisEmulator:
        designs = map(layout.design, _weights(runs, fitted))
        bundle = Bundle([self.model.surface(design, _component(fitted, i)) for i, design in enumerate(designs)])
        return self.around(bundle, runs, fitted, dtype)

    def around(self, bundle: Surface, runs: Runs, fitted: Fitted, dtype: str) -> BasisEmulator:
        outputs = Outputs(*(fitted[name][None] for name in ("centre", "basis", "truncated", "remainder")))
        return BasisEmulator(self, runs, fitted, bundle, dtype, outputs, outputs)

    def report(self, fitted: Fitted) -> dict[str, Any]:
        weights = [self.model.report(_component(fitted, i)) for i in range(fitted["basis"].shape[1])]
        return {"components": len(weights), "explained": float(fitted["explained"]), "weights": weights}

    def describe(self, fitted: Fitted) -> str:
        each = self.model.describe(_component(fitted, 0))
        size, share = fitted["basis"].shape[1], float(fitted["explained"])
        return f"Basis of {size} components ({share:.2%} of the variance), each a {each},"
