"""Trend coefficients, which samplers integrate out, drawn afterwards from their Gaussian conditional."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.gp.kriging import Kriging
from jaxcal.linalg.conditioning import condition, update
from jaxcal.linalg.dense import symmetric_root
from jaxcal.model.evaluate import map_params
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.keys import as_key
from jaxcal.runtime.precision import precision, require


def _sizes(problem: Problem) -> tuple[int, int]:
    surface = getattr(problem.simulator, "surface", None)
    return surface.trend.terms if isinstance(surface, Kriging) else 0, problem.bias.trend.terms if problem.bias else 0


def _draw(problem: Problem, item: Any) -> Params:
    """The coefficients act as further sites of the emulator's latent and of the discrepancy's."""
    (params, moments, words), (first, second), field = item, _sizes(problem), problem.field
    emulator: Any = problem.simulator_at(params)
    theta = problem.theta.resolve(params)
    prior = problem.gaussian(params, emulator.moments(field, theta) if moments is None else moments)
    size, latents = first + second, prior.basis.shape[2]
    mean, cov, cross = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((latents, size, field.sites))
    if first:
        surface = emulator.surface
        gap = surface.parts_at(field.site_matrix(emulator.runs.x_names), emulator.theta_matrix(theta))[2]
        mean, cov = (
            mean.at[:first].set(surface.coefficients),
            cov.at[:first, :first].set(surface.trend_root @ surface.trend_root.T),
        )
        cross = cross.at[0, :first].set(surface.trend_root @ gap.T)
    trend = jnp.zeros((latents, size, second)).at[-1, first:].set(jnp.eye(second)) if second else None
    shift, change = update(condition(prior, field.table), cross, trend, joint=True)
    draw = (
        mean
        + shift.sum(axis=0)
        + symmetric_root(cov + change.sum(axis=(0, 2))) @ jax.random.normal(as_key(words), (size,))
    )
    result = {"emulator": surface.trend.in_user_units(draw[:first])} if first else {}
    return result | ({"discrepancy": problem.bias.trend.in_user_units(draw[first:])} if second and problem.bias else {})


def draw_coefficients(problem: Problem, params: Params, words: np.ndarray) -> dict[str, np.ndarray]:
    if not any(_sizes(problem)):
        raise InputError(
            'This problem has no trend. Give a scalar jc.GP or the jc.Discrepancy mean="constant" or "linear".'
        )
    with precision(require(problem.dtype)):
        return map_params(_draw, problem, params, words)
