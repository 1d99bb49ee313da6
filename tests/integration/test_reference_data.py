"""Public data sets against their reference results."""

import numpy as np
import pandas as pd
import pytest

import jaxcal as jc
from jaxcal.cli.config import Config
from tests import cases, oracle
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*divergent")


def study(name):
    return Config(ROOT / "configs" / f"{name}.toml").study()


@pytest.mark.parametrize("case", cases.WIFFLE)
def test_wiffle_ball(data, case):
    oracle.assert_posterior(jc.calibrate(cases.wiffle(data, case), key=0), "g", *cases.WIFFLE[case][:2])


@pytest.mark.slow
def test_building_energy(data):
    problem = study("building_energy").problem()
    posterior = jc.calibrate(problem, key=0)
    for name, mean, sd in (("tc1", 0.74, 0.17), ("tc2", 0.26, 0.12), ("tc3", 0.39, 0.28)):
        low, span = problem.priors[name].low, problem.priors[name].high - problem.priors[name].low
        oracle.assert_posterior(posterior, name, low + span * mean, span * sd, slack=0.01 * span)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["modular", "full"])
def test_spot_weld_covers_held_out_welds(data, coupling):
    """Each half of the welds at every setting is predicted from the other half."""
    table, weld = pd.read_csv(data / "spot_weld/field.csv"), study("spot_weld")
    emulator, inside = weld.problem().simulator, []
    for start in (0, 1):
        field, held = jc.Field.from_table(table[start::2], x=weld.field.x_names, y="diameter"), table[1 - start :: 2]
        problem = jc.Problem(emulator, field, weld.priors, discrepancy=jc.Discrepancy(), coupling=coupling)
        posterior = jc.calibrate(problem, key=0)
        assert posterior.summary(diagnose=False)["r_hat"].max() < 1.01
        low, high = posterior.predict(held, of="observation").interval(0.95)
        inside += list((low < held["diameter"]) & (held["diameter"] < high))
    print(f"spot_weld {coupling}: coverage {np.mean(inside):.3f}")
    assert 0.90 <= np.mean(inside) <= 0.99
