"""The checkpoint as a method of the user's own meets it."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
import pytest

import jaxcal as jc
from jaxcal.storage.checkpoint import Checkpoint
from jaxcal.storage.identity import method_digest


def test_a_name_that_the_file_needs_is_refused(tmp_path):
    checkpoint = Checkpoint(tmp_path / "run.npz", {})
    with pytest.raises(jc.InputError, match='own use for the name "probe"'):
        checkpoint.save({"probe": np.zeros(1)})
    checkpoint.save({"step": np.asarray(3)})
    assert Checkpoint(tmp_path / "run.npz", {}).load() == {"step": 3}


def test_a_method_that_holds_a_function_is_the_same_in_another_process():
    class Annealed(jc.Method):
        schedule: Callable = eqx.field(static=True)
        steps: int = eqx.field(static=True)

        def sample(self, target, job):
            raise NotImplementedError

    first, again, longer = (Annealed(lambda step: step, steps) for steps in (10, 10, 20))
    assert method_digest(first) == method_digest(again) != method_digest(longer)
