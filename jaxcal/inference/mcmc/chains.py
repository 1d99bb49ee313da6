"""Runs Markov chains in compiled chunks, with a warm-up that is pooled over the chains.

Chunks bound memory, and give progress, Ctrl-C and checkpoints. The key of each step depends only on its chain and its
number, so neither the length of the chunks nor a restart changes the draws.
"""

import functools
import time
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.method import Job, Method, Sampled
from jaxcal.inference.starts import best_starts
from jaxcal.results.diagnostics.convergence import has_converged
from jaxcal.runtime.arrays import take
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.jit.compile import host_jit
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.parallel import devices
from jaxcal.runtime.parallel.threads import cores, stop_if_cancelled, thread_map
from jaxcal.runtime.progress import Advance, progress_bar
from jaxcal.target.target import Target, density_and_gradient

State = dict[str, Any]  # arrays whose leading axis is the chain
Trace = dict[str, np.ndarray]  # (chain, step, ...)

_CHUNK_SECONDS = 0.25
# Under "cut" coupling a lane takes a new imputation each period, and forgets the last one before it keeps draws.
_SETTLING, _KEPT = 10, 10
_PERIOD = _SETTLING + _KEPT


class Transition(eqx.Module):
    """One kind of Markov step. It holds only what the compiled code depends on."""

    uses_gradient: ClassVar[bool] = False
    longest_chunk: ClassVar[int] = 128

    def lanes(self, chains: int) -> int:
        """How many groups the chains are split into on a CPU, each with a thread."""
        return cores() if chains % cores() == 0 else 1

    def begin(self, positions: Float[np.ndarray, "chain dim"]) -> State:
        raise NotImplementedError

    def evaluate(self, target: Target, state: State) -> State:
        """With the density at its positions."""
        raise NotImplementedError

    def step(self, target: Target, keys: jax.Array, state: State, adapting: Any) -> tuple[State, State]:
        """The next state, and what to record of it."""
        raise NotImplementedError

    def retune(self, state: State, window: Trace, last: bool) -> State:
        """After a window of warm-up. The last one tunes nothing but the size of the steps."""
        raise NotImplementedError

    def advance(self, target: Target, words: Any, state: State, start: int, steps: int, adapting: bool) -> Any:
        return run_chunk(self, target, words, state, start, steps, adapting)


def step_keys(words: Any, number: Any) -> jax.Array:
    return jax.vmap(lambda pair: jax.random.fold_in(as_key(pair), number))(words)


@functools.partial(host_jit, heavy=lambda transition, target, *_: target.heavy)
def run_chunk(
    transition: Transition, target: Target, words: Any, state: State, start: Any, steps: Any, adapting: Any
) -> tuple[State, State]:
    @jax.jit  # traced once, for both its shapes and the loop
    def step(number: Any, state: State) -> tuple[State, State]:
        return transition.step(target, step_keys(words, number), state, adapting)

    def body(i: Any, carry: Any) -> Any:
        state, record = step(jnp.asarray(start + i, jnp.int32), carry[0])
        return state, jax.tree.map(lambda buffer, value: buffer.at[i].set(value), carry[1], record)

    shapes = step.eval_shape(jnp.zeros((), jnp.int32), state)[1]
    buffers = jax.tree.map(lambda like: jnp.zeros((transition.longest_chunk, *like.shape), like.dtype), shapes)
    return jax.lax.fori_loop(0, steps, body, (state, buffers))


def for_each_chain(function: Any, keys: jax.Array, state: State) -> Any:
    """`vmap`, except for one chain, whose loops then stay true loops."""
    if len(keys) > 1:
        return jax.vmap(function)(keys, state)
    return jax.tree.map(lambda leaf: leaf[None], function(keys[0], take(state, 0)))


def window_ends(warmup: int) -> list[int]:
    """Windows that grow by half; the last sixth of the warm-up is one window."""
    ends, length, stop = [0], 10.0, warmup - warmup // 6
    while ends[-1] + 2.5 * length <= stop:
        ends.append(ends[-1] + int(length))
        length *= 1.5
    return sorted({*ends, stop, warmup} - {0})


class Chains:
    """The chains of one run, in lanes that advance independently between windows."""

    def __init__(self, transition: Transition, target: Target, chains: int, job: Job) -> None:
        self.transition, self.job = transition, job
        execution = target.execution
        lanes = transition.lanes(chains) if devices.threaded() and not execution.on_host else 1
        lanes = 1 if execution.factors_matrices and lanes < chains else lanes
        self.lanes = [slice(i * chains // lanes, (i + 1) * chains // lanes) for i in range(lanes)]
        self.targets = [devices.replicate(target)] * lanes
        self.words = new_key_data(job.rng, chains)
        self.done = np.zeros(lanes, dtype=int)
        self.pace = [1] * lanes
        self.trace: Trace = {}
        self.origin = 0  # the step at which `trace` begins
        self.state = transition.begin(np.zeros((chains, target.dimension)))

    def start(self) -> None:
        """Choose starting points, while another thread compiles the sampler."""
        target, transition = self.targets[0], self.transition
        local = target if jax.device_count() == 1 else devices.gather(target)

        def choose() -> State:
            objective = (lambda z: density_and_gradient(z, local)) if transition.uses_gradient else None
            starts = best_starts(local, self.job.rng, len(self.words), objective)
            return transition.evaluate(local, transition.begin(starts))

        jobs = [choose]
        if devices.threaded() and not target.execution.on_host:
            jobs.append(lambda: self._chunk(0, 0, False))
        self.state = jax.tree.map(np.array, thread_map(lambda job: job(), jobs)[0])

    def _chunk(self, lane: int, steps: int, adapting: bool) -> Any:
        words, state = devices.shard(take((self.words, self.state), self.lanes[lane]))
        return devices.gather(
            self.transition.advance(self.targets[lane], words, state, int(self.done[lane]), steps, adapting)
        )

    def imputations(self, period: Any) -> np.ndarray:
        """For each chain."""
        firsts = np.concatenate([np.full(rows.stop - rows.start, i) for i, rows in enumerate(self.lanes)])
        return np.add.outer(firsts, period * len(self.lanes))

    def _impute(self, lane: int) -> int:
        """Put the lane on its period's target, and return the steps left in that period."""
        assert self.job.imputed
        rows, (period, taken) = self.lanes[lane], divmod(int(self.done[lane]) - self.origin, _PERIOD)
        target = self.job.imputed(int(self.imputations(period)[rows.start]))
        self.targets[lane] = devices.replicate(target)
        if not taken:
            for name, values in self.transition.evaluate(target, take(self.state, rows)).items():
                self.state[name][rows] = values
        return _PERIOD - taken

    def keep(self, warmup: int, draws: int, advance: Advance) -> Trace:
        """The first `draws` draws after the warm-up."""
        if not self.job.imputed:
            return self.run_to(warmup + draws, False, advance)
        period, place = np.divmod(np.arange(draws), _KEPT)
        steps = period * _PERIOD + _SETTLING + place
        trace = self.run_to(warmup + int(steps[-1]) + 1, False, lambda amount: advance(amount * _KEPT / _PERIOD))
        return take(trace, (slice(None), steps)) | {"imputation": self.imputations(period)}

    def _run_lane(self, stop: int, adapting: bool, deadline: float, advance: Advance, lane: int) -> None:
        rows = self.lanes[lane]
        before = self.done[lane]
        # The lanes furthest behind always take a chunk, so a run moves on however short its interval.
        while self.done[lane] < stop and (time.monotonic() < deadline or self.done[lane] == before == self.done.min()):
            stop_if_cancelled()
            began, steps = time.monotonic(), int(min(self.pace[lane], stop - self.done[lane]))
            if self.job.imputed and not adapting:
                steps = min(steps, self._impute(lane))
            state, records = self._chunk(lane, steps, adapting)
            for name, values in state.items():
                self.state[name][rows] = values
            first = self.done[lane] - self.origin
            for name, values in records.items():
                if adapting or name != "gradient":
                    if name not in self.trace:
                        shape = (len(self.words), stop - self.origin, *values.shape[2:])
                        self.trace.setdefault(name, np.zeros(shape, values.dtype))
                    self.trace[name][rows, first : first + steps] = np.swapaxes(values[:steps], 0, 1)
            self.done[lane] += steps
            advance(steps / len(self.lanes))
            # Hosts must agree on each chunk, so they cannot go by their clocks.
            rate = steps * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6) if jax.process_count() == 1 else 32
            self.pace[lane] = int(np.clip(min(rate, 4 * self.pace[lane]), 1, self.transition.longest_chunk))

    def run_to(self, stop: int, adapting: bool, advance: Advance) -> Trace:
        """Advance every chain to step `stop`, and return what was recorded from `origin` to there."""
        checkpoint, length = self.job.checkpoint, stop - self.origin
        for name, values in self.trace.items():
            self.trace[name] = np.pad(
                values, [(0, 0), (0, max(0, length - values.shape[1])), *[(0, 0)] * (values.ndim - 2)]
            )
        while self.done.min() < stop:
            deadline = checkpoint.due if checkpoint and jax.process_count() == 1 else np.inf
            job = functools.partial(self._run_lane, stop, adapting, deadline, advance)
            thread_map(job, list(np.argsort(self.done, kind="stable")))
            if checkpoint and (checkpoint.is_due or (self.done.min() >= stop and not adapting)):
                checkpoint.save(self.snapshot())
        return {name: values[:, :length] for name, values in self.trace.items()}

    def warm_up(self, warmup: int, advance: Advance) -> None:
        for end in window_ends(warmup):
            if end > self.origin:
                window, self.trace, self.origin = self.run_to(end, True, advance), {}, end
                self.state = jax.tree.map(np.array, self.transition.retune(self.state, window, end == warmup))

    def snapshot(self) -> dict[str, np.ndarray]:
        done = np.concatenate([np.full(rows.stop - rows.start, steps) for rows, steps in zip(self.lanes, self.done)])
        arrays = {"done": done, "origin": np.asarray(self.origin)}
        return arrays | {f"{part}_{k}": v for part in ("state", "trace") for k, v in getattr(self, part).items()}

    def resume(self, arrays: dict[str, np.ndarray]) -> None:
        for part in ("state", "trace"):
            setattr(
                self,
                part,
                {k.removeprefix(f"{part}_"): np.array(v) for k, v in arrays.items() if k.startswith(f"{part}_")},
            )
        if any(np.ptp(arrays["done"][rows]) for rows in self.lanes):  # it was written with more cores
            edges = [0, *(1 + np.flatnonzero(np.diff(arrays["done"]))), len(self.words)]
            self.lanes = [slice(a, b) for a, b in zip(edges, edges[1:])]
            self.targets, self.pace = self.targets[:1] * len(self.lanes), [1] * len(self.lanes)
        self.done, self.origin = np.array([arrays["done"][rows.start] for rows in self.lanes]), int(arrays["origin"])


class MarkovMethod(Method):
    chains: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    draws: int | None = eqx.field(static=True)
    automatic_draws: ClassVar[tuple[int, ...]] = (1000, 2000, 4000, 8000)

    def configure(self, chains: int, warmup: int, draws: int | None, least_chains: int = 1) -> None:
        self.chains = check_int("chains", chains, least_chains)
        self.warmup, self.draws = check_int("warmup", warmup, 0), None if draws is None else check_int("draws", draws)

    def transition(self, target: Target) -> Transition:
        raise NotImplementedError

    def has_enough(self, positions: Float[np.ndarray, "chain draw dim"]) -> bool:
        return has_converged(positions)

    def sample(self, target: Target, job: Job) -> Sampled:
        chains = Chains(self.transition(target), target, self.chains, job)
        saved = job.checkpoint.load() if job.checkpoint else None
        if saved:
            chains.resume(saved)
        else:
            chains.start()
        for draws in (self.draws,) if self.draws else self.automatic_draws:
            label = f"{type(self).__name__}, warm-up and {draws:,} draws"
            with progress_bar(label, self.warmup + draws, job.progress, chains.done.mean()) as advance:
                chains.warm_up(self.warmup, advance)
                trace = chains.keep(self.warmup, draws, advance)
            if self.draws or self.has_enough(trace["position"]):
                break
        return Sampled(trace.pop("position"), trace)
