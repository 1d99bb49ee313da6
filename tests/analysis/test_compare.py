import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxcal as jc
from tests import cases, oracle


def test_compare_gives_the_exact_evidence_and_leave_one_out_score():
    plain, biased = cases.line_problem(), cases.line_problem(discrepancy=jc.Discrepancy(jc.Matern52(0.3), sd=0.2))
    table, s, y = jc.compare([plain, biased], key=0), plain.field.x["s"][:, None], plain.field.y
    evidences = []
    for kind, extra in (("M1", 0), ("M3", 0.04 * oracle.correlation("Matern52", s, s, 0.3))):
        cov, residual = 4 + 9 * s @ s.T + extra + 0.04 * np.eye(12), y - s[:, 0]
        evidences.append(oracle.log_density(residual, cov))
        others = [oracle.log_density(residual[rest], cov[np.ix_(rest, rest)]) for rest in ~np.eye(12, dtype=bool)]
        assert_allclose(
            table.loc[kind, ["log_evidence", "elpd_loo"]], [evidences[-1], 12 * evidences[-1] - sum(others)], atol=0.1
        )
    assert_allclose(table.loc["M1", "probability"], np.exp(evidences[0] - logsumexp(evidences)), atol=0.05)
    with pytest.raises(jc.InputError, match="other field data"):
        jc.compare([plain, cases.line_problem(seed=1)], key=0)
