"""A Gaussian at the mode, checked and corrected by Pareto-smoothed importance sampling."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
import scipy
from scipy.special import logsumexp

from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.inference.starts import best_starts
from jaxcal.optimizers.lbfgs import lbfgs_from_each, negative_hessian
from jaxcal.results.diagnostics.importance import PARETO_LIMIT, resampled, smoothed_weights
from jaxcal.runtime.checks import check_int
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target, density_and_gradient

_CHAINS = 4
_DEGREES = 4
_PROPOSALS_PER_DRAW = 4


@stored("Laplace", "draws", "correct", "starts")
class Laplace(Method):
    """The fastest posterior, for problems with one mode. It works on the unconstrained scale.

    Proposals from a heavy-tailed version of the Gaussian are weighted by the true density. That gives the log evidence
    and a warning if the approximation fails. With `correct` the draws are resampled by those weights; without it they
    are the Gaussian's own. `draws` is the total.
    """

    needs_gradients: ClassVar[bool] = True
    draws: int = eqx.field(static=True)
    correct: bool = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(self, draws: int = 4000, *, correct: bool = True, starts: int = 4) -> None:
        self.draws, self.correct, self.starts = (
            check_int("draws", draws, 40),
            bool(correct),
            check_int("starts", starts),
        )

    def sample(self, target: Target, job: Job) -> Sampled:
        rng, on_device, notes = job.rng, jax.device_put(target), []

        def objective(position: np.ndarray) -> Any:
            return density_and_gradient(position, on_device)

        peak, *others = lbfgs_from_each(objective, best_starts(target, rng, self.starts, objective))
        values, vectors = np.linalg.eigh(np.nan_to_num(negative_hessian(objective, peak.position)))
        if not peak.converged or values[0] <= 0:
            notes.append("Laplace found no proper mode, so its Gaussian is arbitrary. Use jc.NUTS().")
        root = vectors / np.sqrt(np.where(values > 0, values, 1.0))
        if any(o.converged and o.value > peak.value - 6 and _apart(o.position - peak.position, root) for o in others):
            notes.append("The posterior has more than one mode, and Laplace describes only the highest. Use jc.SMC().")
        if self.correct:
            first = _Weighted(target, peak.position, root, self.draws, rng, _DEGREES)
            weighted = _Weighted(target, *first.matched(), _PROPOSALS_PER_DRAW * self.draws, rng, _DEGREES)
            index = resampled(weighted.weights, rng, self.draws)
        else:
            weighted, index = _Weighted(target, peak.position, root, self.draws, rng, np.inf), np.arange(self.draws)
        if not weighted.pareto_k < PARETO_LIMIT or weighted.size < 0.02 * len(weighted.weights):
            notes.append(
                f"The Laplace approximation fails its importance-sampling check (Pareto k {weighted.pareto_k:.2f}, "
                f"effective size {weighted.size:.0f}): the posterior is far from Gaussian. Use jc.NUTS()."
            )
        # Copies of one proposal stay side by side, so that the effective sample size sees them.
        kept = index[: self.draws // _CHAINS * _CHAINS].reshape(_CHAINS, -1)
        figures = {
            "log_evidence": weighted.log_evidence,
            "pareto_k": weighted.pareto_k,
            "importance_ess": weighted.size,
        }
        figures["log_evidence_se"] = float(np.sqrt(max(1 / weighted.size - 1 / len(weighted.weights), 0)))
        return Sampled(weighted.positions[kept], {"lp": weighted.density[kept]}, figures, tuple(notes))


def _apart(difference: np.ndarray, root: np.ndarray) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(root, difference)) > 3)


class _Weighted:
    """Draws from a Student t, with their importance weights."""

    def __init__(self, target: Target, centre: Any, root: Any, size: int, rng: Any, degrees: float) -> None:
        standard = scipy.stats.multivariate_t(np.zeros(len(centre)), df=degrees)
        draws = standard.rvs(size, random_state=rng).reshape(size, -1)
        self.centre, self.root, self.positions = centre, root, centre + draws @ root.T
        self.density = target.log_densities(self.positions).astype(float)
        ratios = self.density - standard.logpdf(draws) + np.linalg.slogdet(root)[1]
        self.weights, self.pareto_k = smoothed_weights(ratios)
        self.size, self.log_evidence = float(1 / np.sum(self.weights**2)), float(logsumexp(ratios) - np.log(size))

    def matched(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a root moved towards the weighted moments, as far as the weights can be trusted."""
        trust = self.size / (self.size + 10 * len(self.centre))
        cov = np.atleast_2d(np.cov(self.positions.T, aweights=self.weights, bias=True))
        centre = trust * self.weights @ self.positions + (1 - trust) * self.centre
        return centre, np.linalg.cholesky(trust * cov + (1 - trust) * self.root @ self.root.T)
