import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcal.linalg import dense
from jaxcal.linalg.dense import add_diagonal, dense_forms, dense_solve
from jaxcal.linalg.factored import Factored
from tests.linalg.derivatives import assert_same_derivatives, plain_forms, plain_solve, positive_definite, symmetric


@pytest.mark.parametrize("size", [3, dense._LEAF + 1], ids=["small", "with its own rule"])
def test_the_derivatives_of_add_diagonal(size):
    rng = np.random.default_rng(0)
    assert_same_derivatives(
        lambda matrix, diagonal: add_diagonal(matrix, diagonal) ** 2,
        lambda matrix, diagonal: (matrix + np.diag(diagonal)) ** 2,
        [rng.normal(size=(size, size)), rng.normal(size=size)],
        [rng.normal(size=(size, size)), rng.normal(size=size)],
    )


@pytest.mark.parametrize("size", [4, dense._LEAF + 1], ids=["small", "by halves"])
def test_the_derivatives_of_dense_forms(size):
    rng = np.random.default_rng(1)
    arguments = [positive_definite(rng, size), rng.normal(size=(2, size))]
    directions = [symmetric(rng, size), rng.normal(size=(2, size))]
    assert_same_derivatives(dense_forms, plain_forms, arguments, directions)


def test_the_derivatives_of_dense_solve():
    rng = np.random.default_rng(2)
    arguments = [positive_definite(rng, 4), rng.normal(size=4)]
    directions = [symmetric(rng, 4), rng.normal(size=4)]
    assert_same_derivatives(dense_solve, plain_solve, arguments, directions)


def test_blocked_algebra_matches_numpy():
    rng = np.random.default_rng(0)
    matrix, rows = positive_definite(rng, 403), rng.normal(size=(2, 403))
    inverse = np.linalg.inv(matrix)
    gradient = jax.jit(jax.grad(lambda k: dense_forms(k, rows)[0] + dense_forms(k, rows)[1][0, 0]))(matrix)
    assert_allclose(gradient, inverse - np.outer(inverse @ rows[0], inverse @ rows[0]), atol=1e-11)
    whitened = jax.jit(lambda factor: factor.whiten(rows))(Factored(np.linalg.cholesky(matrix)))
    assert_allclose(whitened @ whitened.T, rows @ inverse @ rows.T, rtol=1e-11)
