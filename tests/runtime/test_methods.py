import inspect

import equinox as eqx
import jax
import numpy as np

from jaxcal.runtime.methods import plain_method


class Scaled(eqx.Module):
    gain: np.ndarray

    @plain_method
    def apply(self, value, shift=0.0):
        """Scale and shift."""
        return self.gain * value + shift


def test_a_plain_method_can_be_jitted():
    assert jax.jit(Scaled(np.array([2.0])).apply)(3.0) == 6


def test_a_plain_method_shows_its_signature_and_docstring():
    bound = Scaled(np.ones(1)).apply
    assert str(inspect.signature(bound)) == "(value, shift=0.0)"
    assert inspect.getdoc(bound) == inspect.getdoc(Scaled.apply) == "Scale and shift."
