import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcal.linalg.dense import dense_forms
from jaxcal.linalg.lapack import cholesky, eigh, solve_general, solve_lower
from tests.linalg.derivatives import assert_same_derivatives, plain_solve, positive_definite, symmetric


@pytest.mark.parametrize("size", [1, 3])
def test_the_derivatives_of_cholesky(size):
    rng = np.random.default_rng(0)
    assert_same_derivatives(cholesky, np.linalg.cholesky, [positive_definite(rng, size)], [symmetric(rng, size)])


def test_cholesky_gives_nan_for_an_indefinite_matrix():
    assert np.isnan(cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))).any()


@pytest.mark.parametrize(("shape", "transpose"), [((4, 2), False), ((4,), True), ((1, 2), False)])
def test_the_derivatives_of_solve_lower(shape, transpose):
    rng = np.random.default_rng(1)
    size = shape[0]
    assert_same_derivatives(
        lambda lower, right: solve_lower(lower, right, transpose=transpose),
        lambda lower, right: np.linalg.solve(lower.T if transpose else lower, right),
        [np.linalg.cholesky(positive_definite(rng, size)), rng.normal(size=shape)],
        [np.tril(symmetric(rng, size)), rng.normal(size=shape)],
    )


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)], ids=["both", "factor", "right"])
def test_solve_lower_under_vmap_of_either_argument(axes, transpose):
    rng = np.random.default_rng(2)
    lower = np.linalg.cholesky([positive_definite(rng, 4) for _ in range(3)])
    right = rng.normal(size=(3, 4, 2))
    lower, right = (value[0] if axis is None else value for value, axis in zip((lower, right), axes))
    solved = jax.vmap(lambda lower, right: solve_lower(lower, right, transpose=transpose), axes)(lower, right)
    assert_allclose(solved, np.linalg.inv(np.swapaxes(lower, -1, -2) if transpose else lower) @ right, rtol=1e-11)


def test_the_derivatives_of_solve_general():
    rng = np.random.default_rng(3)
    matrix = rng.normal(size=(4, 4)) + np.diag([5.0, -5.0, 5.0, 5.0])  # not symmetric, and of negative determinant
    arguments = [matrix, rng.normal(size=(4, 2))]
    directions = [rng.normal(size=(4, 4)), rng.normal(size=(4, 2))]
    assert_same_derivatives(solve_general, plain_solve, arguments, directions)


def test_eigh_under_vmap():
    rng = np.random.default_rng(4)
    matrices = np.array([symmetric(rng, 4) for _ in range(3)])
    values, vectors = jax.vmap(eigh)(matrices)
    assert_allclose(np.einsum("bij,bj,bkj->bik", vectors, values, vectors), matrices, atol=1e-14)


def test_vmap_makes_no_batched_lapack_call():
    """Those deadlock XLA's thread pool."""
    program = jax.jit(jax.vmap(jax.grad(lambda k: dense_forms(k, jnp.ones((1, 5)))[1].sum()))).lower(np.ones((8, 5, 5)))
    calls = [line for line in program.as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("8x5x" in line for line in calls)
