import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcal.linalg.kronecker import kronecker_forms
from tests.linalg.derivatives import assert_same_derivatives, plain_forms, positive_definite, symmetric


def test_the_derivatives_of_kronecker_forms():
    def plain(left, right, nugget, rows):
        return plain_forms(np.kron(left, right) + nugget * np.eye(6), rows.reshape(2, 6))

    rng = np.random.default_rng(1)
    arguments = [positive_definite(rng, 3), positive_definite(rng, 2), 0.3, rng.normal(size=(2, 3, 2))]
    directions = [symmetric(rng, 3), symmetric(rng, 2), 0.2, rng.normal(size=(2, 3, 2))]
    assert_same_derivatives(kronecker_forms, plain, arguments, directions)


def test_kronecker_matches_dense_to_second_order_with_repeated_eigenvalues():
    rng = np.random.default_rng(0)
    right, rows = positive_definite(rng, 3), rng.normal(size=(2, 4, 3))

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
