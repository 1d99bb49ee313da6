import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.linalg.dense import dense_forms
from jaxcal.linalg.factored import Factored
from jaxcal.linalg.kronecker import kronecker_forms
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


def positive_definite(size):
    root = RNG.normal(size=(size, size))
    return root @ root.T / size + np.eye(size)


def test_blocked_algebra_matches_numpy():
    matrix, rows = positive_definite(403), RNG.normal(size=(2, 403))
    inverse = np.linalg.inv(matrix)
    gradient = jax.jit(jax.grad(lambda k: dense_forms(k, rows)[0] + dense_forms(k, rows)[1][0, 0]))(matrix)
    assert_allclose(gradient, inverse - np.outer(inverse @ rows[0], inverse @ rows[0]), atol=1e-11)
    whitened = jax.jit(lambda factor: factor.whiten(rows))(Factored(np.linalg.cholesky(matrix)))
    assert_allclose(whitened @ whitened.T, rows @ inverse @ rows.T, rtol=1e-11)


def test_kronecker_matches_dense_to_second_order_with_repeated_eigenvalues():
    right, rows = positive_definite(3), RNG.normal(size=(2, 4, 3))

    def total(v, structured):
        left, scaled = v[0] * jnp.eye(4) + v[1], v[2] * right
        dense = jnp.kron(left, scaled) + v[3] * jnp.eye(12)
        if structured:
            determinant, forms = kronecker_forms(left, scaled, v[3], rows * v[0])
            return determinant + forms.sum()
        flat = v[0] * rows.reshape(2, -1)
        return jnp.linalg.slogdet(dense)[1] + (flat @ jnp.linalg.solve(dense, flat.T)).sum()

    at = np.array([1.0, 0.3, 2.0, 0.1])
    both = jax.jit(lambda v, s: (total(v, s), jax.grad(total)(v, s), jax.hessian(total)(v, s)), static_argnums=1)
    for fast, plain in zip(both(at, True), both(at, False)):
        assert_allclose(fast, plain, rtol=1e-9)


def test_vmap_makes_no_batched_lapack_call():
    """Those deadlock XLA's thread pool."""
    program = jax.jit(jax.vmap(jax.grad(lambda k: dense_forms(k, jnp.ones((1, 5)))[1].sum()))).lower(np.ones((8, 5, 5)))
    calls = [line for line in program.as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("8x5x" in line for line in calls)
