"""The hand-written derivatives, against autodiff of the plain formulas and their limits at zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcal.gp.kernels import profiles

FORMULAS = {
    "matern12": lambda s: jnp.exp(-jnp.sqrt(s)),
    "matern32": lambda s: (1 + jnp.sqrt(3 * s)) * jnp.exp(-jnp.sqrt(3 * s)),
    "matern52": lambda s: (1 + jnp.sqrt(5 * s) + 5 * s / 3) * jnp.exp(-jnp.sqrt(5 * s)),
}


def to_second_order(function, at):
    def orders(s):
        return jnp.stack([function(s), jax.grad(function)(s), jax.grad(jax.grad(function))(s)], axis=-1)

    return jax.jit(jax.vmap(orders))(np.asarray(at))


@pytest.mark.parametrize("name", FORMULAS)
def test_derivatives_match_those_of_the_formula(name):
    squared_distances = [1e-3, 0.5, 4.0, 90.0]
    assert_allclose(
        to_second_order(getattr(profiles, name), squared_distances),
        to_second_order(FORMULAS[name], squared_distances),
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("name", "limits"), [("matern12", [1, 0, 0]), ("matern32", [1, -3 / 2, 0]), ("matern52", [1, -5 / 6, 25 / 12])]
)
def test_at_zero_each_derivative_is_its_limit_or_zero_if_that_is_infinite(name, limits):
    at_zero, just_below = to_second_order(getattr(profiles, name), [0.0, -1e-16])
    assert_allclose(at_zero, limits, rtol=1e-14)
    assert_allclose(just_below, limits, rtol=1e-14)


@pytest.mark.parametrize(("power", "curvature"), [(0.5, 0), (1.5, 0), (2.0, 2)])
def test_an_absolute_power_has_finite_derivatives_at_zero(power, curvature):
    at_zero, away = to_second_order(lambda difference: profiles.absolute_power(difference, power), [0.0, -0.3])
    assert_allclose(at_zero, [0, 0, curvature])
    assert_allclose(away, [0.3**power, -power * 0.3 ** (power - 1), power * (power - 1) * 0.3 ** (power - 2)])
    in_power = jax.grad(lambda power: profiles.absolute_power(np.array([0.0, -0.3]), power).sum())(power)
    assert_allclose(in_power, 0.3**power * np.log(0.3))
