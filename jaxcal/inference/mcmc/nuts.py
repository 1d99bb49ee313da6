"""The No-U-Turn sampler."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.mcmc.chains import MarkovMethod, State, Trace, Transition, for_each_chain
from jaxcal.inference.mcmc.tuning import fisher_metric, fresh_steps, pooled_steps, tuned_steps
from jaxcal.linalg.lapack import solve_lower
from jaxcal.runtime.checks import check_fraction, check_int
from jaxcal.storage.schema import stored
from jaxcal.target.target import Target, density_and_gradient

_MOST_DENSE = 200


class Hamiltonian(Transition):
    """Steps in coordinates that `root` has whitened, where the mass matrix is the identity."""

    uses_gradient: ClassVar[bool] = True
    longest_chunk: ClassVar[int] = 64

    def begin(self, positions: Float[np.ndarray, "chain dim"]) -> State:
        chains, dimension = positions.shape
        root = np.eye(dimension) if dimension <= _MOST_DENSE else np.ones(dimension)
        state = {"position": positions, "lp": np.zeros(chains), "gradient": np.zeros_like(positions)}
        return state | {"root": np.stack([root] * chains)} | fresh_steps(np.full(chains, np.log(0.1)))

    def evaluate(self, target: Target, state: State) -> State:
        values, gradients = zip(*(density_and_gradient(position, target) for position in state["position"]))
        return state | {"lp": np.array(values), "gradient": np.array(gradients)}

    def retune(self, state: State, window: Trace, last: bool) -> State:
        recent = slice(window["position"].shape[1] // 4, None)  # early draws may still be on their way in
        dense = state["root"].ndim == 3
        metric = None if last else fisher_metric(window["position"][:, recent], window["gradient"][:, recent], dense)
        if metric is None:
            return state | pooled_steps(state)
        root = np.linalg.cholesky((metric + metric.T) / 2) if dense else np.sqrt(metric)
        steps = pooled_steps(state)["log_step"]
        # The step was limited by the direction that the new shape shrinks most.
        shrink = (
            np.linalg.norm(np.linalg.solve(root, state["root"][0]), 2) if dense else np.max(state["root"][0] / root)
        )
        steps = np.minimum(steps + np.log(shrink), 0)
        return state | {"root": np.broadcast_to(root, state["root"].shape)} | fresh_steps(steps)


def whitened(target: Target, state: State) -> tuple[Any, Any, Any]:
    """A BlackJAX state at the origin of whitened coordinates, their density, and the way back to one of our states."""
    from blackjax.mcmc.hmc import HMCState

    root, origin = state["root"], state["position"]

    def place(offset: jax.Array) -> jax.Array:
        return origin + (root @ offset if root.ndim == 2 else root * offset)

    def back(new: Any) -> State:
        slope = new.logdensity_grad
        slope = solve_lower(root, slope, transpose=True) if root.ndim == 2 else slope / root
        return {"position": place(new.position), "lp": new.logdensity, "gradient": slope}

    slope = state["gradient"] @ root if root.ndim == 2 else state["gradient"] * root
    return HMCState(jnp.zeros_like(origin), state["lp"], slope), lambda offset: target.log_density(place(offset)), back


class NutsTransition(Hamiltonian):
    target_accept: Any
    max_depth: int = eqx.field(static=True)

    def lanes(self, chains: int) -> int:
        return chains  # vmapped, each step would wait for its longest trajectory

    def step(self, target: Target, keys: jax.Array, state: State, adapting: Any) -> tuple[State, State]:
        from blackjax.mcmc import nuts

        def one(key: jax.Array, state: State) -> tuple[State, State]:
            start, density, back = whitened(target, state)
            size = jnp.exp(state["log_step"])
            new, info = nuts.build_kernel()(key, start, density, size, jnp.ones_like(start.position), self.max_depth)
            moved = back(new)
            record = {"diverging": info.is_divergent, "acceptance_rate": info.acceptance_rate, "step_size": size}
            record |= {"energy": info.energy, "n_steps": info.num_integration_steps}
            return state | moved | tuned_steps(
                state, info.acceptance_rate, self.target_accept, adapting
            ), moved | record

        return for_each_chain(one, keys, state)


@stored("NUTS", "chains", "warmup", "draws", "target_accept", "max_depth")
class NUTS(MarkovMethod):
    """BlackJAX's No-U-Turn sampler, one chain a thread. A higher `target_accept` takes smaller, safer steps.

    With `draws` left out, each chain takes 1,000, doubled up to three times until R-hat and ESS are acceptable.
    """

    needs_gradients: ClassVar[bool] = True
    target_accept: float = eqx.field(static=True)
    max_depth: int = eqx.field(static=True)

    def __init__(
        self,
        chains: int = 4,
        warmup: int = 500,
        draws: int | None = None,
        *,
        target_accept: float = 0.9,
        max_depth: int = 10,
    ) -> None:
        self.configure(chains, warmup, draws)
        self.target_accept, self.max_depth = (
            check_fraction("target_accept", target_accept),
            check_int("max_depth", max_depth),
        )

    def transition(self, target: Target) -> Transition:
        return NutsTransition(np.asarray(self.target_accept), self.max_depth)
