"""An SIR model, solved by Diffrax, for counts of boys in bed in a boarding school (BMJ 1978)."""

import diffrax
import jax.numpy as jnp
import numpyro.distributions as dist

BOYS = 763


def infected(x, theta):
    def rates(time, state, _):
        infections = theta["beta"] * state[0] * state[1] / BOYS
        return jnp.stack([-infections, infections - theta["gamma"] * state[1]])

    days = jnp.arange(57) / 4
    # Fixed steps with a short record of checkpoints compile and differentiate fastest.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        14.0,
        0.25,
        jnp.array([BOYS - 1.0, 1.0]),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=56),
        max_steps=56,
        throw=False,
    )
    return jnp.interp(x["day"], days, solution.ys[:, 1])


def counts(prediction, params):
    return dist.NegativeBinomial2(prediction, 1 / params["phi_inv"])
