import numpy as np

from bench.tools import best, isolated


def measure(size):
    import jax
    import scipy.linalg
    from scipy.spatial.distance import cdist

    import jaxcal as jc
    from jaxcal.gp.design import Layout
    from jaxcal.runtime.jit.compile import host_jit
    from jaxcal.runtime.parallel.threads import single_blas_thread

    x = np.random.default_rng(0).random((size, 11))
    y = np.sin(x.sum(axis=1))
    marginal = jax.device_put(
        jc.GP(jc.SquaredExponential(), mean="zero").marginal(Layout.of(jc.Runs(x, y=y)).design(y))
    )
    params = jax.device_put({name: np.asarray(0.1 if "nugget" in name else 1.0) for name in marginal.free})
    both = host_jit(jax.value_and_grad(lambda params, marginal: marginal(params)), lambda *_: True)
    with single_blas_thread():  # as in a fit; LAPACK, below, has every core
        ours, (value, _) = best(lambda: jax.block_until_ready(both(params, marginal)), 20)
    matrix = np.asfortranarray(np.exp(-cdist(x, x, "sqeuclidean") / 2) + 0.01 * np.eye(size))
    lapack = best(lambda: scipy.linalg.lapack.dpotri(scipy.linalg.lapack.dpotrf(matrix, lower=1)[0], lower=1), 20)[0]
    exact = -0.5 * (y @ np.linalg.solve(matrix, y) + np.linalg.slogdet(2 * np.pi * matrix)[1])
    return ours, lapack, abs(float(value) / exact - 1)


def coupled(times):
    """One gradient of the `scattered` case."""
    import jax

    from bench import plain, scattered
    from jaxcal.runtime.parallel.threads import single_blas_thread
    from jaxcal.target.target import density_and_gradient

    target = jax.device_put(plain.jaxcal_problem(*scattered.data(times)).unconstrained())
    with single_blas_thread():
        return best(lambda: float(density_and_gradient(np.zeros(target.dimension), target)[0]), 5)[0]


def coupled_row():
    small, large = isolated(coupled, 1), isolated(coupled, 10)
    return {
        "workload": "One gradient under full coupling, 40 points and 300 scattered runs",
        "jaxcal": f"{1e3 * small['result']:.1f} ms",
        "peak": small["peak"],
        "tenfold": f"{large['result'] / small['result']:.0f} x, {large['peak']}",
    }


def run():
    large, small = isolated(measure, 1000), isolated(measure, 100)
    ours, lapack, error = large["result"]
    row = {"workload": "GP log-density and gradient, 1,000 points, 11 inputs", "jaxcal": f"{1e3 * ours:.0f} ms"}
    row |= {
        "baseline": f"LAPACK potrf + potri: {1e3 * lapack:.0f} ms",
        "ratio": f"costs {ours / lapack:.2f}",
        "target": "at most 2",
    }
    return [
        row
        | {
            "accuracy": f"relative error {error:.0e}",
            "peak": large["peak"],
            "tenfold": f"100 to 1,000 points: {ours / small['result'][0]:.0f} x",
        },
        coupled_row(),
    ]
