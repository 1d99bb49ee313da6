"""Simulators outside JAX. They are driven from the host, because a callback from compiled code can hang."""

import os
import shutil
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.runtime.arrays import Opaque, Params, take, to_host
from jaxcal.runtime.checks import check_positive, check_type
from jaxcal.runtime.errors import InputError, warn
from jaxcal.runtime.parallel.threads import cores, stop_if_cancelled
from jaxcal.simulators.base import Moments, Simulator
from jaxcal.simulators.convention import as_table, optional_arguments
from jaxcal.simulators.external.pools import as_executor, run_all
from jaxcal.simulators.external.program import Program
from jaxcal.simulators.external.worker import Call, Outcome, attempt
from jaxcal.storage.schema import Code

_ALL_FAILED = 16  # runs in one batch, which points to a fault in the simulator rather than to an unlucky region


class External(Simulator, Code):
    call: Any = eqx.field(static=True)
    executor: Opaque = eqx.field(static=True)
    random: bool = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    history: Opaque = eqx.field(static=True)  # the kinds of outcome seen so far, so that each is reported once

    @property
    def traceable(self) -> bool:
        return False

    @property
    def differentiable(self) -> bool:
        return False

    @property
    def on_host(self) -> bool:
        return True

    @property
    def stochastic(self) -> bool:
        return self.random

    @property
    def is_costly(self) -> bool:
        return isinstance(self.call, Program)

    def outputs(self, at: Inputs, thetas: Params, size: int) -> Float[np.ndarray, "size outputs"]:
        outcomes = [attempt(self.call, (at.user_x, take(thetas, i), 0, at.support)) for i in range(size)]
        for outcome in outcomes:
            if outcome.status != "ok":
                raise InputError(
                    f"Sobol indices need an output everywhere in the priors, and a run failed: {outcome.reason}"
                )
        return np.array([np.ravel(outcome.output) for outcome in outcomes], dtype=float)

    def bind(self, field: Field, priors: dict[str, Any]) -> "External":
        return External(self.call, self.executor, self.random, field.y.shape, field.y_names, Opaque(set()))

    def moments(self, at: Inputs, theta: Params, joint: bool = True) -> Moments:
        raise InputError(
            f"JAX cannot trace {self.describe()}, so its likelihood cannot run inside JAX code. "
            "Use jc.grid, jc.optimize or "
            "jc.calibrate, or emulate it with jc.simulate and jc.emulate."
        )

    def host_moments(self, at: Inputs, thetas: Params, size: int) -> Moments:
        zero = np.zeros(size)
        return Moments(self.draw_many(at, thetas, size, np.random.default_rng(0)), (), zero, zero)

    def draw_many(
        self, at: Inputs, thetas: Params, size: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "size n d"]:
        """NaN where a run failed."""
        at, seeds = to_host(at), rng.integers(2**31, size=size)
        x = at.user_x
        jobs = [
            (
                {k: v.copy() for k, v in x.items()} if isinstance(x, dict) else x if x is None else x.copy(),
                {name: np.array(values[i], dtype=float)[()] for name, values in thetas.items()},
                int(seeds[i]),
                at.support,
            )
            for i in range(size)
        ]
        outcomes = self._run(jobs)
        self._report(outcomes)
        assert self.shape is not None
        width = at.support.shape[-1] if at.support is not None else int(np.prod(self.shape[1:]))
        failed = np.full((at.rows, width), np.nan)
        return np.stack(
            [as_table(o.output, at, self.shape, self.names) if o.status == "ok" else failed for o in outcomes]
        )

    def _run(self, jobs: list[Any]) -> list[Outcome]:
        if self.executor.value is not None or isinstance(self.call, Program):
            done = dict(run_all(self.call, dict(enumerate(jobs)), self.executor.value, cores()))
            return [done[i] for i in range(len(jobs))]
        stop_if_cancelled()
        return [attempt(self.call, job) for job in jobs]

    def _report(self, outcomes: list[Outcome]) -> None:
        seen, failures = self.history.value, [outcome for outcome in outcomes if outcome.status != "ok"]
        for failure in failures:
            if failure.status == "misuse":
                raise InputError(failure.reason)
            if failure.status == "lost":
                raise RuntimeError(f"The executor lost a run: {failure.reason}")
        if len(failures) < len(outcomes):
            seen.add("ok")
        elif "ok" not in seen and (len(failures) >= _ALL_FAILED or not seen):
            raise InputError(f"Every run of {self.describe()} failed. The first: {failures[0].reason}")
        for failure in failures:
            if failure.status not in seen:
                seen.add(failure.status)
                warn(f"A run of {self.describe()} failed, which counts as zero density: {failure.reason}")

    def describe(self) -> str:
        if isinstance(self.call, Program):
            return f"the program {os.path.basename(self.call.args[0])}"
        return f"the black box {Opaque(self.call.function)!r}"


class BlackBox(External):
    """f(x, theta) in any Python code; it gets NumPy arrays. An exception or NaN counts as zero density.

    It also receives `support`, `rng` (a NumPy generator) or `seed` (an int) if it has arguments of those names, and
    with either of the last two it is stochastic. `executor` is a `concurrent.futures` executor or a Dask client.
    """

    def __init__(self, f: Any, executor: Any = None) -> None:
        if not callable(f):
            raise InputError(f"BlackBox takes a function f(x, theta); got {type(f).__name__}.")
        extras = optional_arguments(f, ("support", "rng", "seed"))
        self.call, self.executor, self.random = (
            Call(f, extras),
            Opaque(as_executor(executor)),
            bool({"rng", "seed"} & set(extras)),
        )
        self.shape, self.names, self.history = None, None, Opaque(set())


class Command(External):
    """An external program, run once for each row of x, in a fresh folder and never through a shell.

    `{name}` in `args` and in the `templates` files stands for an input, a parameter or `{seed}`, which makes it
    stochastic; the same values are in `inputs.json`. It prints its output as numbers, or writes them to the file
    `output`. A run is killed after `timeout` seconds. Runs' folders are kept under `folder`, or else removed.
    """

    def __init__(
        self,
        args: Sequence[Any],
        *,
        output: str | None = None,
        templates: Sequence[Any] = (),
        timeout: float | None = None,
        folder: Any = None,
        executor: Any = None,
    ) -> None:
        check_type("Command args", args, (list, tuple), 'a list such as ["./solver", "{g}"], as no shell is used')
        check_type("Command templates", templates, (list, tuple), "a list of files")
        words = [str(arg) for arg in args]
        program = shutil.which(words[0]) if words else None
        if program is None:
            raise InputError(
                f"Command cannot find an executable program {words[:1]}. Give its path, or put it on PATH."
            )
        # It runs in another folder, so the program, and a script that follows it, need whole paths.
        words[:2] = [
            os.path.abspath(program),
            *(os.path.abspath(w) if os.path.isfile(w) and w not in map(str, templates) else w for w in words[1:2]),
        ]
        texts = list(words)
        for template in templates:
            if not os.path.isfile(template):
                raise InputError(f"Command cannot find the template {template}. Correct its path.")
            with open(template, errors="replace") as file:
                texts.append(file.read())
        limit = None if timeout is None else check_positive("timeout", timeout)
        self.call = Program(
            tuple(words), output, tuple(map(os.path.abspath, templates)), limit, folder and os.path.abspath(folder)
        )
        self.executor, self.random = Opaque(as_executor(executor)), any("{seed}" in text for text in texts)
        self.shape, self.names, self.history = None, None, Opaque(set())
