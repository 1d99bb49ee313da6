"""Black boxes, programs, designs and campaigns."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist

import jaxcal as jc
from tests import cases, oracle, unreliable
from tests.conftest import ROOT

PLAN = jc.design({"t": dist.Uniform(0, 1)}, 12, key=0, replicates=2)


def numpy_line(x, theta):
    return float(theta["a"]) + float(theta["b"]) * x["s"]


def test_a_black_box_calibrates_directly():
    problem = cases.line_problem(simulator=jc.BlackBox(numpy_line))
    mean, cov, _ = cases.line_posterior(problem)
    oracle.assert_posterior(jc.calibrate(problem, key=0), "b", mean[1], np.sqrt(cov[1, 1]))
    fit = jc.gaussian_calibration(problem)
    assert_allclose([list(fit.params.values()), *fit.cov], [mean, *cov], rtol=1e-7)
    fit = jc.least_squares(problem.simulator, problem.field, {"a": 0, "b": 1})
    assert fit.converged
    assert_allclose(list(fit.params.values()), np.polyfit(problem.field.x["s"], problem.field.y, 1)[::-1], rtol=1e-7)
    with pytest.raises(jc.InputError, match="cannot trace"):
        problem.log_likelihood({"a": 0, "b": 1})


def test_a_black_box_that_raises():
    def picky(x, theta):
        if theta["a"] < 0:
            raise ValueError("a must be positive")
        return numpy_line(x, theta)

    with ThreadPoolExecutor(2) as pool, pytest.warns(jc.CalibrationWarning) as caught:
        values = jc.grid(cases.line_problem(simulator=jc.BlackBox(picky, pool)), {"a": [-1, 1], "b": 2}).values
    assert "a must be positive" in str(caught[0].message)
    assert list(np.isfinite(values)) == [False, True]
    with pytest.raises(jc.InputError, match="Every run.*KeyError"):
        jc.calibrate(cases.line_problem(simulator=jc.BlackBox(lambda x, theta: theta["c"])), key=0)


def test_designs_fill_the_priors():
    priors = {"a": dist.Uniform(2, 4), "b": dist.Gamma(3, 2), "c": 7.0}
    table = jc.design(priors, 40, x={"s": (0, 1)}, key=0).to_frame()
    unit = np.column_stack([table["s"], (table["a"] - 2) / 2, stats.gamma(3, scale=0.5).cdf(table["b"])])
    assert_allclose(np.sort(unit, axis=0) - (np.arange(40)[:, None] + 0.5) / 40, 0, atol=0.5 / 40 + 0.005)
    assert pdist(unit).min() > 1.3 * max(pdist(stats.qmc.LatinHypercube(3, seed=i).random(40)).min() for i in range(50))
    plan = jc.design(priors, 8, x=cases.wave_field(), key=0, method="sobol", replicates=3)
    assert plan.to_frame().value_counts().tolist() == [3] * 48
    assert sorted(np.unique(plan.theta["a"]) // 0.25) == list(range(8, 16))


def test_a_jax_function_runs_in_one_batch():
    runs = jc.simulate(cases.wave, jc.design(cases.WAVE_PRIORS, 10, x={"s": (0, 1)}, key=0), key=0)
    assert_allclose(runs.y, cases.wave(runs.x, runs.theta))


def test_failed_crashed_hung_and_nan_runs_are_recorded(tmp_path):
    plan = jc.Plan(theta={"t": np.arange(6.0)})
    for simulator in (unreliable.moody, lambda x, theta: 1 / 0):  # the second time, nothing is run
        with pytest.warns(jc.CalibrationWarning, match="4 of 6 runs"):
            runs = jc.simulate(jc.BlackBox(simulator), plan, key=0, store=tmp_path, timeout=5)
        assert list(runs.y) == [0, 10]
        assert [failure.status for failure in runs.failures] == ["failed", "failed", "timeout", "nan"]
        assert "negative pressure" in runs.failures[0].reason
        assert "died" in runs.failures[1].reason
    mended = jc.simulate(jc.BlackBox(lambda x, theta: -1.0), plan, key=0, store=tmp_path, retry=True)
    assert list(mended.y) == [0, -1, -1, -1, -1, 10]
    with pytest.raises(jc.InputError, match="another design or key"):
        jc.simulate(jc.BlackBox(unreliable.moody), plan, key=1, store=tmp_path)


def test_a_program_with_a_template_a_time_limit_and_no_shell(tmp_path):
    (tmp_path / "deck.txt").write_text("{t}")
    (tmp_path / "solver.py").write_text(
        "import sys, time\n"
        "t = float(open('deck.txt').read())\n"
        "assert sys.argv[2] == '$(echo a); b' and t != 1, 'mesh tangled'\n"
        "time.sleep(600 * (t == 2))\n"
        "print('step 1 done'); print(float(sys.argv[1]) * t, '1.5D+00')\n"
    )
    command = jc.Command(
        [sys.executable, tmp_path / "solver.py", "{s}", "$(echo a); b"],
        templates=[tmp_path / "deck.txt"],
        timeout=4,
        folder=tmp_path / "work",
    )
    with pytest.warns(jc.CalibrationWarning, match="mesh tangled"):
        runs = jc.simulate(command, jc.Plan({"s": [0.1, 1, 1]}, {"t": [3.0, 1, 2]}), key=0)
    assert runs.y.tolist() == [[0.1 * 3, 1.5]]
    assert [failure.status for failure in runs.failures] == ["failed", "timeout"]
    assert len(list((tmp_path / "work").iterdir())) == 3
    field = jc.Field({"s": [1.0, 2.0]}, [[3, 1.5], [6, 1.5]])
    problem = jc.Problem(command, field, {"t": dist.Uniform(2.5, 4)}, noise=jc.Noise(sd=1.0))
    assert_allclose(jc.grid(problem, {"t": [3.0]}), -2 * np.log(2 * np.pi))
    with pytest.raises(jc.InputError, match="no shell"):
        jc.Command("solver {t}")


@pytest.fixture
def undisturbed(tmp_path, monkeypatch):
    monkeypatch.setenv("RUN_LOG", str(tmp_path))
    with ThreadPoolExecutor(2) as pool:
        runs = jc.simulate(jc.BlackBox(unreliable.logged), PLAN, key=0, executor=pool)
    (tmp_path / "calls").unlink()
    return runs


def test_a_killed_campaign_resumes_without_repeating_a_run(tmp_path, undisturbed):
    code = (
        "import jaxcal as jc, numpyro.distributions as d; from tests.unreliable import logged;"
        "plan = jc.design({'t': d.Uniform(0, 1)}, 12, key=0, replicates=2);"
        f"jc.simulate(jc.BlackBox(logged), plan, key=0, store={str(tmp_path)!r}, workers=2)"
    )
    store = tmp_path / "campaign.jsonl"
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, env=os.environ | {"RUN_SECONDS": "0.3"}, stderr=subprocess.DEVNULL
    ) as process:
        while not store.exists() or len(store.read_text().splitlines()) < 7:
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    time.sleep(0.5)
    stored, called = store.read_text().count("\n") - 1, len((tmp_path / "calls").read_text().split())
    with open(store, "a") as file:
        file.write('{"run": 2')  # as if it died while writing
    resumed = jc.simulate(jc.BlackBox(unreliable.logged), PLAN, key=0, store=tmp_path, executor=ThreadPoolExecutor(2))
    assert_array_equal([resumed.y, resumed.theta["t"]], [undisturbed.y, undisturbed.theta["t"]])
    assert stored < 24
    assert len((tmp_path / "calls").read_text().split()) - called == 24 - stored


def test_a_dask_worker_may_die(tmp_path, undisturbed):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "die").touch()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster) as client,
    ):
        runs = jc.simulate(jc.BlackBox(unreliable.logged), PLAN, key=0, store=tmp_path, executor=client)
    assert not (tmp_path / "die").exists()
    assert_array_equal(runs.y, undisturbed.y)


def test_runs_that_an_executor_loses_are_repeated_on_resuming(tmp_path, undisturbed):
    class Failing(ThreadPoolExecutor):
        def submit(self, function, call, arguments, timeout):
            if arguments[1]["t"] > 0.5:
                raise RuntimeError("the cluster is gone")
            return super().submit(function, call, arguments, timeout)

    with pytest.warns(jc.CalibrationWarning, match="12 lost"):
        jc.simulate(jc.BlackBox(unreliable.logged), PLAN, key=0, store=tmp_path, executor=Failing(2))
    resumed = jc.simulate(jc.BlackBox(unreliable.logged), PLAN, key=0, store=tmp_path, executor=ThreadPoolExecutor(2))
    assert_array_equal(resumed.y, undisturbed.y)
