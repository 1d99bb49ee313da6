"""Compares the derivatives of a function that has hand-written rules with finite differences of a NumPy formula."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcal.runtime.jit.compile import host_jit

STEP = 2e-4  # near the fourth root of eps, which suits second differences


def positive_definite(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + np.eye(size)


def symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / (2 * size)


def plain_solve(matrix, right):
    return np.linalg.slogdet(matrix).logabsdet, np.linalg.solve(matrix, right)


def plain_forms(matrix, rows):
    determinant, solved = plain_solve(matrix, rows.T)
    return determinant, rows @ solved


def assert_same_derivatives(fast, plain, arguments, directions):
    """In both modes, to second order, at two points under `vmap`. Each argument moves along its own direction."""
    points = np.random.default_rng(0).uniform(-0.3, 0.3, (2, len(arguments)))
    fast = _along(jnp, fast, arguments, directions)
    plain = _along(np, plain, arguments, directions)
    found = host_jit(jax.vmap(lambda steps: _by_rules(fast, steps)))(points)
    for i, point in enumerate(points):
        for name, expected in _by_differences(plain, point).items():
            assert np.isfinite(expected).all(), name
            assert_allclose(found[name][i], expected, rtol=1e-5, atol=1e-5, err_msg=name)


def _along(xp, function, arguments, directions):
    """From a step for each argument to all results in one vector."""

    def moved(steps):
        values = [argument + step * direction for argument, direction, step in zip(arguments, directions, steps)]
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(function(*values))])

    return moved


def _total(function):
    def total(steps):
        values = function(steps)
        return values @ np.cos(np.arange(values.size))  # unequal weights, so that a transpose would show

    return total


def _by_rules(function, steps):
    gradient = jax.grad(_total(function))
    return {
        "value": function(steps),
        "forward": jax.jacfwd(function)(steps),
        "reverse": gradient(steps),
        "forward over reverse": jax.jacfwd(gradient)(steps),
        "reverse over reverse": jax.jacrev(gradient)(steps),
    }


def _differenced(function):
    def jacobian(steps):
        changes = [function(steps + shift) - function(steps - shift) for shift in STEP * np.eye(len(steps))]
        return np.stack(changes, axis=-1) / (2 * STEP)

    return jacobian


def _by_differences(function, steps):
    gradient = _differenced(_total(function))
    hessian = _differenced(gradient)(steps)
    return {
        "value": function(steps),
        "forward": _differenced(function)(steps),
        "reverse": gradient(steps),
        "forward over reverse": hessian,
        "reverse over reverse": hessian,
    }
