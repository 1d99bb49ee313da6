"""What every simulator offers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.function import as_simulator

AT = jc.Field({"s": [1.0, 2.0, 3.0]}, np.zeros(3)).inputs


def scaled(x, theta):
    return theta["a"] * x["s"]


def test_a_subclass_must_give_what_it_owes():
    class Unfinished(Simulator):
        def describe(self):
            return "nothing yet"

    with pytest.raises(TypeError, match="bind.*moments"):
        Unfinished()


@pytest.mark.parametrize("wrap", [as_simulator, jc.BlackBox])
def test_outputs_has_a_row_for_each_theta(wrap):
    assert_allclose(wrap(scaled).outputs(AT, {"a": np.array([1.0, 2.0])}, 2), [[1, 2, 3], [2, 4, 6]])


def test_outputs_allows_no_failed_run():
    with pytest.raises(jc.InputError, match="a run failed: KeyError"):
        jc.BlackBox(scaled).outputs(AT, {"b": np.ones(2)}, 2)
