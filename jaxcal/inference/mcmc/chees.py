"""ChEES-HMC (Hoffman, Radul and Sountsov 2021): all chains take as many steps, so `vmap` wastes nothing."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.mcmc.chains import MarkovMethod, State, Trace, Transition
from jaxcal.inference.mcmc.nuts import Hamiltonian, whitened
from jaxcal.linalg.lapack import solve_lower
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target

_MOST_STEPS = 256
_LENGTH = 2.5  # the longest trajectory, in sds: a Gaussian needs a mean of about pi / 2
_CAREFUL_SHARE = 0.15  # of trajectories take short steps, which free a chain that is stuck in a narrow tail
_ROOM = 24  # for BlackJAX's adaptation state, flattened


def _jitter(number: Any) -> jax.Array:
    from blackjax.mcmc.dynamic_hmc import halton_sequence

    return halton_sequence(jnp.asarray(number, jnp.int32), 20)


class CheesTransition(Hamiltonian):
    """What the chains share is stored with each of them. `tuning_count` is 1 at the start of a window."""

    def lanes(self, chains: int) -> int:
        return 1

    def begin(self, positions: Float[np.ndarray, "chain dim"]) -> State:
        chains = len(positions)
        shared = {"length": np.full(chains, 0.5), "number": np.zeros(chains), "adaptation": np.zeros((chains, _ROOM))}
        return super().begin(positions) | shared

    def retune(self, state: State, window: Trace, last: bool) -> State:
        state = super().retune(state, window, last)
        if not last:
            return state | {"length": np.full_like(state["length"], _LENGTH)}
        # A short window cannot lengthen it enough for a direction that whitening has left wide.
        positions, root = window["position"], state["root"][0]
        draws = (positions - positions.mean(axis=(0, 1))).reshape(-1, len(root))
        draws = np.linalg.solve(root, draws.T).T if root.ndim == 2 else draws / root
        widest = np.linalg.norm(draws, 2) / (np.sqrt(len(draws)) + np.sqrt(len(root)))
        return state | {"length": np.maximum(state["length"], _LENGTH * min(widest, 3))}

    def step(self, target: Target, keys: jax.Array, state: State, adapting: Any) -> tuple[State, State]:
        import optax
        from blackjax.adaptation import chees_adaptation
        from blackjax.mcmc import hmc
        from jax.flatten_util import ravel_pytree

        size, length, number = jnp.exp(state["log_step"][0]), state["length"][0], state["number"][0]
        steps = jnp.clip(jnp.ceil(_jitter(number) * length / size), 1, _MOST_STEPS).astype(jnp.int32)

        def one(key: jax.Array, own: State) -> Any:
            start, density, back = whitened(target, own)
            key, coin = jax.random.split(key)
            own_size = size * jnp.where(jax.random.uniform(coin) < _CAREFUL_SHARE, 0.4, 1)
            new, info = hmc.build_kernel()(key, start, density, own_size, jnp.ones_like(start.position), steps)
            origin = (
                solve_lower(own["root"], own["position"]) if own["root"].ndim == 2 else own["position"] / own["root"]
            )
            return back(new), info, origin

        moved, info, origins = jax.vmap(one)(keys, state)
        init, update = chees_adaptation.base(_jitter, lambda i: i + 1, optax.adam(0.05), 0.75, 0.5, _MOST_STEPS)
        fresh, unravel = ravel_pytree(init(number, size)._replace(trajectory_length=length))
        tuning = unravel(jnp.where(state["tuning_count"][0] == 1, fresh, state["adaptation"][0, : len(fresh)]))
        rates = jnp.maximum(jnp.nan_to_num(info.acceptance_rate), 0.05)  # one stuck chain must not stall the rest
        ends = origins + jnp.nan_to_num(info.proposal.position), jnp.nan_to_num(info.proposal.momentum)
        tuning = update(tuning, *ends, origins, rates, info.is_divergent, jnp.ones(origins.shape[1]))
        flat = ravel_pytree(tuning)[0]
        tuned = {"log_step": jnp.log(tuning.step_size), "log_step_mean": tuning.log_step_size_moving_average}
        tuned |= {"length": tuning.trajectory_length, "tuning_count": state["tuning_count"] + 1}
        tuned |= {"adaptation": jnp.pad(flat, (0, state["adaptation"].shape[1] - len(flat)))}
        tuned = {name: jnp.where(adapting, value, state[name]) for name, value in tuned.items()}
        record = {"diverging": info.is_divergent, "acceptance_rate": info.acceptance_rate, "energy": info.energy}
        record |= {"step_size": jnp.exp(state["log_step"]), "n_steps": jnp.full(len(keys), steps)}
        return state | moved | tuned | {"number": state["number"] + 1}, moved | record


@stored("ChEES", "chains", "warmup", "draws")
class ChEES(MarkovMethod):
    """Hamiltonian Monte Carlo on many vmapped chains, which tune its trajectory together. The accelerator default.

    With `draws` left out, each chain takes 250, doubled up to four times until R-hat and ESS are acceptable.
    """

    needs_gradients: ClassVar[bool] = True
    automatic_draws: ClassVar[tuple[int, ...]] = (250, 500, 1000, 2000, 4000)

    def __init__(self, chains: int = 16, warmup: int = 300, draws: int | None = None) -> None:
        self.configure(chains, warmup, draws, least_chains=4)

    def transition(self, target: Target) -> Transition:
        return CheesTransition()
