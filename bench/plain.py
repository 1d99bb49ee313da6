"""The Kennedy-O'Hagan model in Higdon's form, written plainly in NumPyro, and the same as a jaxcal problem."""

import numpy as np

PRECISIONS = {"simulator": (10, 10), "discrepancy": (10, 0.3), "noise": (10, 0.03)}


def numpyro_draws(x, y, runs, outputs, warmup, draws):
    """Default NUTS, with a chain on each of two cores. Inputs are on the unit cube, and outputs standardised."""
    import numpyro

    numpyro.set_host_device_count(2)
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist

    (n, q), size = x.shape, len(x) + len(runs)

    def correlation(points, rho):
        return jnp.exp(jnp.sum(4 * jnp.log(rho) * (points[:, None, :] - points[None, :, :]) ** 2, axis=2))

    def model():
        theta = numpyro.sample("theta", dist.Uniform(0, 1).expand([runs.shape[1] - q]))
        rho = numpyro.sample("rho", dist.Beta(1, 0.3).expand([runs.shape[1]]))
        rho_bias = numpyro.sample("rho_bias", dist.Beta(1, 0.3).expand([q]))
        simulator, bias, noise = (numpyro.sample(name, dist.Gamma(*prior)) for name, prior in PRECISIONS.items())
        points = jnp.vstack([jnp.hstack([x, jnp.tile(theta, (n, 1))]), runs])
        cov = correlation(points, rho) / simulator + 1e-6 * jnp.eye(size)
        cov = cov.at[:n, :n].add(correlation(x, rho_bias) / bias + jnp.eye(n) / noise)
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(size), cov), obs=np.concatenate([y, outputs]))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=warmup, num_samples=draws, num_chains=2, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    return np.moveaxis(np.asarray(mcmc.get_samples(group_by_chain=True)["theta"]), 2, 0)


def jaxcal_problem(x, y, runs, outputs):
    import numpyro.distributions as dist

    import jaxcal as jc

    theta, kernel = (
        {f"t{i}": v for i, v in enumerate(runs[:, x.shape[1] :].T)},
        jc.SquaredExponential(jc.CorrelationBeta(1, 0.3, 1.0)),
    )
    simulator, bias, noise = (dist.InverseGamma(*prior) for prior in PRECISIONS.values())
    emulator = jc.emulate(
        jc.Runs(runs[:, : x.shape[1]], theta, outputs), jc.GP(kernel, None, 1e-3, "zero", variance=simulator), key=0
    )
    options = {
        "discrepancy": jc.Discrepancy(kernel, variance=bias),
        "noise": jc.Noise(variance=noise),
        "coupling": "full",
    }
    return jc.Problem(emulator, jc.Field(x, y), dict.fromkeys(theta, dist.Uniform(0, 1)), **options)


def jaxcal_draws(x, y, runs, outputs, chains, warmup, draws):
    import jaxcal as jc

    problem = jaxcal_problem(x, y, runs, outputs)
    posterior = jc.calibrate(problem, jc.NUTS(chains, warmup, draws), key=0)
    return [posterior.draws[name] for name in problem.priors]


def compared(ours, theirs):
    """The common columns, for two processes that each returned draws of theta."""
    from bench.tools import least_ess

    rates = [least_ess(run["result"]) / run["seconds"] for run in (ours, theirs)]
    means = [", ".join(f"{np.mean(values):.2f}" for values in run["result"]) for run in (ours, theirs)]
    texts = [f"{rate:.3g} ESS/s in {run['seconds']:.0f} s" for rate, run in zip(rates, (ours, theirs))]
    columns = {"jaxcal": texts[0], "baseline": f"plain NumPyro: {texts[1]}", "ratio": f"{rates[0] / rates[1]:.1f}"}
    return columns | {"accuracy": f"means {means[0]}; baseline {means[1]}", "peak": ours["peak"]}
