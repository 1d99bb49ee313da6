"""Adaptive Metropolis, and Metropolis-within-Gibbs. Neither needs gradients, or a likelihood without jumps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.mcmc.chains import MarkovMethod, State, Trace, Transition, for_each_chain, step_keys
from jaxcal.inference.mcmc.tuning import fresh_steps, pooled_steps, tuned_steps, within_chain_cov
from jaxcal.inference.mcmc.walk import DEGREES, decide, propose
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.parallel import devices
from jaxcal.runtime.parallel.threads import stop_if_cancelled
from jaxcal.storage.schema import stored
from jaxcal.target.batches import log_likelihoods
from jaxcal.target.target import Target


def _as_state(moments: Any) -> State:
    return {f"moments{i}": leaf for i, leaf in enumerate(jax.tree.leaves(moments))}


class Walk(Transition):
    """`thin` times: a joint step on the `block` of the position, then a step on each of the `singles`.

    The singles do not move theta, so they reuse the simulator's moments.
    """

    block: tuple[int, ...] = eqx.field(static=True)
    singles: tuple[int, ...] = eqx.field(static=True)
    conjugate: str | None = eqx.field(static=True)
    thin: int = eqx.field(static=True)

    def begin(self, positions: Float[np.ndarray, "chain dim"]) -> State:
        chains, size = len(positions), len(self.block)
        state = {"position": positions, "lp": np.zeros(chains), "centre": np.zeros((chains, size))}
        state |= {name: np.tile(np.eye(size), (chains, 1, 1)) for name in ("root", "inverse")}
        return (
            state | {"leaping": np.zeros(chains)} | fresh_steps(np.full((chains, 1 + len(self.singles)), np.log(0.3)))
        )

    def evaluate(self, target: Target, state: State) -> State:
        params = target.priors.params(state["position"])
        moments = target.likelihood.simulate_on_host(params)
        values = log_likelihoods(target.likelihood, params, moments)
        return state | {"lp": values + target.priors.log_prior(state["position"])} | _as_state(moments)

    def retune(self, state: State, window: Trace, last: bool) -> State:
        state = state | pooled_steps(state)
        draws = window["position"][:, window["position"].shape[1] // 3 :][:, :, list(self.block)]
        moves = np.sum(np.any(np.diff(draws, axis=1) != 0, axis=2))
        if last or moves < 5 * len(self.block) or not self.block:
            return state
        root = np.linalg.cholesky(within_chain_cov(draws, moves * max(1, moves / (50 * len(self.block)))))
        steps = state["log_step"].copy()
        steps[:, 0] = np.log(2.38 / np.sqrt(len(self.block)))
        fitted: State = {
            "root": root,
            "inverse": np.linalg.inv(root),
            "centre": np.median(draws, axis=(0, 1)),
            "leaping": 1.0,
        }
        return (
            state
            | {name: np.broadcast_to(value, state[name].shape) for name, value in fitted.items()}
            | fresh_steps(steps)
        )

    def _propose(self, noise: Any, state: State, turn: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        block, leap = np.array(self.block, dtype=int), (state["leaping"] > 0) & (turn % 2 == 1)
        whole = len(block) == len(state["position"])
        shape = state["centre"], state["root"], state["inverse"]
        part = state["position"] if whole else state["position"][block]
        part, correction = propose(noise, part, *shape, jnp.exp(state["log_step"][0]), leap)
        return (part if whole else state["position"].at[block].set(part)), correction, leap

    def _finish(self, target: Target, key: jax.Array, state: State, move: Any, moments: Any) -> tuple[State, Any]:
        """Decide on the block's proposal, and sweep the rest. Returns the acceptance rates that tuning should see."""
        (proposal, correction, leap), rates = move, [jnp.zeros(1)]
        keys = jax.random.split(key, 3) if self.singles or self.conjugate else [key]
        if self.block:
            new = {"position": proposal, "lp": target.log_density(proposal, moments)} | _as_state(moments)
            kept, rate = decide(keys[0], new["lp"] - state["lp"] + correction, {name: state[name] for name in new}, new)
            state, rates = state | kept, [jnp.where(leap, 0, rate)[None]]
        if not (self.singles or self.conjugate):
            return state, rates[0]
        if moments is None:
            moments = target.likelihood.simulate(target.constrain(state["position"]))
        else:
            moments = jax.tree.unflatten(jax.tree.structure(moments), [state[name] for name in _as_state(moments)])

        def single(current: State, turn: Any) -> tuple[State, jax.Array]:
            index, size, key = turn
            jump, accept = jax.random.split(key)
            moved = current["position"].at[index].add(size * jax.random.normal(jump))
            new = {"position": moved, "lp": target.log_density(moved, moments)}
            return decide(accept, new["lp"] - current["lp"], current, new)

        current = {name: state[name] for name in ("position", "lp")}
        if self.singles:
            turns = np.array(self.singles), jnp.exp(state["log_step"][1:]), jax.random.split(keys[1], len(self.singles))
            current, more = jax.lax.scan(single, current, turns)
            rates.append(more)
        if self.conjugate:
            drawn = target.likelihood.draw_conjugate(target.constrain(current["position"]), moments, keys[2])
            position = target.priors.with_unconstrained(current["position"], self.conjugate, drawn)
            current = {"position": position, "lp": target.log_density(position, moments)}
        return state | current, jnp.concatenate(rates)

    def _noise(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        keys = jax.random.split(key, self.thin + 1)
        return jax.random.normal(keys[0], (self.thin, len(self.block) + DEGREES)), keys[1:]

    def _tune(self, state: State, rates: Float[jax.Array, "thin 1+singles"], adapting: Any) -> tuple[State, State]:
        walks = jnp.where(state["leaping"] > 0, (self.thin + 1) // 2, self.thin)
        mean = rates.sum(axis=0) / jnp.where(np.arange(rates.shape[1]) == 0, walks, self.thin)
        aims = np.array([0.234 + 0.2 / len(self.block) if self.block else 0.0] + [0.44] * len(self.singles))
        record = {"position": state["position"], "lp": state["lp"], "acceptance_rate": mean[0 if self.block else -1]}
        return state | tuned_steps(state, mean, aims, adapting), record

    def step(self, target: Target, keys: jax.Array, state: State, adapting: Any) -> tuple[State, State]:
        def one(key: jax.Array, state: State) -> tuple[State, State]:
            def turn(moving: State, inputs: Any) -> tuple[State, Any]:
                number, noise, key = inputs
                after, rates = self._finish(
                    target, key, state | moving, self._propose(noise, state | moving, number), None
                )
                return {name: after[name] for name in moving}, rates

            start = {name: state[name] for name in ("position", "lp")}
            moved, rates = jax.lax.scan(turn, start, (jnp.arange(self.thin), *self._noise(key)))
            return self._tune(state | moved, rates, adapting)

        return for_each_chain(one, keys, state)

    def advance(self, target: Target, words: Any, state: State, start: int, steps: int, adapting: bool) -> Any:
        if not target.execution.on_host:
            return super().advance(target, words, state, start, steps, adapting)
        host, records = devices.gather(target.likelihood), []
        for number in range(start, start + steps):
            rates = []
            for turn in range(self.thin):
                stop_if_cancelled()
                move, params, keys = _host_propose(self, target.priors, words, state, number, turn)
                moments = host.simulate_on_host(devices.gather(params))
                state, rate = _host_finish(self, target, keys, state, move, devices.shard(moments))
                rates.append(rate)
            state, record = _host_tune(self, state, rates, adapting)
            records.append(devices.gather(record))
        return state, jax.tree.map(lambda *leaves: np.stack(leaves), *records)


@host_jit
def _host_propose(walk: Walk, space: Any, words: Any, state: State, number: Any, turn: Any) -> Any:
    def one(key: jax.Array, state: State) -> Any:
        noise, keys = walk._noise(key)
        move = walk._propose(noise[turn], state, turn)
        return move, space.forward(move[0])[0], keys[turn]

    return jax.vmap(one)(step_keys(words, number), state)


@host_jit
def _host_finish(walk: Walk, target: Target, *per_chain: Any) -> Any:
    return jax.vmap(lambda *own: walk._finish(target, *own))(*per_chain)


@host_jit
def _host_tune(walk: Walk, state: State, rates: list[Any], adapting: Any) -> Any:
    return jax.vmap(lambda own, rate: walk._tune(own, rate, adapting))(state, jnp.stack(rates, axis=1))


class WalkMethod(MarkovMethod):
    thin: int | None = eqx.field(static=True)

    def __init__(
        self, chains: int = 8, warmup: int = 300, draws: int | None = None, *, thin: int | None = None
    ) -> None:
        self.configure(chains, warmup, draws)
        self.thin = None if thin is None else check_int("thin", thin)


@stored("Metropolis", "chains", "warmup", "draws", "thin")
class Metropolis(WalkMethod):
    """Adaptive Metropolis on all parameters at once, vmapped over the chains.

    Random-walk steps alternate with independent proposals; warm-up fits both to the pooled chains. Each kept draw is
    `thin` steps, by default one for each parameter and at least two. `draws` is as for `NUTS`.
    """

    def transition(self, target: Target) -> Transition:
        return Walk(tuple(range(target.dimension)), (), None, self.thin or max(2, target.dimension))


@stored("Gibbs", "chains", "warmup", "draws", "thin")
class Gibbs(WalkMethod):
    """Metropolis-within-Gibbs: a `Metropolis` step on theta, then each hyperparameter in turn without a new simulation.

    Positive hyperparameters take log-normal steps. An inverse-gamma noise variance is drawn from its conditional.
    Trend coefficients are integrated out meanwhile, and `Posterior.trend` draws them from theirs.
    """

    def transition(self, target: Target) -> Transition:
        problem, conjugate = target.likelihood, target.likelihood.conjugate
        theta = problem.theta_names
        rest = [name for name in problem.free if name not in theta and name != conjugate]
        block, singles = (tuple(sorted(map(int, target.priors.indices(names)))) for names in (theta, rest))
        return Walk(block, singles, conjugate, self.thin or max(2, len(block)))
