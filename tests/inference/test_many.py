import numpy as np
import pytest

import jaxcal as jc
from tests import cases, oracle


@pytest.mark.parametrize("method", [None, pytest.param(jc.NUTS(), marks=pytest.mark.slow)])
def test_many_data_sets_at_once_match_the_closed_form(method):
    problems = [cases.line_problem(seed) for seed in range(4)]
    for posterior, problem in zip(
        jc.calibrate_many(problems[0], [p.field.y for p in problems], method, key=0), problems
    ):
        mean, cov, _ = cases.line_posterior(problem)
        oracle.assert_posterior(posterior, "b", mean[1], np.sqrt(cov[1, 1]))
        assert np.array_equal(posterior.problem.field.y, problem.field.y)


def test_a_method_without_gradients_serves_too():
    problems = [cases.line_problem(seed) for seed in range(3)]
    posteriors = jc.calibrate_many(problems[0], [p.field.y for p in problems], jc.Metropolis(), key=0)
    for posterior, problem in zip(posteriors, problems):
        mean, cov, _ = cases.line_posterior(problem)
        oracle.assert_posterior(posterior, "b", mean[1], np.sqrt(cov[1, 1]))


def test_a_hopeless_data_set_is_named_and_spoils_no_other():
    problem = cases.line_problem()
    y = [problem.field.y, np.full(12, 1e200), problem.field.y]
    with pytest.warns(jc.CalibrationWarning, match="for data sets 1\\. "):
        posteriors = jc.calibrate_many(problem, y, key=0)
    mean, cov, _ = cases.line_posterior(problem)
    oracle.assert_posterior(posteriors[2], "b", mean[1], np.sqrt(cov[1, 1]))


@pytest.mark.parametrize(
    ("simulator", "method", "message"),
    [
        (cases.line, jc.SMC(), "must be a jc.NUTS, a jc.ChEES, a jc.Metropolis or a jc.Gibbs"),
        (cases.line, jc.NUTS(warmup=5), "need gradients, a warm-up"),
        (jc.BlackBox(cases.line), None, "need gradients, a warm-up"),
        (jc.BlackBox(cases.line), jc.Metropolis(), "need a simulator that JAX can trace"),
    ],
)
def test_what_cannot_be_batched_is_refused(simulator, method, message):
    problem = cases.line_problem(simulator=simulator)
    with pytest.raises(jc.InputError, match=message):
        jc.calibrate_many(problem, [problem.field.y], method, key=0)
