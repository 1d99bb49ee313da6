"""The gap between simulator and reality: a Gaussian process over x, always integrated out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.gp.kernels.stationary import Kernel, Matern52
from jaxcal.gp.process import Process
from jaxcal.gp.trend import Mean, Trend, mean_setting
from jaxcal.linalg.dense import add_diagonal
from jaxcal.linalg.gaussian import Latent
from jaxcal.linalg.lapack import cholesky, solve_lower
from jaxcal.model.discrepancy.output_basis import OutputBasis, basis_setting
from jaxcal.model.scales import by_output_setting, in_output_order, output_scale, outputs_are_separate
from jaxcal.model.varying import Varying
from jaxcal.priors.distributions import Prior, shape_of
from jaxcal.priors.settings import NamedSettings, at_most_one, exponential, named_spread
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.checks import check_choice, check_type
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.precision import jitter
from jaxcal.simulators.base import Simulator

PREFIX = "discrepancy_"


class Discrepancy(eqx.Module):
    """A GP over x that is added to the simulator. Without x it is one unknown offset.

    `sd` (or `variance`) and the kernel's settings are each a number, a prior or left out. `mean` is as for `GP`.
    Separate outputs each get their own GP and `sd`. A curve gets one on each term of `basis`: a number of smooth
    terms, a (points, terms) matrix, or a function from support points to such a matrix.
    With `varying`, the sd is multiplied by an unknown smooth function of x.

    `orthogonal` (Plumlee 2017) removes whatever a change in theta could mimic, so that theta is the best fit to reality
    in squared error: over the box that the field's x spans if True, or over the field's own inputs if "field".
    """

    kernel: Kernel
    sd: Any
    variance: Any
    basis_matrix: Any
    basis_rule: Any = eqx.field(static=True)
    mean: Mean = eqx.field(static=True)
    varying: bool = eqx.field(static=True)
    orthogonal: bool | str = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel | None = None,
        sd: Any = None,
        mean: Any = "zero",
        *,
        variance: Any = None,
        basis: Any = None,
        varying: bool = False,
        orthogonal: bool | str = False,
    ) -> None:
        self.orthogonal = (
            orthogonal
            if isinstance(orthogonal, bool)
            else check_choice("orthogonal, if not True,", orthogonal, ("field",))
        )
        self.varying = bool(varying)
        self.kernel = Matern52() if kernel is None else kernel
        check_type("Discrepancy kernel", self.kernel, Kernel, "a kernel such as jc.Matern52()")
        at_most_one("Discrepancy", sd=sd, variance=variance)
        self.sd = by_output_setting("Discrepancy sd", sd)
        self.variance = by_output_setting("Discrepancy variance", variance)
        self.mean, (self.basis_rule, self.basis_matrix) = mean_setting(mean), basis_setting(basis)

    @property
    def basis(self) -> Any:
        return self.basis_matrix if self.basis_rule is None else getattr(self.basis_rule, "value", self.basis_rule)


def _filling(x: Float[Array, "u q"]) -> Float[Array, "nodes q"]:
    """Evenly spread points in the box that x spans."""
    unit = scipy.stats.qmc.Sobol(x.shape[1], scramble=False).random_base2(6 if x.shape[1] == 1 else 7)
    low, high = x.min(axis=0, keepdims=True), x.max(axis=0, keepdims=True)
    return low + (unit + 0.5 / len(unit)) * (high - low)


def _nodes(field: Field, points: Float[Array, "nodes q"]) -> Inputs:
    x: Any = (
        dict(zip(field.x_names, points.T))
        if isinstance(field.x, dict)
        else points.reshape(-1, *getattr(field.x, "shape", ())[1:])
    )
    return Inputs(x, None, None, field.x_names, len(points), len(points))


class BoundDiscrepancy(eqx.Module):
    """`Discrepancy` for one field."""

    size: NamedSettings
    process: Process  # of unit variance
    trend: Trend
    shapes: OutputBasis | None
    varying: Varying | None
    nodes: Inputs | None  # over which it is orthogonal to the simulator's slopes
    terms: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(self, discrepancy: Discrepancy, field: Field, simulator: Simulator) -> None:
        self.width, self.shapes, self.terms = field.table.shape[1], None, 1
        separate = outputs_are_separate(field, simulator) and discrepancy.basis is None
        if self.width > 1 or field.support is not None:
            if discrepancy.mean != "zero":
                raise InputError('For vector output the discrepancy\'s mean must be "zero". Put a trend in its basis=.')
            self.shapes = shapes = OutputBasis(discrepancy.basis_rule, discrepancy.basis_matrix, field, separate)
            self.terms = jax.eval_shape(lambda at: shapes(at, field.table.shape[1]), field.inputs).shape[2]
        elif discrepancy.basis is not None:
            raise InputError("Discrepancy basis is for vector output. For a trend in x, give mean= a basis function.")
        sd, variance = (in_output_order("Discrepancy", v, field) for v in (discrepancy.sd, discrepancy.variance))
        self.size = NamedSettings(
            named_spread(PREFIX, sd, variance, exponential(0.5 * output_scale(field, simulator, separate)))
        )
        (setting,) = self.size.settings
        if (shape := shape_of(setting)) not in ((), (self.terms,)):
            raise InputError(
                f"The discrepancy's sd has shape {shape}; give one value, or one for each of {self.terms}."
            )
        x, unit = field.site_matrix(), {f"{PREFIX}variance": np.ones(())}
        self.process = Process(PREFIX, discrepancy.kernel, unit, field.x_names, x, len(field.x_names), 0.75)
        self.trend, self.nodes = Trend(discrepancy.mean, x), None
        if discrepancy.orthogonal:
            if self.shapes or discrepancy.mean != "zero" or not field.x_names or not simulator.traceable:
                raise InputError(
                    'An orthogonal discrepancy needs scalar output, an x, mean="zero", '
                    "and a JAX function or an emulator."
                )
            self.nodes = _nodes(field, x if discrepancy.orthogonal == "field" else _filling(x))
        self.varying = Varying(f"{PREFIX}shape", field) if discrepancy.varying else None

    @property
    def free(self) -> dict[str, Prior]:
        return self.size.free | self.process.hyper.free | (self.varying.free if self.varying else {})

    def _factor(self, params: Params, at: Inputs) -> Float[jax.Array, " u"]:
        return self.varying.factor(params, at) if self.varying else jnp.ones(at.sites)

    def _variances(self, params: Params) -> Float[jax.Array, " k"]:
        return jnp.broadcast_to(self.size.variance(params, PREFIX), (self.terms,))

    def cross(self, params: Params, a: Inputs, b: Inputs, slopes: Any) -> Float[jax.Array, "k ua ub"]:
        """`slopes` is the simulator's Jacobian in theta at the `nodes`, or None."""
        if slopes is None:
            return self._plain(params, a, b)
        left, right = self._along(params, (a, b), slopes)
        return self._plain(params, a, b) - (left.T @ right)[None]

    def _along(self, params: Params, places: tuple[Inputs, ...], slopes: Float[Array, "nodes p"]) -> list[jax.Array]:
        """The process's covariances with its whitened inner products with the slopes, which are held at zero."""
        assert self.nodes is not None
        slopes = slopes * jax.lax.rsqrt(
            jnp.sum(slopes**2, axis=0, keepdims=True) + jnp.finfo(slopes.dtype).tiny ** 0.25
        )
        gram = slopes.T @ self._plain(params, self.nodes, self.nodes)[0] @ slopes
        # The ridge allows for parameters that do nothing, or the same as others.
        lower = cholesky(add_diagonal(gram, jitter(len(slopes)) * len(slopes) * self._variances(params)[0]))
        return [solve_lower(lower, slopes.T @ self._plain(params, self.nodes, at)[0]) for at in places]

    def _plain(self, params: Params, a: Inputs, b: Inputs) -> Float[jax.Array, "k ua ub"]:
        names = self.process.columns
        correlation = self.process.covariance(params).over_x(a.site_matrix(names), b.site_matrix(names))
        if self.varying:
            correlation *= jnp.outer(self._factor(params, a), self._factor(params, b))
        return self._variances(params)[:, None, None] * correlation[None]

    def latent(self, params: Params, at: Inputs, slopes: Any, joint: bool = True) -> Latent:
        if joint:
            cov = self.cross(params, at, at, slopes)
        else:
            cov = jnp.outer(self._variances(params), self._factor(params, at) ** 2)
            cov -= 0 if slopes is None else jnp.sum(self._along(params, (at,), slopes)[0] ** 2, axis=0, keepdims=True)
        return Latent(cov, None if self.shapes is None else self.shapes(at, self.width))

    def trend_basis(self, at: Inputs) -> Float[Array, "u p"] | None:
        return self.trend.basis(at.site_matrix(self.process.columns)) if self.trend.terms else None
