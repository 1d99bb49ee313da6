"""The gap between simulator and reality: a Gaussian process over x, always integrated out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.kernels.stationary import Kernel, Matern52
from jaxcal.linalg.gaussian import Latent
from jaxcal.model.scales import by_output_setting, in_output_order, output_scale
from jaxcal.parameters.hyper import Named, at_most_one, exponential, named_spread
from jaxcal.parameters.priors import Prior, is_prior
from jaxcal.parameters.process import Process
from jaxcal.parameters.trend import Mean, Trend, mean_setting
from jaxcal.runtime.arrays import Array, Params
from jaxcal.runtime.errors import InputError, instance
from jaxcal.simulators.base import Simulator

PREFIX = "discrepancy_"


class Discrepancy(eqx.Module):
    """A GP over x that is added to the simulator. Without x it is one unknown offset.

    `sd` (or `variance`) and the kernel's settings are each a number, a prior or left out. `mean` is as for `GP`.
    """

    kernel: Kernel
    sd: Any
    variance: Any
    mean: Mean = eqx.field(static=True)

    def __init__(
        self, kernel: Kernel | None = None, sd: Any = None, mean: Any = "zero", *, variance: Any = None
    ) -> None:
        self.kernel = Matern52() if kernel is None else kernel
        instance("Discrepancy kernel", self.kernel, Kernel, "a kernel such as jc.Matern52()")
        at_most_one("Discrepancy", sd=sd, variance=variance)
        self.sd, self.variance = (
            by_output_setting("Discrepancy sd", sd),
            by_output_setting("Discrepancy variance", variance),
        )
        self.mean = mean_setting(mean)


class BoundDiscrepancy(eqx.Module):
    """`Discrepancy` for one field."""

    size: Named
    process: Process  # of unit variance
    trend: Trend

    def __init__(self, discrepancy: Discrepancy, field: Field, simulator: Simulator) -> None:
        if field.table.shape[1] > 1:
            raise InputError("A discrepancy takes scalar output.")
        sd, variance = (in_output_order("Discrepancy", v, field) for v in (discrepancy.sd, discrepancy.variance))
        self.size = Named(named_spread(PREFIX, sd, variance, exponential(0.5 * output_scale(field, simulator, False))))
        (setting,) = self.size.settings
        if setting.shape() if is_prior(setting) else setting.shape:
            raise InputError("The discrepancy's sd must be one number or a prior on one.")
        x, unit = field.site_matrix(), {f"{PREFIX}variance": np.ones(())}
        self.process = Process(PREFIX, discrepancy.kernel, unit, field.x_names, x, len(field.x_names), 0.75)
        self.trend = Trend(discrepancy.mean, x)

    @property
    def free(self) -> dict[str, Prior]:
        return self.size.free | self.process.hyper.free

    def cross(self, params: Params, a: Inputs, b: Inputs) -> Float[jax.Array, "k ua ub"]:
        names = self.process.columns
        correlation = self.process.covariance(params).over_x(a.site_matrix(names), b.site_matrix(names))
        return self.size.variance(params, PREFIX) * correlation[None]

    def latent(self, params: Params, at: Inputs, joint: bool = True) -> Latent:
        if joint:
            return Latent(self.cross(params, at, at))
        return Latent(jnp.broadcast_to(self.size.variance(params, PREFIX), (1, at.sites)))

    def trend_basis(self, at: Inputs) -> Float[Array, "u p"] | None:
        return self.trend.basis(at.site_matrix(self.process.columns)) if self.trend.terms else None
