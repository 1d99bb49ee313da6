"""Prediction after calibration: exact given the parameters, and then averaged over them."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import read_columns, rows_of
from jaxcal.data.inputs import Inputs, new_inputs
from jaxcal.data.outputs import read_support
from jaxcal.gp.prediction import Prediction
from jaxcal.linalg.conditioning import condition, draw_latents, update
from jaxcal.linalg.gaussian import Gaussian
from jaxcal.model.evaluate import batch_size, host_moments, thetas_of
from jaxcal.model.likelihoods.residual_svd import ResidualSVD
from jaxcal.model.problem import Problem
from jaxcal.runtime.arrays import Params, take, to_host
from jaxcal.runtime.checks import check_choice
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.runtime.precision import precision, require
from jaxcal.simulators.base import Moments

QUANTITIES = ("reality", "simulator", "discrepancy", "observation")
_MOST_NUMBERS = 2 * 10**7  # draws times predicted values that are kept for intervals


class Request(eqx.Module):
    at: Inputs
    of: str = eqx.field(static=True)
    at_field: bool = eqx.field(static=True)


def request(problem: Problem, x: Any, support: Any, of: str) -> Request:
    check_choice("of", of, QUANTITIES)
    field = problem.field
    if of == "discrepancy" and problem.discrepancy is None:
        raise InputError("This problem has no discrepancy to predict. Build it with discrepancy=jc.Discrepancy().")
    if x is None and support is None:
        return Request(field.inputs, of, True)
    if hasattr(x, "columns") and set(field.x_names) <= set(x.columns):
        x = x[list(field.x_names)]  # a whole table may be passed
    columns, names = (field.x, field.x_names) if x is None else read_columns("x", x)
    rows = rows_of(columns)
    if rows == 0:
        raise InputError("x has no rows. Give at least one.")
    given = Inputs(columns, None, None, names, rows or 1, 0)
    given.require_columns("x", "the field's x", field.x_names, isinstance(field.x, dict))
    matrix = given.matrix(field.x_names)
    if isinstance(field.x, dict):
        columns = dict(zip(field.x_names, matrix.T))
    elif field.x is not None:
        columns = matrix.reshape(-1, *field.x.shape[1:])
    return Request(new_inputs(columns, field.x_names, given.rows, _support(problem, support, given.rows)), of, False)


def _support(problem: Problem, support: Any, rows: int) -> Any:
    if isinstance(problem.discrepancy, ResidualSVD) and support is not None:
        raise InputError("ResidualSVD knows the bias on the field's support only. Leave support= out.")
    if support is None:
        return problem.simulator.default_support(problem.field)
    if problem.field.support is None:
        raise InputError("support= is for curves, and this field has no support.")
    support = read_support("support", support)[0]
    if support.ndim == 2 and len(support) != rows:
        raise InputError(f"There are {rows} rows of x but {len(support)} supports. Give one support, or one for each.")
    return support


def _conditioned(problem: Problem, ask: Request, params: Params, known: Any, joint: bool) -> Any:
    """The asked quantity before the data, its run variance, and the update of its latents by the data."""
    field, at, bias = problem.field, ask.at, problem.bias
    simulator, theta = problem.simulator_at(params), problem.theta.resolve(params)
    old: Moments = known[0] if known else simulator.moments(field, theta)
    new: Moments = (
        known[1] if known else (simulator if ask.at_field else simulator.placed(at)).moments(at, theta, joint)
    )
    same = jnp.all(at.site_matrix()[:, None, :] == field.site_matrix()[None, :, :], axis=2)
    crosses = [
        simulator.cross(at, field, theta) if latent.correlated else latent.cov[:, None, :] * same[None]
        for latent in old.latents
    ]
    keep = ask.of != "discrepancy"
    wanted = [keep] * sum(map(len, crosses))
    prior = Gaussian(keep * new.mean, keep * jnp.asarray(new.variance), new.latents, at.site)
    if ask.of in ("reality", "observation"):
        prior = prior.plus(variance=problem.run_variance(params, new))
    trend = None
    if bias is not None:
        slopes = problem.slopes(params)
        crosses.append(bias.cross(params, at, field, slopes))
        wanted += [ask.of != "simulator"] * len(crosses[-1])
        prior = prior.plus(
            latents=(bias.latent(params, at, slopes, joint),), mean=prior.mean + wanted[-1] * bias.trend.offset
        )
        if (basis := bias.trend_basis(at)) is not None:
            trend = jnp.zeros((len(wanted), *basis.shape)).at[-1].set(basis)
    if isinstance(problem.discrepancy, ResidualSVD):
        return _with_point_bias(problem, ask, params, old, prior), jnp.zeros_like(new.mean), None
    if ask.of == "observation" and problem.error:
        noise = problem.error.predictive_variance(params, field, None if ask.at_field else at, new.mean.shape[1])
        prior = prior.plus(variance=noise)
    run_variance = jnp.broadcast_to((ask.of == "simulator") * new.run_variance, new.mean.shape)
    if not crosses:
        return prior, run_variance, None
    evidence = condition(problem.gaussian(params, old), field.table)
    return prior, run_variance, (np.array(wanted, float), *update(evidence, jnp.concatenate(crosses), trend, joint))


def _with_point_bias(problem: Problem, ask: Request, params: Params, old: Moments, prior: Gaussian) -> Gaussian:
    field, mean = problem.field, prior.mean
    variance = prior.marginal_variance() * (ask.of != "discrepancy")
    if ask.of != "simulator":
        bias, latent = problem.discrepancy.fit(field, old.mean, ask.at)
        mean, variance = mean + bias, Gaussian(bias, variance, (latent,)).marginal_variance()
    if ask.of == "observation":
        variance += jnp.mean(problem.gaussian(params, old).variance - old.variance, axis=0, keepdims=True)
    return Gaussian(mean, variance)


def _moments_given(shared: tuple[Problem, Request], item: Any) -> tuple[Any, Any, Any]:
    prior, run_variance, learnt = _conditioned(*shared, item[0], item[1], joint=False)
    mean, variance = prior.mean, jnp.broadcast_to(prior.variance, prior.mean.shape)
    if learnt is not None:
        wanted, shift, change = learnt
        basis = prior.basis * wanted[None, None]
        own = prior.spread_out(wanted[:, None] * jnp.concatenate([latent.variances for latent in prior.latents]), 2)
        mean += prior.spread_out(wanted[:, None] * shift)
        variance += jnp.maximum(own + jnp.sum(jnp.einsum("ndk,nkl->ndl", basis, prior.at_rows(change)) * basis, 2), 0)
    return mean, variance, run_variance


def _draw_given(shared: tuple[Problem, Request], item: Any) -> jax.Array:
    prior, _, learnt = _conditioned(*shared, item[0], item[1], joint=True)
    keys = jax.random.split(as_key(item[2]))
    if shared[1].of == "observation" and shared[0].observation:
        return shared[0].observation.sample(prior.mean, shared[0].theta.resolve(item[0]), keys[0])
    draw = prior.mean + jnp.sqrt(prior.variance) * jax.random.normal(keys[0], prior.mean.shape)
    if learnt is not None:
        wanted, shift, change = learnt
        covs = jnp.concatenate([latent.matrices for latent in prior.latents])
        draw += prior.spread_out(wanted[:, None] * draw_latents(shift, covs, change, keys[1]))
    return draw


def _width(problem: Problem, ask: Request) -> int:
    return problem.field.table.shape[1] if ask.at.support is None else ask.at.support.shape[-1]


def _over_draws(function: Any, problem: Problem, ask: Request, params: Params, words: Any = None) -> Any:
    at, field = ask.at, problem.field
    problem.simulator.placed(at)  # these checks need concrete values
    if problem.bias and problem.bias.shapes:
        problem.bias.shapes.require_defined(at, field)
    with precision(require(problem.dtype)):
        known: Any = None
        if problem.simulator.stochastic:  # one run for each set of parameters
            size, rng = batch_size(params), np.random.default_rng(0 if words is None else words.ravel())
            known = (
                Moments(
                    problem.simulator.draw_many(at, thetas_of(problem, params), size, rng), (), *np.zeros((2, size))
                ),
            ) * 2
        elif problem.simulator.on_host:
            old = new = host_moments(problem, params)
            if not ask.at_field:
                new = problem.simulator.placed(at).host_moments(at, thetas_of(problem, params), batch_size(params))
            known = to_host((old, new))
        extra = 12.0 * at.rows * _width(problem, ask) + 4 * at.sites * (field.sites + (words is not None) * at.sites)
        extra += problem.simulator.footprint(at) + (3 * problem.marginal.design.size**2 if problem.marginal else 0)
        result = map_chunks(function, (problem, ask), (params, known, words), problem.evaluation_bytes + 8 * extra)
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:2], *(leaf.shape[2:] * (field.y.ndim - 1))), result)


def evenly(params: Params, size: int) -> Params:
    total = batch_size(params)
    return take(params, np.linspace(0, total - 1, min(total, size)).round().astype(int))


def default_draws(problem: Problem) -> int:
    return 200 if problem.simulator.on_host else 4000 if problem.evaluation_bytes < 2**18 else 1000


def given_each(problem: Problem, params: Params, ask: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means, variances and run variances, for each set of parameters."""
    return _over_draws(_moments_given, problem, ask, params)


def forecast(problem: Problem, params: Params, ask: Request, draws: int | None = None) -> Prediction:
    """The average over a batch of parameters."""
    room = max(20, _MOST_NUMBERS // (ask.at.rows * _width(problem, ask)))
    params = evenly(params, draws or min(default_draws(problem), room))
    if ask.of == "observation" and problem.observation:
        # The user's distribution may have no moments, so it is drawn from, with a fixed key.
        size = max(batch_size(params), min(4000, room))
        params = take(params, np.arange(size) % batch_size(params))
        means = realisations(problem, params, ask, new_key_data(np.random.default_rng(0), size))
        variances = noise = np.zeros_like(means)
    else:
        means, variances, noise = given_each(problem, params, ask)
    if not np.isfinite(means).all():
        warn("The simulator gives NaN at some of these inputs, so the prediction is NaN there.")
    average: Any = functools.partial(np.mean, axis=0, dtype=float)
    variance = average(variances) + np.var(means, axis=0, dtype=float)
    return Prediction(average(means), variance, average(noise), ask.at.support, (means, variances))


def realisations(problem: Problem, params: Params, ask: Request, words: np.ndarray) -> Float[np.ndarray, "draws n *d"]:
    """One joint draw for each set of parameters."""
    return _over_draws(_draw_given, problem, ask, params, words)
