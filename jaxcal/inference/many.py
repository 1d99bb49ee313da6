"""One problem on many data sets, each with its own warm-up, in a single compiled and vmapped program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.inference.mcmc.chees import ChEES
from jaxcal.inference.mcmc.nuts import NUTS
from jaxcal.model.problem import Problem, require_problem
from jaxcal.results.posterior import Posterior
from jaxcal.results.record import Record
from jaxcal.runtime.arrays import floats, take
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError, listing, warn
from jaxcal.runtime.keys import Key, as_key, generator, key_data_of, new_key_data
from jaxcal.runtime.parallel.chunks import UNBATCHED_BYTES, map_chunks
from jaxcal.runtime.parallel.threads import on_cpu
from jaxcal.runtime.precision import precision, require
from jaxcal.target.target import Target

_CANDIDATES = 16
_R_HAT_ALARM = 1.05  # among thousands of sound runs, some pass 1.01 by chance


def _draws(method: NUTS | ChEES) -> int:
    return method.draws or max(250, 4000 // method.chains)


def _kept(kernel: Any, state: Any, keys: jax.Array) -> dict[str, jax.Array]:
    def step(state: Any, key: jax.Array) -> Any:
        state, info = kernel(key, state)
        return state, {"position": state.position, "lp": state.logdensity, "diverging": info.is_divergent}

    return jax.lax.scan(step, state, keys)[1]


def _nuts(density: Any, method: NUTS, starts: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    def chain(pair: Any) -> dict[str, jax.Array]:
        start, keys = pair[0], jax.random.split(pair[1])
        options = {"target_acceptance_rate": method.target_accept, "max_num_doublings": method.max_depth}
        warmup = blackjax.window_adaptation(
            blackjax.nuts, density, adaptation_info_fn=get_filter_adapt_info_fn(), **options
        )
        (state, tuned), _ = warmup.run(keys[0], start, method.warmup)
        return _kept(blackjax.nuts(density, **tuned).step, state, jax.random.split(keys[1], _draws(method)))

    return jax.lax.map(chain, (starts, jax.random.split(key, method.chains)))


def _chees(density: Any, method: ChEES, starts: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    keys, quiet = jax.random.split(key), get_filter_adapt_info_fn()
    warmup = blackjax.chees_adaptation(
        density, method.chains, max_leapfrog_steps=64, adaptation_info_fn=quiet, mass_matrix_estimation="diagonal"
    )
    (states, tuned), _ = warmup.run(
        keys[0], starts, 0.1, optax.adam(0.1), method.warmup, max_sampling_steps=_draws(method)
    )
    steps = jax.random.split(keys[1], (_draws(method), method.chains))
    kept = _kept(jax.vmap(blackjax.dynamic_hmc(density, **tuned).step), states, steps)
    return {name: jnp.swapaxes(values, 0, 1) for name, values in kept.items()}


def _one_data_set(shared: tuple[Target, Any], item: Any) -> dict[str, jax.Array]:
    (target, method), (data, candidates, words) = shared, item
    density = jax.jit(target.with_likelihood(target.likelihood.with_data(data)).log_density)
    starts = candidates[jax.lax.top_k(jax.vmap(density)(candidates), method.chains)[1]]
    return (_nuts if isinstance(method, NUTS) else _chees)(density, method, starts, as_key(words))


def check_batchable(problem: Problem, method: Any) -> None:
    require_problem(problem)
    check_type("method", method, (NUTS, ChEES), "a jc.NUTS or a jc.ChEES")
    if (
        not (problem.execution.differentiable and problem.simulator.traceable)
        or problem.coupling == "cut"
        or method.warmup < 20
    ):
        raise InputError(
            'Many data sets at once need gradients, a warm-up, and coupling other than "cut". Loop over jc.calibrate.'
        )


def _is_light(problem: Problem) -> bool:
    """Under vmap each step waits for the longest trajectory. On a CPU that pays only while a step is tiny."""
    return (not problem.traits.has_latent_terms and problem.execution.evaluation_bytes < 2**14) or not on_cpu()


def sample_each(
    problem: Problem, target: Target, method: NUTS | ChEES, data: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Arrays of shape (data set, chain, draw, ...)."""
    size = len(data["y"])
    candidates = target.priors.draw(rng, size * _CANDIDATES * method.chains).reshape(size, -1, target.dimension)
    each = method.chains * max(problem.execution.evaluation_bytes, 8 * _draws(method) * (target.dimension + 1))
    each = each if _is_light(problem) else max(each, 4 * UNBATCHED_BYTES)
    return map_chunks(_one_data_set, (target, method), (data, candidates, new_key_data(rng, size)), each)


def calibrate_many(
    problem: Problem, y: Float[Any, "sets n *d"], method: NUTS | ChEES | None = None, *, key: Key
) -> list[Posterior]:
    """A posterior for each data set in `y`, which takes the place of the field's.

    All share the problem's inputs and priors, so default priors are those scaled to its own field. The default
    method is `ChEES` for a small function or on an accelerator, and else `NUTS`; left out, `draws` total about 4,000.
    """
    from numpyro.diagnostics import split_gelman_rubin

    require_problem(problem)
    method, y = method or (ChEES(8, 200) if _is_light(problem) else NUTS()), np.asarray(floats("y", y))
    check_batchable(problem, method)
    if y.shape[1:] != problem.field.y.shape or not len(y) or np.isinf(y).any() or (y.ndim == 2 and np.isnan(y).any()):
        raise InputError(
            f"y must be finite, with shape (data sets, {listing(problem.field.y.shape)}); got shape {y.shape}."
        )
    with precision(require(problem.dtype)):
        target = problem.unconstrained()
        stats = sample_each(problem, target, method, {"y": y}, generator(key))
        positions = stats.pop("position")
        params = target.priors.params(positions)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = split_gelman_rubin(np.moveaxis(positions, 0, 2)).max(axis=1)
    doubtful = np.flatnonzero(~(r_hat < _R_HAT_ALARM) | (stats["diverging"].mean(axis=(1, 2)) > 0.01))
    if len(doubtful):
        warn(
            f"The chains did not converge, or diverged, for data sets {listing(doubtful, 10)}. "
            "Run jc.calibrate on those."
        )
    record = Record(f"calibrate_many with {method!r}", tuple(map(int, key_data_of(key))))
    return [
        Posterior(
            problem.with_data({"y": y[i]}),
            tuple(v[i] for v in params.values()),
            take(stats, i),
            {},
            tuple(params),
            record,
        )
        for i in range(len(y))
    ]
