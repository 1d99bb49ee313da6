"""`gaussian_calibration`: 3DVAR, and the Kalman form that linearises the simulator at the prior mean."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jaxtyping import Float

from jaxcal.inference.estimation.levenberg import Minimiser, Solution
from jaxcal.inference.estimation.residuals import Residuals, Whitener
from jaxcal.model.conditional.residuals import error_gaussian, known_offset
from jaxcal.model.problem import Problem, require_problem
from jaxcal.results.estimate import Estimate
from jaxcal.results.record import Record
from jaxcal.runtime.checks import check_choice, check_int
from jaxcal.runtime.errors import InputError, listing, warn
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.precision import precision, require

_EMULATOR_ROUNDS = 4


def gaussian_calibration(
    problem: Problem, linear: bool = False, *, hessian: str = "gauss-newton", steps: int = 2000
) -> Estimate:
    """The MAP and a Gaussian posterior about it, for Gaussian priors and known errors.

    3DVAR minimises |y - f(theta)|^2_R + |theta - mu|^2_B, and takes the covariance from the "gauss-newton" or the
    "exact" `hessian`. With `linear`, f is linearised at mu. The estimate has the Kalman `.gain` and `.bias(theta)`.
    R holds the noise, a discrepancy with fixed settings, and an emulator's covariance at the estimate.
    """
    exact = check_choice("hessian", hessian, ("gauss-newton", "exact")) == "exact"
    _check(problem, exact, linear)
    means, roots = zip(*(_gaussian_prior(name, prior) for name, prior in problem.free.items()))
    mean, root = np.concatenate(means), scipy.linalg.block_diag(*roots)
    rows = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    shapes, y = tuple((name, prior.shape()) for name, prior in problem.free.items()), problem.field.table
    y = y - known_offset(problem)
    residuals = Residuals(problem, y, Whitener(np.ones(y.shape)), mean, rows, shapes)
    with precision(require(problem.dtype)):
        residuals, vector, ends = residuals.with_mode(), mean, (np.full(len(mean), -np.inf), np.full(len(mean), np.inf))
        for _ in range(_EMULATOR_ROUNDS if problem.emulators and not linear else 1):
            whitener = Whitener.of(error_gaussian(problem, residuals.params(vector)), y)
            residuals = dataclasses.replace(residuals, whitener=whitener)
            minimiser = Minimiser(residuals, np.linalg.norm(root, axis=1), ends, check_int("steps", steps))
            point = minimiser.first(vector) if linear else minimiser.minimise(vector, thorough=y.size < 10**5)
            vector = point.vector
        vector, cov = vector + point.linear.step() if linear else vector, point.linear.cov()
        slopes = -point.jacobian[: y.size].T
        arrays = {"gain": whitener.transposed(cov @ slopes), "resolution": cov @ slopes @ slopes.T, "prior_mean": mean}
        arrays["cov"] = _exact_cov(residuals, point) if exact else cov
    converged = linear or point.stationary
    message = "solved exactly for the linearised simulator" if linear else "no step would reduce the cost"
    if not converged:
        message = "the cost could still be reduced, but no step tried did so within the limit"
        warn(f"gaussian_calibration did not converge: {message}. Try more steps, or jc.calibrate.")
    params, record = residuals.params(vector), Record("the Kalman form" if linear else "3DVAR")
    return Estimate(problem, tuple(params.values()), arrays, tuple(params), converged, message, record)


def _check(problem: Problem, exact: bool, linear: bool) -> None:
    require_problem(problem)
    if not (problem.traits.has_gaussian_errors and problem.traits.has_posterior) or problem.traits.samples_emulator:
        raise InputError(
            'gaussian_calibration needs Gaussian errors and coupling="modular". Use jc.Laplace() or jc.optimize.'
        )
    if problem.nuisance or (problem.traits.has_improper_prior):
        unknown = listing(problem.nuisance or ["the discrepancy's trend"])
        raise InputError(
            f"gaussian_calibration needs known errors, but this problem estimates {unknown}. Fix that, as with "
            "jc.Noise(sd=0.1), or use jc.calibrate with jc.Laplace()."
        )
    if exact and (linear or not problem.execution.differentiable):
        raise InputError('hessian="exact" needs linear=False and a differentiable simulator. Leave it out.')


def _gaussian_prior(name: str, prior: dist.Distribution) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """Its mean, and the Cholesky factor of its covariance."""
    shape = prior.shape()
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if type(prior) is dist.Normal:
        return np.broadcast_to(prior.loc, shape).ravel(), np.diag(np.broadcast_to(prior.scale, shape).ravel())
    if type(prior) is dist.MultivariateNormal and len(shape) == 1:
        return np.broadcast_to(prior.loc, shape), np.asarray(prior.scale_tril)
    raise InputError(
        f'gaussian_calibration needs Normal or MultivariateNormal priors, and "{name}" has a {type(prior).__name__}. '
        "Change it, or use jc.calibrate with jc.Laplace(), which takes any prior."
    )


@host_jit
def _hessian(residuals: Residuals, vector: jax.Array) -> jax.Array:
    outer = jax.jacfwd if residuals.forward else jax.jacrev
    return outer(outer(lambda v: jnp.sum(residuals(v) ** 2) / 2))(vector)


def _exact_cov(residuals: Residuals, point: Solution) -> Float[np.ndarray, "p p"]:
    scale = np.outer(point.linear.lengths, point.linear.lengths)
    hessian = np.asarray(_hessian(residuals, point.vector), dtype=float) / scale
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        warn("The exact Hessian is not positive definite here, so the covariance is Gauss-Newton's. Try jc.calibrate.")
        return point.linear.cov()
    return np.linalg.inv(hessian) / scale
