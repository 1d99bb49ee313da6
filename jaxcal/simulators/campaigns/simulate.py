"""`simulate`: running a design into `Runs`."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcal.data.inputs import Inputs
from jaxcal.data.runs import Failure, Runs
from jaxcal.runtime.arrays import fingerprint, floats, take
from jaxcal.runtime.checks import check_int, check_positive, check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.keys import Key, generator
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.runtime.parallel.threads import cores
from jaxcal.runtime.progress import progress_bar
from jaxcal.simulators.campaigns.designs import Plan
from jaxcal.simulators.campaigns.store import Store
from jaxcal.simulators.external.pools import as_executor, run_all
from jaxcal.simulators.external.program import Program
from jaxcal.simulators.external.simulator import External
from jaxcal.simulators.external.worker import Outcome
from jaxcal.simulators.function import JaxFunction

_JAX_BATCH = 4096


def simulate(
    simulator: Any,
    plan: Plan,
    *,
    key: Key,
    store: Any = None,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    support: Any = None,
    retry: bool = False,
    progress: bool | None = None,
) -> Runs:
    """Run a `BlackBox`, a `Command` or a JAX function at each row of `plan`; each run gets one row of x.

    Runs go to `executor`, or to `workers` local processes. Each is written to the folder `store` as it finishes, and
    calling again with the same plan and key resumes. Runs that fail, pass `timeout` seconds or give NaN are reported,
    listed in `runs.failures`, and repeated only with `retry`.
    """
    check_type("plan", plan, Plan, "a jc.Plan, as jc.design returns")
    seeds = (generator(key).integers(2**31) + np.arange(plan.rows)) % 2**31
    support = None if support is None else floats("support", support)
    timeout, workers = (
        None if timeout is None else check_positive("timeout", timeout),
        check_int("workers", cores() if workers is None else workers),
    )
    with contextlib.ExitStack() as stack:
        identity = fingerprint((plan.x_names, plan.theta_names), plan.x, plan.theta, seeds, support)
        kept = None if store is None else stack.enter_context(contextlib.closing(Store(store, identity)))
        outcomes = {
            n: o
            for n, o in (kept.outcomes if kept else {}).items()
            if o.status == "ok" or (o.status != "lost" and not retry)
        }
        todo = [number for number in range(plan.rows) if number not in outcomes]
        if isinstance(simulator, External):
            batches = _on_workers(simulator, plan, todo, seeds, support, as_executor(executor), workers, timeout)
        elif executor is not None or timeout is not None:
            raise InputError(
                "executor and timeout are for a jc.BlackBox or a jc.Command. Wrap the function in jc.BlackBox."
            )
        else:
            batches = _in_jax(simulator, plan, todo, seeds, support)
        stack.callback(batches.close)  # type: ignore[attr-defined]
        advance = stack.enter_context(progress_bar("Simulating", plan.rows, progress, len(outcomes)))
        for batch in batches:
            batch = {number: _judged(outcome) for number, outcome in batch.items()}
            if kept:
                kept.add(batch)
            outcomes |= batch
            advance(len(batch))
    return _collected(plan, outcomes, support)


def _on_workers(
    simulator: External,
    plan: Plan,
    todo: list[int],
    seeds: Any,
    support: Any,
    executor: Any,
    workers: int,
    timeout: Any,
) -> Iterator[dict[int, Outcome]]:
    def arguments(number: int) -> Any:
        x = jax.tree.map(np.array, take(plan.x, slice(number, number + 1)))
        x = {name: x[name] for name in plan.x_names} if isinstance(x, dict) else x
        return (
            x,
            {name: np.array(plan.theta[name][number])[()] for name in plan.theta_names},
            int(seeds[number]),
            support,
        )

    call = simulator.call
    if isinstance(call, Program) and timeout is not None:  # it can kill what it started, wherever it runs
        call, timeout = dataclasses.replace(call, timeout=timeout), None
    with contextlib.closing(
        run_all(call, {n: arguments(n) for n in todo}, executor or simulator.executor.value, workers, timeout)
    ) as results:  # type: ignore[type-var]
        for number, outcome in results:
            yield {number: outcome}


def _one_run(shared: tuple[JaxFunction, Inputs], item: Any) -> Any:
    (function, at), (x, theta, seed) = shared, item
    return function.call(dataclasses.replace(at, x=take(x, None)), theta, jax.random.key(seed))


def _in_jax(simulator: Any, plan: Plan, todo: list[int], seeds: Any, support: Any) -> Iterator[dict[int, Outcome]]:
    if not callable(simulator):
        raise InputError(
            f"simulator must be a function, a jc.BlackBox or a jc.Command; got {type(simulator).__name__}."
        )
    function = simulator if isinstance(simulator, JaxFunction) else JaxFunction(simulator)
    at, items = Inputs(take(plan.x, slice(1)), support, None, plan.x_names, 1, 1), (plan.x, plan.theta, seeds)
    function = function.inspected(at, take(plan.theta, 0))
    shared = function, at
    for start in range(0, len(todo), _JAX_BATCH):
        numbers = todo[start : start + _JAX_BATCH]
        outputs = map_chunks(_one_run, shared, take(items, numbers), 2**22 if function.factors_matrices else 2**14)
        yield {number: Outcome("ok", take(outputs, i)) for i, number in enumerate(numbers)}


def _judged(outcome: Outcome) -> Outcome:
    """With its output as a number, a vector or a dict of numbers."""
    if outcome.status == "misuse":
        raise InputError(outcome.reason)
    if outcome.status != "ok":
        return outcome
    raw = outcome.output
    try:
        output: Any = (
            {str(k): np.asarray(v, float).item() for k, v in raw.items()}
            if isinstance(raw, dict)
            else np.squeeze(floats("", raw))
        )
        values = np.array(list(output.values())) if isinstance(output, dict) else output
        if raw is None or values.ndim > 1 or not values.size:
            raise ValueError
    except (TypeError, ValueError):
        return Outcome("failed", None, f"it returned {raw!r:.80}, not a number or a vector", outcome.seconds)
    if not np.isfinite(values).all():
        return Outcome("nan", None, "its output is NaN or infinite", outcome.seconds)
    return dataclasses.replace(outcome, output=output)


def _collected(plan: Plan, outcomes: dict[int, Outcome], support: Any) -> Runs:
    def form(output: Any) -> Any:
        return tuple(output) if isinstance(output, dict) else output.shape

    forms = collections.Counter(form(o.output) for _, o in sorted(outcomes.items()) if o.status == "ok")
    good, failures = [], []
    for number, outcome in sorted(outcomes.items()):
        if outcome.status != "ok":
            failures.append(Failure(number, outcome.status, outcome.reason))
        elif form(outcome.output) != (usual := forms.most_common(1)[0][0]):
            failures.append(Failure(number, "failed", f"its output is {form(outcome.output)}, and most are {usual}"))
        else:
            good.append(number)
    if not good:
        raise InputError(
            f"All {plan.rows} runs failed. The first: {failures[0].reason}. Once it is mended, use retry=True."
        )
    if failures:
        tally = ", ".join(
            f"{size} {status}" for status, size in collections.Counter(f.status for f in failures).items()
        )
        warn(
            f"{len(failures)} of {plan.rows} runs gave no output ({tally}) and are left out; see runs.failures. "
            f"The first, run {failures[0].run}: {failures[0].reason}"
        )
    outputs = [outcomes[number].output for number in good]
    y = {name: [o[name] for o in outputs] for name in outputs[0]} if isinstance(outputs[0], dict) else np.stack(outputs)
    x = {name: plan.x[name][good] for name in plan.x_names} if isinstance(plan.x, dict) else take(plan.x, good)
    return Runs(
        x, {name: plan.theta[name][good] for name in plan.theta_names} or None, y, support, failures=tuple(failures)
    )
