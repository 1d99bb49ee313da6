import numpyro.distributions as dist
import pytest

import jaxcal as jc


def test_laplace_warns_on_a_curved_ridge():
    priors = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)}
    problem = jc.Problem(lambda x, t: t["b"] - t["a"] ** 2, jc.Field(y=[0.0]), priors, noise=jc.Noise(sd=0.02))
    with pytest.warns(jc.CalibrationWarning) as caught:
        jc.calibrate(problem, jc.Laplace(), key=0)
    assert any("importance-sampling check" in str(warning.message) for warning in caught)
