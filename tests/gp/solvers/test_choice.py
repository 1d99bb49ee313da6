import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.gp.design import Layout
from jaxcal.gp.solvers.choice import solver_for
from jaxcal.gp.solvers.dense import DenseSolver
from jaxcal.gp.solvers.kronecker import KroneckerSolver
from tests import oracle


@pytest.mark.parametrize(
    ("rows", "noise", "kind"),
    [
        (slice(None), np.asarray(0.1), KroneckerSolver),
        (slice(None), np.linspace(0.1, 0.2, 12), DenseSolver),
        (slice(1, None), np.asarray(0.1), DenseSolver),
    ],
    ids=["product", "noise for each site", "a run short"],
)
def test_each_design_gets_a_solver_that_matches_numpy(rows, noise, kind):
    rng = np.random.default_rng(0)
    s, t = (np.tile(axis.ravel(), 2) for axis in np.meshgrid(rng.random(3), rng.random(4)))
    runs = jc.Runs({"s": s}, {"t": t}, rng.normal(size=24))[rows]
    design = Layout.of(runs).design(runs.y)
    covariance, _ = jc.GP(jc.Matern32([0.5, 0.8]), sd=2.0, nugget_sd=0.1).marginal(design).settings({})
    solver = solver_for(covariance, noise, design)
    assert type(solver) is kind

    matrix = 4 * oracle.correlation("Matern32", design.points, design.points, np.array([0.5, 0.8]), 1)
    matrix += np.diag(noise / design.counts)
    vectors = rng.normal(size=(2, 12))
    forms = jax.jit(kind.forms)(solver, vectors)
    assert_allclose(forms.log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-10)
    assert_allclose(forms.products, vectors @ np.linalg.solve(matrix, vectors.T), rtol=1e-10)
