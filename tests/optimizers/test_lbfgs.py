import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcal.optimizers.lbfgs import lbfgs, lbfgs_from_each, negative_hessian

PRECISION = np.array([[4.0, 1.0], [1.0, 0.5]])
CENTRE = np.array([1.0, -2.0])


def quadratic(position):
    gradient = PRECISION @ (CENTRE - position)
    return gradient @ (position - CENTRE) / 2, gradient


def rosenbrock(position):
    x, y = position
    return -((1 - x) ** 2) - 100 * (y - x**2) ** 2, np.array([2 * (1 - x) + 400 * x * (y - x**2), -200 * (y - x**2)])


@pytest.mark.parametrize("scale", [1.0, np.array([0.5, 2.0])])
@pytest.mark.parametrize(("objective", "maximum"), [(quadratic, CENTRE), (rosenbrock, [1, 1])])
def test_it_finds_the_maximum(objective, maximum, scale):
    result = lbfgs(objective, np.array([-1.2, 1.0]), scale=scale)
    assert result.converged
    assert_allclose(result.position, maximum, atol=1e-5)
    assert result.value == objective(result.position)[0]


def test_it_steps_back_from_nan():
    visited = []

    def objective(position):
        (x,) = position
        visited.append(x)
        if x <= 0:
            return np.nan, np.array([np.nan])
        return np.log(x) - 10 * x, np.array([1 / x - 10])

    result = lbfgs(objective, np.array([0.5]))
    assert min(visited) < 0
    assert result.converged
    assert_allclose(result.position, 0.1, atol=1e-6)


@pytest.mark.parametrize(
    ("objective", "steps", "message"),
    [
        (rosenbrock, 3, "the limit of 3 steps"),
        (lambda position: (0.0, np.full(2, np.nan)), 0, "not finite at the start"),
        (lambda position: (0.0, np.ones(2)), 0, "no step improves"),
    ],
)
def test_a_failure_says_why(objective, steps, message):
    result = lbfgs(objective, np.array([-1.2, 1.0]), steps=3)
    assert not result.converged
    assert result.steps == steps
    assert message in result.message


def test_the_highest_of_several_maxima_comes_first():
    def tilted_wells(position):
        (x,) = position
        return -((x**2 - 4) ** 2) + x, np.array([-4 * x * (x**2 - 4) + 1])

    higher, lower = lbfgs_from_each(tilted_wells, np.array([[-2.1], [2.1]]))
    assert higher.position > 0 > lower.position
    assert higher.value > lower.value


def test_the_negative_hessian_of_a_quadratic_is_its_precision():
    assert_allclose(negative_hessian(quadratic, np.zeros(2)), PRECISION, rtol=1e-8)
