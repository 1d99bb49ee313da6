"""Space-filling designs."""

import numpy as np
import numpyro.distributions as dist
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

import jaxcal as jc
from tests import cases


def test_designs_fill_the_priors():
    priors = {"a": dist.Uniform(2, 4), "b": dist.Gamma(3, 2), "c": 7.0}
    table = jc.design(priors, 40, x={"s": (0, 1)}, key=0).to_frame()
    unit = np.column_stack([table["s"], (table["a"] - 2) / 2, stats.gamma(3, scale=0.5).cdf(table["b"])])
    assert_allclose(np.sort(unit, axis=0) - (np.arange(40)[:, None] + 0.5) / 40, 0, atol=0.5 / 40 + 0.005)
    assert pdist(unit).min() > 1.3 * max(pdist(stats.qmc.LatinHypercube(3, seed=i).random(40)).min() for i in range(50))
    plan = jc.design(priors, 8, x=cases.wave_field(), key=0, method="sobol", replicates=3)
    assert plan.to_frame().value_counts().tolist() == [3] * 48
    assert sorted(np.unique(plan.theta["a"]) // 0.25) == list(range(8, 16))
