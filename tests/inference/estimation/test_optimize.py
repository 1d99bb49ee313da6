import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases


def test_map_and_mle():
    problem = cases.line_problem()
    best, mle = jc.optimize(problem, key=0), jc.optimize(problem, key=0, objective="likelihood")
    assert best.converged
    assert_allclose(list(best.params.values()), cases.line_posterior(problem)[0], rtol=1e-6)
    assert_allclose(list(mle.params.values()), np.polyfit(problem.field.x["s"], problem.field.y, 1)[::-1], rtol=1e-6)
    assert_allclose(mle.log_likelihood, problem.log_likelihood(mle.params))
    with pytest.warns(jc.CalibrationWarning, match="did not converge"):
        assert not jc.optimize(problem, key=0, steps=1).converged


def test_the_map_is_the_mode_in_the_users_units():
    problem = jc.Problem(
        lambda x, theta: 0 * theta["t"], jc.Field(y=[0.0]), {"t": dist.Gamma(3, 2)}, noise=jc.Noise(sd=1)
    )
    assert_allclose(jc.optimize(problem, key=0).params["t"], 1.0, rtol=1e-6)
