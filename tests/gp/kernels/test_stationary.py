import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import oracle

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", [*oracle.PROFILES, "ProductMatern32", "PowerExponential"])
@pytest.mark.parametrize("columns", [1, 4])
def test_kernels_match_their_formulas(name, columns):
    a, lengthscale = 1e3 + RNG.random((7, columns)), 0.5 + RNG.random(columns)
    kernel = getattr(jc, name)(lengthscale, **({"power": 1.5} if name == "PowerExponential" else {}))
    assert_allclose(jax.jit(lambda a: kernel(a, a[:5]))(a), oracle.correlation(name, a, a[:5], lengthscale), rtol=1e-11)


@pytest.mark.parametrize(
    ("kernel", "curvature"),
    [
        (jc.SquaredExponential(2.0), 1),
        (jc.Matern32(2.0), 3),
        (jc.ProductMatern32(2.0), 3),
        (jc.Matern52(2.0), 5 / 3),
        (jc.PowerExponential(2.0, 2.0), 1),
    ],
)
def test_derivatives_at_distance_zero(kernel, curvature):
    points = RNG.random((3, 3))

    def value(point):
        return kernel(jnp.stack([point, points[1]]), points)[0, 0]

    slope, hessian = jax.jit(lambda p: (jax.grad(value)(p), jax.hessian(value)(p)))(points[0])
    assert_allclose(slope, 0, atol=1e-14)
    assert_allclose(hessian, -curvature / 4 * np.eye(3), atol=1e-7)


@pytest.mark.parametrize("kind", [jc.Matern12, lambda length: jc.PowerExponential(length, 1.5)])
def test_rough_kernels_have_lengthscale_derivatives_at_repeated_points(kind):
    x = np.array([[0.0], [0.0], [1.0]])
    total = jax.jit(lambda length: kind(length)(x).sum())
    assert_allclose(jax.grad(total)(1.0), (total(1.00001) - total(0.99999)) / 2e-5, rtol=1e-7)
    assert_allclose(jax.hessian(total)(1.0), (total(1.0001) - 2 * total(1.0) + total(0.9999)) / 1e-8, rtol=1e-5)
