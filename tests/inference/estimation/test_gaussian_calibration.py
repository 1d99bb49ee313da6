"""3DVAR and the Kalman form, against closed forms and OpenTURNS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases, oracle
from tests.inference.estimation.test_least_squares import FIELD, S, decay


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("errors", ["rows", "outputs", "all"])
def test_gaussian_calibration_is_the_closed_form(linear, errors):
    x, y = np.arange(12.0).reshape(4, 3) ** 0.5, np.sin(np.arange(8.0)).reshape(4, 2)
    design = np.stack([x, x**2], axis=1).reshape(8, 3)
    mean, prior, block = np.array([1.0, 0, -1]), 0.5 + np.diag([1.0, 2, 3]), np.array([[0.3, 0.1], [0.1, 0.2]])
    cov = {"rows": np.diag(np.repeat([1.0, 2, 3, 4], 2)), "outputs": np.kron(np.eye(4), block), "all": 0.1 + np.eye(8)}[
        errors
    ]
    noise = {"rows": jc.Noise(variance=[1, 2, 3, 4]), "outputs": jc.Noise(cov=block), "all": jc.Noise(cov=cov)}[errors]
    problem = jc.Problem(two_outputs, jc.Field(x, y), {"w": dist.MultivariateNormal(mean, prior)}, noise=noise)
    fit, gain = (
        jc.gaussian_calibration(problem, linear=linear),
        prior @ design.T @ np.linalg.inv(design @ prior @ design.T + cov),
    )
    assert_allclose(fit.params["w"], mean + gain @ (y.ravel() - design @ mean), rtol=1e-10)
    assert_allclose(fit.cov, prior - gain @ design @ prior, rtol=1e-10)
    assert_allclose(fit.gain, gain, rtol=1e-9, atol=1e-12)
    assert_allclose(fit.bias({"w": np.ones(3)})["w"], (gain @ design - np.eye(3)) @ (1 - mean), rtol=1e-9)


def two_outputs(x, theta):
    return jnp.stack([x @ theta["w"], x**2 @ theta["w"]], axis=1)


def test_a_fixed_discrepancy_joins_the_errors():
    problem = cases.line_problem(discrepancy=jc.Discrepancy(jc.Matern52(0.3), sd=0.2))
    s = problem.field.x["s"][:, None]
    mean, cov, _ = cases.line_posterior(problem, 0.04 * (np.eye(12) + oracle.correlation("Matern52", s, s, 0.3)))
    fit = jc.gaussian_calibration(problem, linear=True)
    assert_allclose([list(fit.params.values()), *fit.cov], [mean, *cov], rtol=1e-10)


def test_3dvar_matches_openturns_and_the_exact_hessian():
    ot = pytest.importorskip("openturns")
    problem = jc.Problem(decay, FIELD, {"a": dist.Normal(1.5, 0.3), "b": dist.Normal(1, 0.2)}, noise=jc.Noise(sd=0.05))
    model = ot.ParametricFunction(ot.SymbolicFunction(["a", "b", "s"], ["a * exp(-b * s)"]), [0, 1], [1.5, 1])
    arguments = (
        model,
        S[:, None],
        FIELD.y[:, None],
        [1.5, 1],
        ot.CovarianceMatrix(np.diag([0.09, 0.04])),
        ot.CovarianceMatrix([[0.0025]]),
    )
    for linear, peer in (
        (True, ot.GaussianLinearCalibration(*arguments)),
        (False, ot.GaussianNonLinearCalibration(*arguments)),
    ):
        if not linear:
            peer.setBootstrapSize(0)
        peer.run()
        fit = jc.gaussian_calibration(problem, linear=linear)
        assert_allclose(list(fit.params.values()), peer.getResult().getParameterMAP(), rtol=1e-5)
        assert_allclose(fit.cov, np.array(peer.getResult().getParameterPosterior().getCovariance()), rtol=1e-4)
    hessian = jax.hessian(lambda v: -problem.log_posterior(dict(zip("ab", v))))(np.array(list(fit.params.values())))
    assert_allclose(jc.gaussian_calibration(problem, hessian="exact").cov, np.linalg.inv(hessian), rtol=1e-8)
