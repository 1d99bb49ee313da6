import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcal as jc


def test_smc_weighs_two_modes_and_laplace_notices_them():
    problem = jc.Problem(
        lambda x, theta: theta["t"] ** 2, jc.Field(y=[4.0]), {"t": dist.Normal(1, 2)}, noise=jc.Noise(sd=0.2)
    )
    t = np.linspace(-4, 4, 20001)
    density = stats.norm(1, 2).pdf(t) * stats.norm(t**2, 0.2).pdf(4)
    posterior, share = jc.calibrate(problem, jc.SMC(), key=0), density[t > 0].sum() / density.sum()
    size = posterior.summary(diagnose=False)["ess_bulk"].item()
    assert abs(np.mean(posterior.draws["t"] > 0) - share) < 4 * np.sqrt(share * (1 - share) / size)
    assert abs(posterior.log_evidence - np.log(np.trapezoid(density, t))) < 0.1
    with pytest.warns(jc.CalibrationWarning, match="more than one mode"):
        jc.calibrate(problem, jc.Laplace(starts=12), key=0)
