import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.gp.kernels.product import product_matern32


@pytest.mark.parametrize("rows", [1, 6])
def test_the_product_kernel_has_the_derivatives_of_its_formula(rows):
    rng = np.random.default_rng(1)
    a, b, weights = rng.random((rows, 3)), rng.random((5, 3)), rng.normal(size=(rows, 5))

    def plain(a, b):
        distance = 3**0.5 * jnp.abs(a[:, None] - b[None])
        return jnp.prod((1 + distance) * jnp.exp(-distance), axis=2)

    def derivatives(kernel):
        def total(both):
            return jnp.sum(weights * kernel(both[:rows], both[rows:]))

        return jax.jit(lambda both: (jax.grad(total)(both), jax.hessian(total)(both)))(np.vstack([a, b]))

    for fast, slow in zip(derivatives(jc.ProductMatern32(1.0)), derivatives(plain)):
        assert_allclose(fast, slow, atol=1e-12)
    assert jc.ProductMatern32(1e-30)(np.zeros((1, 12)), np.ones((1, 12))) == 0


def test_forward_mode_matches_differences_where_points_share_a_coordinate():
    rng = np.random.default_rng(2)
    a, b, d_a, d_b = rng.random((4, 3, 4))
    b[0] = a[0]
    _, change = jax.jit(lambda: jax.jvp(product_matern32, (jnp.array(a), jnp.array(b)), (d_a, d_b)))()
    value = jax.jit(product_matern32)
    differences = (value(a + 1e-7 * d_a, b + 1e-7 * d_b) - value(a - 1e-7 * d_a, b - 1e-7 * d_b)) / 2e-7
    assert_allclose(change, differences, atol=1e-7)


def test_the_gradient_is_zero_where_the_product_would_overflow():
    gradient = jax.jit(jax.grad(lambda a: product_matern32(a, jnp.zeros((12, 1))).sum()))(np.full((12, 1), 1e30))
    assert not np.any(gradient)
