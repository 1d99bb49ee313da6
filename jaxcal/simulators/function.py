"""A simulator written in JAX."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float, PyTree, UInt32

from jaxcal.data.field import Field
from jaxcal.data.inputs import Inputs
from jaxcal.priors.distributions import Setting, example_values
from jaxcal.runtime.arrays import Array, Opaque, Params, take
from jaxcal.runtime.errors import InputError, listing
from jaxcal.runtime.jit.cache import Programs
from jaxcal.runtime.jit.compile import program_digest
from jaxcal.runtime.keys import as_key, new_key_data
from jaxcal.runtime.parallel.chunks import UNBATCHED_BYTES, map_chunks
from jaxcal.simulators.base import Moments, Simulator
from jaxcal.simulators.convention import as_table, optional_arguments
from jaxcal.storage.schema import Code

SimulatorLike: TypeAlias = Simulator | Callable[..., object]

# The operations, as a jaxpr prints them, that XLA hands to LAPACK on a CPU.
_FACTORISATION = re.compile(r"= (cholesky|triangular_solve|lu|qr|geqrf|svd|eigh?|schur|tridiagonal_solve)\b")

# The working memory of the user's function is unknown, and `map_chunks` needs a guess to choose how many to vmap.
_DRAW_BYTES = UNBATCHED_BYTES / 64  # a stochastic run may hold a whole trajectory, so only some tens go together
_BYTES_PER_OUTPUT = 64  # room for eight intermediate values behind each output
_BYTES_PER_CALL = 256  # and for theta and a few scalars, however few the outputs


class JaxFunction(Simulator, Code):
    """f(x, theta). It also receives `support` and `key` if it has arguments of those names.

    Attributes:
        arrays: The arrays of a callable PyTree, such as an Equinox module, which so stay differentiable.
        rest: The rest of that PyTree, or else the plain function.
        extras: The optional arguments that it takes.
        shape: The shape of the field's y, once it is bound.
        names: The names of the field's outputs, if they have any.
        lapack: Whether its trace factors a matrix.
        digest: A digest of its trace, so that compiled code is not reused once the function does something else.
    """

    arrays: PyTree
    rest: Opaque | PyTree = eqx.field(static=True)
    extras: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    lapack: bool = eqx.field(static=True)
    digest: str = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., object], field: Field | None = None, program: ClosedJaxpr | None = None
    ) -> None:
        self.lapack = program is not None and bool(_FACTORISATION.search(str(program)))
        self.digest = "" if program is None else program_digest(program)
        if jax.tree_util.all_leaves([function]):
            self.arrays = None
            self.rest = Opaque(function)
        else:
            self.arrays, self.rest = eqx.partition(function, eqx.is_array)
        self.extras = optional_arguments(function, ("support", "key"))
        self.shape = None if field is None else field.y.shape
        self.names = None if field is None else field.y_names

    @property
    def function(self) -> Callable[..., PyTree]:
        """As the user gave it."""
        if isinstance(self.rest, Opaque):
            return self.rest.value
        return eqx.combine(self.arrays, self.rest)

    @property
    def stochastic(self) -> bool:
        return "key" in self.extras

    @property
    def factors_matrices(self) -> bool:
        return self.lapack

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.function(*args, **kwargs)

    def describe(self) -> str:
        return f"the JAX function {Opaque(self.function)!r}"

    def bind(self, field: Field, priors: dict[str, Setting]) -> "JaxFunction":
        return JaxFunction(self.function, field).inspected(field.inputs, example_values(priors), field)

    def inspected(self, at: Inputs, theta: Params, field: Field | None = None) -> "JaxFunction":
        """Once it has been traced at these inputs, which compiles nothing. With a `field`, its output is checked."""
        run = self.call if field is None else self.draw
        with _advice_on_failure(theta, at.x_names):
            program = jax.make_jaxpr(lambda at, theta: run(at, theta, jax.random.key(0)))(at, theta)
        return JaxFunction(self.function, field, program)

    def introduce_to(self, programs: Programs, field: Field, priors: dict[str, Setting]) -> None:
        """By its values and its derivatives, since a custom derivative does not show in the values."""

        def probe(at: Inputs, theta: Params) -> tuple[jax.Array, tuple[Params]]:
            output, pull_back = jax.vjp(lambda theta: self.draw(at, theta, jax.random.key(0)), theta)
            return output, pull_back(output)

        programs.introduce(self.function, probe, field.inputs, example_values(priors))

    def call(self, at: Inputs, theta: Params, key: jax.Array | None) -> PyTree:
        """Its output as it comes, unchecked."""
        offered = {"support": at.support, "key": key}
        at, theta = jax.tree.map(jnp.asarray, (at, theta))
        return self.function(at.user_x, theta, **{name: offered[name] for name in self.extras})

    def draw(self, at: Inputs, theta: Params, key: jax.Array | None) -> Float[jax.Array, "n d"]:
        return jnp.asarray(as_table(self.call(at, theta, key), at, self.shape, self.names))

    def moments(self, at: Inputs, theta: Params, joint: bool = True) -> Moments:
        if self.stochastic:
            raise InputError(
                "A simulator that takes a key has no likelihood. Use jc.ABC(), or emulate it with jc.HetGP()."
            )
        return Moments(self.draw(at, theta, None))

    def draw_many(
        self, at: Inputs, thetas: Params, size: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "size n d"]:
        draws = _Draw(thetas, new_key_data(rng, size))
        item_bytes = UNBATCHED_BYTES if self.lapack else _DRAW_BYTES
        return np.asarray(map_chunks(_draw, FunctionAt(self, at), draws, item_bytes))

    def outputs(self, at: Inputs, thetas: Params, size: int) -> Float[np.ndarray, "size outputs"]:
        first = take(thetas, 0)
        function = self.inspected(at, first)
        placed = FunctionAt(function, at)
        width = jax.eval_shape(_flat_output, placed, first).size
        item_bytes = UNBATCHED_BYTES if function.lapack else _BYTES_PER_OUTPUT * width + _BYTES_PER_CALL
        return np.asarray(map_chunks(_flat_output, placed, thetas, item_bytes))


class FunctionAt(NamedTuple):
    """What the runs of a batch share."""

    function: JaxFunction
    at: Inputs


class _Draw(NamedTuple):
    """What one stochastic run has of its own."""

    theta: Params
    key_data: UInt32[Array, "*batch 2"]


def _draw(placed: FunctionAt, draw: _Draw) -> Float[jax.Array, "n d"]:
    return placed.function.draw(placed.at, draw.theta, as_key(draw.key_data))


def _flat_output(placed: FunctionAt, theta: Params) -> jax.Array:
    return jnp.ravel(placed.function.call(placed.at, theta, None))


@contextlib.contextmanager
def _advice_on_failure(parameters: Iterable[str], columns: Iterable[str]) -> Iterator[None]:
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
        first_line = next(iter(str(error).splitlines()), "")
        raise InputError(
            f"JAX cannot trace the simulator as f(x, theta): {type(error).__name__}: {first_line}\n"
            "Write it with jax.numpy, and jnp.where in place of `if`; "
            "or wrap it in jc.BlackBox, or emulate its runs with jc.emulate."
        ) from error


def as_simulator(simulator: SimulatorLike) -> Simulator:
    """A plain function is taken to be written in JAX."""
    if isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise InputError(
            f"simulator must be a function f(x, theta) or an emulator; got {type(simulator).__name__}. "
            "To calibrate from runs, pass jc.emulate(runs, key=0)."
        )
    return JaxFunction(simulator)
