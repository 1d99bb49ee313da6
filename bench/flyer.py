import numpy as np

from bench.tools import isolated, timed


def error(predicted, runs):
    return np.mean(np.sqrt(np.mean((predicted - runs.y) ** 2, axis=0)) / runs.y.std(axis=0))


def ours():
    import jaxcal as jc
    from examples import datasets

    runs, field = datasets.flyer()
    fitting, emulator = timed(lambda: jc.emulate(runs[:900], key=0))
    problem = jc.Problem(emulator, field, datasets.uniform_over(runs), noise=jc.Noise(variance=0.01 * field.y[0]))
    sampling, posterior = timed(lambda: jc.calibrate(problem, key=0))
    table = posterior.summary(diagnose=False)
    speeds = ", ".join(f"{table['mean'][f'vel{i}']:.4f}" for i in (1, 2, 3))
    return (
        fitting,
        sampling,
        table["ess_bulk"].min(),
        speeds,
        error(emulator.predict(theta=runs[900:].theta).mean, runs[900:]),
    )


def baseline():
    import surmise

    from examples import datasets

    runs = datasets.flyer()[0]
    surmise.set_RNG(np.random.default_rng(0))
    theta, outputs = runs.matrix(), np.arange(12.0)[:, None]
    unit = (theta - theta.min(axis=0)) / np.ptp(theta, axis=0)
    seconds, fit = timed(
        lambda: surmise.emulator(x=outputs, theta=unit[:900], f=np.array(runs.y[:900].T), method="PCGPwM")
    )
    return seconds, error(fit.predict(x=outputs, theta=unit[900:]).mean().T, runs[900:])


def run():
    mine, (theirs, their_error) = isolated(ours), isolated(baseline)["result"]
    fitting, sampling, ess, speeds, own_error = mine["result"]
    row = {
        "workload": "`al5083_flyer`, fit and calibration",
        "jaxcal": f"{fitting:.0f} s + {sampling:.0f} s, least ESS {ess:.0f}",
    }
    row |= {
        "baseline": f"surmise's PCGPwM fit alone: {theirs:.0f} s",
        "ratio": f"costs {(fitting + sampling) / theirs:.1f}",
    }
    return [
        row
        | {
            "target": "at most 4",
            "accuracy": f"RMSE/sd {own_error:.3f}, baseline {their_error:.3f}; speeds {speeds}",
            "peak": mine["peak"],
        }
    ]
