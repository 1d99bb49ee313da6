"""What every simulator offers: at a given theta, a mean and a structured covariance at the inputs."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.linalg.gaussian import Latent
from jaxcal.priors.distributions import Setting
from jaxcal.runtime.arrays import Array, Params


class Moments(eqx.Module):
    mean: Float[Array, "*batch n d"]
    latents: tuple[Latent, ...] = ()  # the uncertainty of an emulator, over the distinct inputs
    variance: Any = 0.0  # more of it, independent between values: (#n, #d)
    run_variance: Any = 0.0  # of one run about the mean: (#n, #d)


class Simulator(eqx.Module):
    @property
    def traceable(self) -> bool:
        """Whether `moments` can run under `jit`."""
        return True

    @property
    def differentiable(self) -> bool:
        """Whether `moments` has a gradient in theta that samplers and optimisers can follow."""
        return True

    @property
    def on_host(self) -> bool:
        """Whether methods should call `host_moments`, outside compiled code."""
        return False

    @property
    def stochastic(self) -> bool:
        """Whether it only draws outputs, with `draw`, and so has no likelihood."""
        return False

    @property
    def noisy(self) -> bool:
        """Whether it emulates a stochastic simulator."""
        return False

    @property
    def emulated(self) -> bool:
        """Whether it is an emulator, and so has an error of its own."""
        return False

    @property
    def has_independent_error(self) -> bool:
        """Whether part of that error is independent between values."""
        return False

    @property
    def has_runs_likelihood(self) -> bool:
        """Whether its hyperparameters can be sampled, under "full" or "cut" coupling."""
        return False

    def sampling_defaults(self) -> dict[str, Setting]:
        """Their default priors then."""
        return {}

    @property
    def factors_matrices(self) -> bool:
        """Whether the user's code calls LAPACK, which must not be vmapped in two threads at once (see `lapack`)."""
        return False

    def bind(self, field: Field, priors: dict[str, Any]) -> "Simulator":
        """Check that it can serve this field and these priors, and prepare it for the field's inputs."""
        raise NotImplementedError

    def placed(self, at: Inputs) -> "Simulator":
        """Prepared for other inputs."""
        return self

    def default_support(self, field: Field) -> Float[Array, " d"] | None:
        """Where curves are predicted at new inputs."""
        if field.support is None or field.support.ndim == 1:
            return field.support
        return np.linspace(field.support.min(), field.support.max(), field.support.shape[1])

    def moments(self, at: Inputs, theta: Params, joint: bool = True) -> Moments:
        """Without `joint`, correlations between inputs may be left out."""
        raise NotImplementedError

    def host_moments(self, at: Inputs, thetas: Params, size: int) -> Moments:
        """`moments` for a batch of theta, along a new leading axis."""
        raise NotImplementedError

    def run_on_host(self, at: Inputs, thetas: Params, size: int, rng: np.random.Generator | None = None) -> Moments:
        """`host_moments`; or for a stochastic simulator, one run at each theta."""
        if not self.stochastic:
            return self.host_moments(at, thetas, size)
        outputs = self.draw_many(at, thetas, size, rng or np.random.default_rng(0))
        return Moments(outputs, (), np.zeros(size), np.zeros(size))

    def cross(self, a: Inputs, b: Inputs, theta: Params) -> Float[jax.Array, "k ua ub"]:
        """The covariance of its correlated latents between two sets of inputs."""
        raise NotImplementedError

    def draw(self, at: Inputs, theta: Params, key: jax.Array) -> Float[jax.Array, "n d"]:
        raise NotImplementedError

    def draw_many(
        self, at: Inputs, thetas: Params, size: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "size n d"]:
        """One run for each of a batch of theta, from the host."""
        raise NotImplementedError

    def footprint(self, at: Inputs) -> float:
        """Roughly how many numbers one evaluation holds."""
        return 0.0

    def output_spread(self) -> Any:
        """The typical size of each output's variation, where it is known without running anything."""
        return None

    def describe(self) -> str:
        raise NotImplementedError
