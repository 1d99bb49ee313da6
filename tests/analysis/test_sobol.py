"""Sobol indices against their closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.testing import assert_allclose

import jaxcal as jc
from tests import cases


def ishigami(x, theta):
    return jnp.sin(theta["a"]) * (1 + 0.1 * theta["c"] ** 4) + 7 * jnp.sin(theta["b"]) ** 2


def test_sobol_indices_of_the_ishigami_function():
    table = jc.sobol(ishigami, dict.fromkeys("abc", dist.Uniform(-np.pi, np.pi)), key=0)
    alone, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225
    exact = np.array([[alone, alone + joint], [second, second], [0, joint]]) / (alone + second + joint)
    print("Ishigami, largest error:", np.abs(table[["first_order", "total"]] - exact).max().max())
    assert_allclose(table[["first_order", "total"]], exact, atol=0.01)
    assert np.all(np.abs(table["total"] - exact[:, 1]) < table["total_high"] - table["total_low"])


def test_sobol_indices_of_an_emulator_at_several_inputs():
    s = np.array([0.1, 0.5])
    table = jc.sobol(cases.wave_emulator(), cases.WAVE_PRIORS, x={"s": s}, key=0, size=4096)
    a, b = np.sin(3 * s) ** 2, (1 + s**2) ** 2
    assert_allclose(table.xs("a", level="parameter")["total"], [*(a / (a + b)), a.sum() / (a + b).sum()], atol=0.02)
