"""KOH-GPJax supplies a log-density and leaves sampling to the user, so the comparison is of one gradient."""

import os
import subprocess
import sys

import numpy as np

from bench.full import data
from bench.tools import ROOT, best, isolated

PEER = ROOT / ".venv-kohgpjax"  # it pins an older JAX, and needs Python 3.11 or 3.12


def baseline():
    import gpjax
    import jax
    import numpyro.distributions as dist
    from kohgpjax.dataset import KOHDataset
    from kohgpjax.kohmodel import KOHModel
    from kohgpjax.parameters import ModelParameters, ParameterPrior

    def kernel(group):
        lengths = jax.numpy.stack(list(group["lengthscales"].values()))
        return gpjax.kernels.RBF(list(range(len(lengths))), lengths, group["variances"]["variance"])

    class Model(KOHModel):
        def k_eta(self, params):
            return kernel(params["eta"])

        def k_delta(self, params):
            return kernel(params["delta"])

    def positive(*names):
        return {name: ParameterPrior(dist.LogNormal(0.0, 1.0)) for name in names}

    x, y, runs, outputs = map(jax.numpy.asarray, data())
    priors = {
        "thetas": {f"theta_{i}": ParameterPrior(dist.Uniform(0.0, 1.0)) for i in range(3)},
        "epsilon": {"variances": positive("obs_noise")},
    }
    priors |= {
        name: {"variances": positive("variance"), "lengthscales": positive(*"abcdef"[:size])}
        for name, size in (("eta", 6), ("delta", 3))
    }
    model = Model(
        ModelParameters(priors), KOHDataset(gpjax.Dataset(x, y[:, None]), gpjax.Dataset(runs, outputs[:, None]))
    )
    both = jax.jit(jax.value_and_grad(model.get_KOH_neg_log_pos_dens_func()))
    return best(lambda: -float(both(np.zeros(15))[0]), 200)


def ours():
    import jax
    import numpyro.distributions as dist

    import jaxcal as jc
    from jaxcal.runtime.parallel.threads import single_blas_thread

    (x, y, runs, outputs), prior = data(), dist.LogNormal(0.0, 1.0)
    theta, kernel = dict(zip("abc", runs[:, 3:].T)), jc.SquaredExponential(prior)
    emulator = jc.emulate(
        jc.Runs(runs[:, :3], theta, outputs), jc.GP(kernel, None, 1e-3, "zero", variance=prior), key=0
    )
    options = {
        "discrepancy": jc.Discrepancy(kernel, variance=prior),
        "noise": jc.Noise(variance=prior),
        "coupling": "full",
    }
    target = jax.device_put(
        jc.Problem(emulator, jc.Field(x, y), dict.fromkeys(theta, dist.Uniform(0, 1)), **options).unconstrained()
    )
    both = jax.jit(jax.value_and_grad(target.log_density))
    with single_blas_thread():  # as in `calibrate`
        seconds, value = best(lambda: float(both(np.zeros(15))[0]), 200)
    return seconds, value - np.log(target.priors.scale).sum()


def run():
    python = os.environ.get("KOHGPJAX_PYTHON", PEER / "bin/python")
    if not os.path.exists(python):
        subprocess.run([sys.executable, "-m", "venv", PEER], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "kohgpjax==0.4.2"], check=True)
    mine, (theirs, their_value) = isolated(ours), isolated(baseline, python=python)["result"]
    seconds, value = mine["result"]
    row = {
        "workload": "One gradient under full coupling, `building_energy`",
        "jaxcal": f"{1e3 * seconds:.2f} ms",
        "peak": mine["peak"],
    }
    row |= {"baseline": f"KOH-GPJax 0.4.2: {1e3 * theirs:.2f} ms", "ratio": f"{theirs / seconds:.1f}"}
    return [row | {"accuracy": f"log-densities differ by {abs(value / their_value - 1):.0e}, relatively"}]
