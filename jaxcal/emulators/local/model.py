"""The local GP of Hutchings (2022): each point is kriged from its neighbours among stretched inputs."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcal.emulators.exact import GPSettings, prefixed
from jaxcal.emulators.local.neighbourhood import LocalSolver, Neighbours
from jaxcal.gp.design import Design
from jaxcal.gp.kernels.base import Kernel
from jaxcal.gp.kernels.stationary import SquaredExponential
from jaxcal.gp.surface import Fitted, PredictiveMoments, Surface
from jaxcal.priors.distributions import is_prior
from jaxcal.runtime.arrays import Array, Opaque, to_host
from jaxcal.runtime.checks import check_choice, check_int
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel import threads
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.runtime.precision import jitter
from jaxcal.storage.schema import stored

_CHECK_SITES = 1024


class Local(Surface):
    solver: LocalSolver
    stretched: Float[Array, "m D"]
    means: Float[Array, " m"]
    counts: Float[Array, " m"]
    tree: Opaque = eqx.field(static=True)
    candidates: int = eqx.field(static=True)

    @property
    def differentiable(self) -> bool:
        return False

    @property
    def on_host(self) -> bool:
        return threads.on_cpu()

    @property
    def footprint(self) -> float:
        return self.solver.numbers(self.candidates) + (0 if self.on_host else 2 * len(self.means))

    def gather(self, centres: Float[Array, "*n D"], index: Int[Array, "*n k"]) -> Neighbours:
        return Neighbours(self.stretched[index] - centres[..., None, :], self.means[index], self.counts[index])

    def pointwise(self, points: Float[Array, "n D"]) -> PredictiveMoments:
        """By brute force: for accelerators, and under `jit`."""
        local = jax.tree.map(jnp.asarray, self)

        def one(point: jax.Array) -> PredictiveMoments:
            centre = local.solver.covariance.stretch(point[None])[0]
            distances = jax.lax.stop_gradient(jnp.sum((local.stretched - centre[None]) ** 2, axis=1))
            return local.solver(point, local.gather(centre, jax.lax.top_k(-distances, self.candidates)[1]))

        return jax.lax.map(one, jnp.asarray(points), batch_size=min(len(points), max(1, 2**22 // len(self.means))))

    def search(self, centres: Float[np.ndarray, "n D"], size: int, skip: int = 0) -> Neighbours:
        index = self.tree.value.query(centres, size + skip)[1].reshape(len(centres), -1)
        return self.gather(centres, index[:, skip:])

    def predict(self, points: Float[np.ndarray, "n D"]) -> PredictiveMoments:
        if not self.on_host:
            return super().predict(points)
        centres = np.asarray(self.solver.covariance.stretch(points))
        size = self.candidates
        return map_chunks(
            _solve,
            self.solver,
            lambda i: (points[i], self.search(centres[i], size)),
            8 * self.footprint,
            total=len(points),
        )

    def left_out(self, design: Design, sites: np.ndarray) -> tuple[LocalSolver, Any]:
        """A solver and its inputs for predicting these sites from the others."""
        size = min(self.candidates, design.size - 1)
        solver = dataclasses.replace(self.solver, neighbors=min(self.solver.neighbors, size))
        return solver, (
            design.points[sites],
            self.search(np.asarray(solver.covariance.stretch(design.points[sites])), size, skip=1),
        )

    def leave_one_out(self, design: Design, sites: np.ndarray) -> PredictiveMoments:
        return map_chunks(_solve, *self.left_out(design, sites), 8 * self.footprint)


def _tree(points: Float[np.ndarray, "m D"]) -> Any:
    return scipy.spatial.KDTree(points, leafsize=32, balanced_tree=False)


def _solve(solver: LocalSolver, item: Any) -> PredictiveMoments:
    return solver(*item)


_settings = host_jit(
    lambda process, params: (process.covariance(params), process.hyper.variance(params, "emulator_nugget_"))
)


@stored(
    "LocalGP",
    "neighbors",
    "kernel",
    "sd",
    "nugget_sd",
    "mean",
    "selection",
    "candidates",
    "local_lengthscale",
    "subset",
    "variance",
    "starts",
)
class LocalGP(GPSettings):
    """A GP for 10,000 to millions of runs. Its other arguments are those of `GP`.

    Lengthscales are estimated once, on `subset` runs. Each prediction uses `neighbors` runs: the "nearest", or with
    `selection="alc"` those among the nearest `candidates` that most reduce its variance. Unless `sd` is a number, the
    variance is estimated locally. `local_lengthscale` also picks a common multiple of the lengthscales at each point.
    """

    neighbors: int = eqx.field(static=True)
    selection: str = eqx.field(static=True)
    candidates: int | None = eqx.field(static=True)
    local_lengthscale: bool = eqx.field(static=True)
    subset: int = eqx.field(static=True)
    default_kernel: ClassVar[type[Kernel]] = SquaredExponential

    def __init__(
        self,
        neighbors: int = 50,
        kernel: Kernel | None = None,
        sd: Any = None,
        nugget_sd: Any = None,
        mean: Any = "constant",
        *,
        selection: str = "nearest",
        candidates: int | None = None,
        local_lengthscale: bool = False,
        subset: int = 600,
        variance: Any = None,
        starts: int = 4,
    ) -> None:
        self.configure(kernel, sd, nugget_sd, mean, variance, starts)
        self.neighbors, self.subset = check_int("neighbors", neighbors, 3), check_int("subset", subset, 10)
        self.selection, self.local_lengthscale = (
            check_choice("selection", selection, ("nearest", "alc")),
            bool(local_lengthscale),
        )
        self.candidates = None if candidates is None else check_int("candidates", candidates, self.neighbors)
        if candidates is not None and selection != "alc":
            raise InputError('candidates are for selection="alc". Add that, or leave them out.')

    def check(self, design: Design) -> None:
        super().check(design)
        if self.mean == "linear" and self.neighbors < len(design.names) + 3:
            raise InputError(
                f"A linear mean in {len(design.names)} inputs needs neighbors of {len(design.names) + 3} or more."
            )

    @property
    def differentiable(self) -> bool:
        return False

    @property
    def local_scale(self) -> bool:
        return all(value is None or is_prior(value) for value in (self.sd, self.variance))

    def estimate(self, design: Design, rng: np.random.Generator) -> Fitted:
        """A sparse subset shows only the large scales, so the defaults are then tuned by leave-one-out."""
        fitted = self.maximise(design, rng, self.subset) | {"inflation": np.ones(())}
        if not self.local_scale or design.size <= self.neighbors:
            return fitted
        local = self.surface(design, fitted)
        sites = rng.choice(design.size, min(design.size, _CHECK_SITES), replace=False)
        solver, (points, near) = local.left_out(design, sites)

        def errors(trial: LocalSolver, factor: float) -> tuple[np.ndarray, np.ndarray]:
            covariance = trial.covariance.lengthened(factor)
            items = points, dataclasses.replace(near, offsets=near.offsets / factor)
            belief = map_chunks(_solve, dataclasses.replace(trial, covariance=covariance), items, 8 * local.footprint)
            return (belief.mean - design.means[sites]) ** 2, belief.cov + belief.noise / design.counts[sites]

        def loss(factor: float, ratio: float) -> float:
            return float(np.mean(errors(dataclasses.replace(solver, ratio=np.asarray(ratio)), factor)[0]))

        factor, ratio = 1.0, float(solver.ratio)
        ratios = np.unique(np.clip(ratio * 10.0 ** np.arange(-4, 3), jitter(self.neighbors), max(ratio, 1.0)))
        if self.nugget_sd is None:
            ratio = min(ratios, key=lambda value: loss(factor, value))
        if self.kernel.lengthscale is None:
            factor = min([1.0, 0.25, 0.5, 2.0], key=lambda value: loss(value, ratio))
            if self.nugget_sd is None and factor != 1:
                ratio = min(ratios, key=lambda value: loss(factor, value))
        squares, variances = errors(dataclasses.replace(solver, ratio=np.asarray(ratio)), factor)
        inflation = np.quantile(squares / np.maximum(variances, 1e-300), 0.95) / 1.96**2
        tuned = {
            name: factor * value for name, value in fitted.items() if name.startswith("lengthscale_") and value < 1e30
        }
        tuned |= {"nugget_sd": np.sqrt(ratio * solver.covariance.variance), "inflation": np.maximum(inflation, 1e-6)}
        return fitted | {name: np.asarray(value, dtype=float) for name, value in tuned.items()}

    def surface(self, design: Design, fitted: Fitted) -> Local:
        marginal = self.marginal(design)
        covariance, nugget = to_host(_settings(marginal.process, prefixed(fitted)))
        neighbors = min(self.neighbors, design.size)
        candidates = neighbors if self.selection == "nearest" else min(self.candidates or 5 * neighbors, design.size)
        ratio = np.asarray(nugget / covariance.variance)
        solver = LocalSolver(
            covariance,
            to_host(marginal.trend),
            ratio,
            fitted["inflation"],
            neighbors,
            self.local_scale,
            self.local_lengthscale,
        )
        stretched = np.asarray(covariance.stretch(design.points))
        order = _tree(stretched).indices  # with neighbours side by side in memory, a search takes half as long
        stretched, means, counts = stretched[order], design.means[order], design.counts[order]
        return Local(solver, stretched, means, counts, Opaque(_tree(stretched)), candidates)

    def describe(self, fitted: Fitted) -> str:
        return f"LocalGP with {self.neighbors} neighbours"
