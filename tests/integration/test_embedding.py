"""A Problem inside the user's own JAX, BlackJAX and NumPyro code."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import jaxcal as jc
from tests import cases

FIELD = cases.wave_field()
PARAMS = {"a": 0.4, "b": 0.6, "noise_sd": 0.1, "discrepancy_sd": 0.2, "discrepancy_lengthscale_s": 0.5}


def build(y, x=FIELD.x):
    return jc.Problem(cases.wave_emulator(), jc.Field(x, y), cases.WAVE_PRIORS, discrepancy=jc.Discrepancy())


def test_vmap_over_data_sets_built_inside_or_stacked():
    ys = np.stack([cases.wave_field(seed).y for seed in range(3)])
    looped = [build(y).log_posterior(PARAMS) for y in ys]
    assert_allclose(jax.jit(jax.vmap(lambda y: build(y).log_posterior(PARAMS)))(ys), looped, rtol=1e-8)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(build, ys))
    assert_allclose(jax.jit(jax.vmap(lambda problem: problem.log_posterior(PARAMS)))(stacked), looped, rtol=1e-8)


def test_gradient_with_respect_to_the_data():
    problem, step = build(FIELD.y), 1e-3 * np.eye(12)[3]
    gradient = jax.jit(jax.grad(lambda p: p.log_likelihood(PARAMS)))(problem)
    up, down = (eqx.tree_at(lambda p: p.field.y, problem, FIELD.y + s).log_likelihood(PARAMS) for s in (step, -step))
    assert_allclose(gradient.field.y[3], (up - down) / 2e-3, rtol=1e-6)
    by_x = jax.jit(jax.value_and_grad(lambda s: build(FIELD.y, {"s": s}).log_likelihood(PARAMS)))
    up, down = (by_x(FIELD.x["s"] + s / 10)[0] for s in (step, -step))
    assert_allclose(by_x(FIELD.x["s"])[1][3], (up - down) / 2e-4, rtol=1e-4)


def test_numpyro_model_has_the_same_density():
    problem = build(FIELD.y)
    assert_allclose(log_density(problem.numpyro_model, (), {}, PARAMS)[0], problem.log_posterior(PARAMS), rtol=1e-10)


def test_the_users_own_blackjax_sampler():
    problem = cases.line_problem()
    target = problem.unconstrained()
    mean, cov, _ = cases.line_posterior(problem)
    start = target.unconstrain(dict(zip("ab", mean)))
    sampler = blackjax.hmc(target.log_density, 0.2, -np.linalg.inv(jax.jit(jax.hessian(target))(start)), 8)

    def step(state, key):
        state = sampler.step(key, state)[0]
        return state, target.constrain(state.position)["b"]

    draws = jax.lax.scan(step, sampler.init(start), jax.random.split(jax.random.key(0), 2000))[1]
    assert abs(draws.mean() - mean[1]) < 4 * np.sqrt(cov[1, 1] / 2000)


def test_a_simulator_that_is_a_pytree_stays_differentiable():
    class Scaled(eqx.Module):
        gain: jax.Array

        def __call__(self, x, theta):
            return self.gain * cases.line(x, theta)

    def value(gain):
        return cases.line_problem(simulator=Scaled(gain)).log_likelihood({"a": 0.5, "b": 2.0})

    assert_allclose(jax.grad(value)(jnp.array(1.1)), (value(jnp.array(1.2)) - value(jnp.array(1.0))) / 0.2, rtol=1e-8)


def test_a_changed_outside_value_is_not_hidden_by_the_compilation_cache():
    outside = {"gain": 1.0, "shift": np.zeros(12)}

    def simulator(x, theta):
        return outside["gain"] * cases.line(x, theta) + outside["shift"]

    for change in ({}, {"gain": 2.0}, {"shift": np.ones(12)}):
        outside |= change
        problem = cases.line_problem(simulator=simulator)
        exact = stats.norm(simulator(problem.field.x, {"a": 0.5, "b": 2.0}), 0.2).logpdf(problem.field.y).sum()
        assert_allclose(problem.log_likelihood({"a": 0.5, "b": 2.0}), exact)


def test_the_hessian_at_one_of_the_runs():
    """Where the kernel's distance in theta is exactly zero."""
    problem, runs = build(FIELD.y), cases.wave_emulator().runs
    slope = jax.jit(jax.value_and_grad(lambda v: problem.log_likelihood(PARAMS | {"a": v[0], "b": v[1]})))
    at = np.array([runs.theta["a"][0], runs.theta["b"][0]])
    expected = [(slope(at + step)[1] - slope(at - step)[1]) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_allclose(jax.jit(jax.jacfwd(lambda v: slope(v)[1]))(at), expected, rtol=1e-4)
