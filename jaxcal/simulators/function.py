"""A simulator written in JAX."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.data.outputs import is_curve_list, pad
from jaxcal.priors.distributions import example_values
from jaxcal.runtime.arrays import Opaque, Params, backend
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.jit.compile import program_digest
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.parallel.chunks import UNBATCHED_BYTES, map_chunks
from jaxcal.simulators.base import Moments, Simulator
from jaxcal.storage.schema import Code

SimulatorLike: TypeAlias = Simulator | Callable[..., object]

_FACTORISATION = re.compile(r"= (cholesky|triangular_solve|lu|qr|geqrf|svd|eigh?|schur|tridiagonal_solve)\b")


def optional_arguments(function: Any, offered: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `offered` that the function takes after x and theta."""
    try:
        names = list(inspect.signature(function).parameters)[2:]
    except (TypeError, ValueError):
        return ()
    return tuple(name for name in offered if name in names)


def as_table(output: Any, at: Inputs, shape: tuple[int, ...] | None, names: tuple[str, ...] | None) -> Any:
    """What a simulator returned, as (n, d). `shape` is that of the field's y, or None where nothing says what d is."""
    if isinstance(output, dict) and names and set(output) == set(names):
        output = backend(output).stack([output[name] for name in names], axis=-1)
        output = output[..., 0] if shape is not None and len(shape) == 1 else output
    elif is_curve_list(output):
        output = pad("The simulator's", output, 0.0)[0]
    if output is None or isinstance(output, dict | str):
        raise InputError(f"The simulator must return an array shaped like the field's y; it returned {output!r}.")
    output = backend(output).asarray(output, dtype=float)
    if shape is None:
        shape = output.shape if at.x is not None or output.ndim == 2 else (1, *output.shape)
    width = () if len(shape) == 1 else (shape[1] if at.support is None else at.support.shape[-1],)
    if output.shape == width and (at.x is None or at.rows == 1):
        output = backend(output).broadcast_to(output, (at.rows, *width))
    if output.shape != (at.rows, *width):
        raise InputError(
            f"The simulator returned shape {output.shape}, but y has shape {(at.rows, *width)}. "
            "It must return one output for each row of x."
        )
    return output.reshape(at.rows, -1)


@contextlib.contextmanager
def explained(parameters: Iterable[str], columns: Iterable[str]) -> Iterator[None]:
    """Turn a failure to trace the user's function into advice."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"The simulator looked up {error}, which is neither a parameter ({listing(parameters)}) nor a column of x "
            f"({listing(columns)}). Add it to the priors or the field, or correct the name."
        ) from error
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the simulator as f(x, theta): {type(error).__name__}: "
            f"{(str(error).splitlines() or [''])[0]}\nWrite it with jax.numpy, and jnp.where in place of `if`; "
            "or wrap it in jc.BlackBox, or emulate its runs with jc.emulate."
        ) from error


def _draw(shared: Any, item: Any) -> jax.Array:
    return shared[0].draw(shared[1], item[0], as_key(item[1]))


class JaxFunction(Simulator, Code):
    """f(x, theta). It also receives `support` and `key` if it has arguments of those names."""

    arrays: Any  # those of a callable PyTree, such as an Equinox module, stay differentiable
    rest: Any = eqx.field(static=True)
    extras: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    lapack: bool = eqx.field(static=True)
    digest: str = eqx.field(static=True)

    def __init__(self, function: Any, field: Field | None = None, program: Any = None) -> None:
        self.lapack = program is not None and bool(_FACTORISATION.search(str(program)))
        self.digest = "" if program is None else program_digest(program)
        if jax.tree_util.all_leaves([function]):
            self.arrays, self.rest = None, Opaque(function)
        else:
            self.arrays, self.rest = eqx.partition(function, eqx.is_array)
        self.extras = optional_arguments(function, ("support", "key"))
        self.shape, self.names = (None, None) if field is None else (field.y.shape, field.y_names)

    @property
    def function(self) -> Any:
        return self.rest.value if isinstance(self.rest, Opaque) else eqx.combine(self.arrays, self.rest)

    @property
    def stochastic(self) -> bool:
        return "key" in self.extras

    @property
    def factors_matrices(self) -> bool:
        return self.lapack

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def call(self, at: Inputs, theta: Params, key: Any) -> Any:
        offered = {"support": at.support, "key": key}
        at, theta = jax.tree.map(jnp.asarray, (at, theta))
        return self.function(at.user_x, theta, **{name: offered[name] for name in self.extras})

    def draw(self, at: Inputs, theta: Params, key: Any) -> Float[jax.Array, "n d"]:
        return jnp.asarray(as_table(self.call(at, theta, key), at, self.shape, self.names))

    def draw_many(
        self, at: Inputs, thetas: Params, size: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "size n d"]:
        return map_chunks(
            _draw, (self, at), (thetas, new_key_data(rng, size)), UNBATCHED_BYTES / (1 if self.lapack else 64)
        )

    def moments(self, at: Inputs, theta: Params, joint: bool = True) -> Moments:
        if self.stochastic:
            raise InputError(
                "A simulator that takes a key has no likelihood. Use jc.ABC(), or emulate it with jc.HetGP()."
            )
        return Moments(self.draw(at, theta, None))

    def bind(self, field: Field, priors: dict[str, Any]) -> "JaxFunction":
        return JaxFunction(self.function, field).inspected(field.inputs, example_values(priors), field)

    def inspected(self, at: Inputs, theta: Params, field: Field | None = None) -> "JaxFunction":
        """Once it has been traced at these inputs, which compiles nothing. With a `field`, its output is checked."""
        run = self.call if field is None else self.draw
        with explained(theta, at.x_names):
            program = jax.make_jaxpr(lambda at, theta: run(at, theta, jax.random.key(0)))(at, theta)
        return JaxFunction(self.function, field, program)

    def describe(self) -> str:
        return f"the JAX function {Opaque(self.function)!r}"


def as_simulator(simulator: SimulatorLike) -> Simulator:
    if isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise InputError(
            f"simulator must be a function f(x, theta) or an emulator; got {type(simulator).__name__}. "
            "To calibrate from runs, pass jc.emulate(runs, key=0)."
        )
    return JaxFunction(simulator)
