"""One problem on many data sets, each with its own warm-up, in a single compiled and vmapped program."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.method import require_problem
from jaxcal.inference.nuts import NUTS
from jaxcal.model.problem import Problem
from jaxcal.parameters.unconstrained import Unconstrained
from jaxcal.results.posterior import Posterior, Record
from jaxcal.runtime.arrays import floats, take
from jaxcal.runtime.chunks import UNBATCHED_BYTES, map_chunks
from jaxcal.runtime.errors import InputError, instance, listing, warn
from jaxcal.runtime.keys import Key, as_key, generator, key_words, new_words
from jaxcal.runtime.precision import precision, require
from jaxcal.runtime.threads import on_cpu

_CANDIDATES = 16
_R_HAT_ALARM = 1.05  # among thousands of sound runs, some pass 1.01 by chance


def with_data(problem: Problem, data: dict[str, Any]) -> Problem:
    """`data` has the field's "y", and under full coupling may have the runs' "means" and "scatter"."""
    problem = eqx.tree_at(lambda p: p.field.y, problem, data["y"])
    if "means" not in data:
        return problem
    return eqx.tree_at(
        lambda p: (p.marginal.design.means, p.marginal.design.scatter), problem, (data["means"], data["scatter"])
    )


def _chain(shared: tuple[Unconstrained, NUTS], item: Any) -> dict[str, jax.Array]:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    (target, method), (data, candidates, words) = shared, item
    density = jax.jit(Unconstrained(with_data(target.model, data), target.space).log_density)
    start, keys = candidates[jnp.argmax(jax.lax.map(density, candidates))], jax.random.split(as_key(words))
    options = {"target_acceptance_rate": method.target_accept, "max_num_doublings": method.max_depth}
    warmup = blackjax.window_adaptation(
        blackjax.nuts, density, adaptation_info_fn=get_filter_adapt_info_fn(), **options
    )
    (state, tuned), _ = warmup.run(keys[0], start, method.warmup)
    kernel = blackjax.nuts(density, **tuned).step

    def step(state: Any, key: jax.Array) -> Any:
        state, info = kernel(key, state)
        return state, {"position": state.position, "lp": state.logdensity, "diverging": info.is_divergent}

    return jax.lax.scan(step, state, jax.random.split(keys[1], method.draws or 1000))[1]


def check_batchable(problem: Problem, method: NUTS) -> None:
    require_problem(problem)
    instance("method", method, NUTS, "a jc.NUTS")
    if not (problem.smooth and problem.simulator.traceable) or problem.coupling == "cut" or method.warmup < 20:
        raise InputError(
            'Many data sets at once need gradients, a warm-up, and coupling other than "cut". Loop over jc.calibrate.'
        )


def sample_each(
    target: Unconstrained, method: NUTS, data: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Arrays of shape (data set, chain, draw, ...)."""
    problem, size = target.model, len(data["y"]) * method.chains
    candidates = target.space.draw(rng, size * _CANDIDATES).reshape(size, _CANDIDATES, -1)
    items = take(data, np.arange(size) // method.chains), candidates, new_words(rng, size)
    # Under vmap each step waits for the longest trajectory. On a CPU that pays only while a step is too small to fill
    # it.
    light = (problem.kind == "M1" and problem.item_bytes < 2**14) or not on_cpu()
    chain_bytes = max(problem.item_bytes, 16 * (method.draws or 1000) * (target.dimension + 1))
    result = map_chunks(
        _chain, (target, method), items, chain_bytes if light else max(chain_bytes, 4 * UNBATCHED_BYTES)
    )
    return {name: values.reshape(-1, method.chains, *values.shape[1:]) for name, values in result.items()}


def calibrate_many(
    problem: Problem, y: Float[Any, "sets n *d"], method: NUTS | None = None, *, key: Key
) -> list[Posterior]:
    """A posterior for each data set in `y`, which takes the place of the field's.

    All share the problem's inputs and priors, so default priors are those scaled to its own field.
    """
    from numpyro.diagnostics import split_gelman_rubin

    method, y = method or NUTS(), np.asarray(floats("y", y))
    check_batchable(problem, method)
    if y.shape[1:] != problem.field.y.shape or not len(y) or np.isinf(y).any() or (y.ndim == 2 and np.isnan(y).any()):
        raise InputError(
            f"y must be finite, with shape (data sets, {listing(problem.field.y.shape)}); got shape {y.shape}."
        )
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
        stats = sample_each(target, method, {"y": y}, generator(key))
        positions = stats.pop("position")
        params = target.space.params(positions)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = split_gelman_rubin(np.moveaxis(positions, 0, 2)).max(axis=1)
    doubtful = np.flatnonzero(~(r_hat < _R_HAT_ALARM) | (stats["diverging"].mean(axis=(1, 2)) > 0.01))
    if len(doubtful):
        warn(
            f"The chains did not converge, or diverged, for data sets {listing(doubtful, 10)}. "
            "Run jc.calibrate on those."
        )
    record = Record(f"calibrate_many with {method!r}", tuple(map(int, key_words(key))))
    return [
        Posterior(
            with_data(problem, {"y": y[i]}),
            tuple(v[i] for v in params.values()),
            take(stats, i),
            {},
            tuple(params),
            record,
        )
        for i in range(len(y))
    ]
