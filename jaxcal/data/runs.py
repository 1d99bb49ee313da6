"""Simulator runs."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import Columns, as_matrix, element_names, is_named, read_columns, require_finite, rows_of
from jaxcal.data.outputs import read_outputs
from jaxcal.runtime.arrays import Array, backend, take, traced
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.modules import replaced
from jaxcal.storage.schema import Arguments, stored


class Failure(NamedTuple):
    run: int  # its row in the plan
    status: str  # "failed", "timeout", "nan" or "lost"
    reason: str


@stored("Runs", "x", "y", "support", "y_names", "theta", "failures")
class Runs(eqx.Module):
    """Outputs `y` of a simulator at inputs `x` and parameters `theta`. Without `theta` it is plain regression data.

    `theta` is named columns. `y` is (m,), (m, d) or named columns; curves share one `support`, which is sorted here.
    `failures` lists the runs of a campaign that gave no output.
    """

    x: Columns
    theta: dict[str, Array] | None
    y: Float[Array, " m"] | Float[Array, "m d"]
    support: Float[Array, " d"] | None
    x_names: tuple[str, ...] = eqx.field(static=True)
    theta_names: tuple[str, ...] = eqx.field(static=True)
    y_names: tuple[str, ...] | None = eqx.field(static=True)
    failures: tuple[Failure, ...] = eqx.field(static=True)

    def __init__(
        self, x: Any = None, theta: Any = None, y: Any = None, support: Any = None, *, failures: Any = ()
    ) -> None:
        self.failures = tuple(Failure(*failure) for failure in failures)
        if theta is not None and not is_named(theta):
            raise InputError('Runs theta must be named columns, such as {"g": values}, to be matched with the priors.')
        self.x, self.x_names = read_columns("Runs x", x)
        columns, self.theta_names = read_columns("Runs theta", theta, wide=True)
        self.theta = columns if isinstance(columns, dict) else None
        sizes = {rows_of(self.x), rows_of(self.theta)} - {None}
        if not sizes:
            raise InputError("Runs needs x, theta or both: there is no input to learn from.")
        if len(sizes) > 1:
            raise InputError(
                f"Runs has {rows_of(self.x)} rows of x but {rows_of(self.theta)} of theta. Give one a run."
            )
        if shared := set(self.x_names) & set(self.theta_names):
            raise InputError(f'"{shared.pop()}" is in both x and theta. A column is an input or a parameter: keep one.')
        y, support, names, _ = read_outputs("Runs", y, support, sizes.pop())
        if support is not None and support.ndim == 2:
            if not (support == support[:1]).all():
                raise InputError("All runs must share one support. Interpolate them onto one, as with numpy.interp.")
            support = support[0]
        require_finite("Runs y", y, names)
        if support is not None and not traced(support, y):
            y, support, names = *_sorted(np.asarray(y), np.asarray(support)), None
        self.y, self.support, self.y_names = y, support, names

    @classmethod
    def from_table(
        cls,
        source: Any,
        x: Any = None,
        theta: Any = None,
        y: Any = None,
        *,
        support: Any = None,
        curve: Any = None,
        **reading: Any,
    ) -> "Runs":
        """From a file or a DataFrame, as `Field.from_table`."""
        from jaxcal.data.tables.selection import select

        inputs, outputs, support = select(source, {"x": x, "theta": theta}, y, support, curve, reading, missing=False)
        return cls(inputs["x"], inputs["theta"], outputs, support)

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def table(self) -> Float[Array, "m d"]:
        return self.y.reshape(self.rows, -1)

    @property
    def theta_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: (self.theta or {})[name].shape[1:] for name in self.theta_names}

    @property
    def input_names(self) -> tuple[str, ...]:
        """One for each column of `matrix`."""
        elements = (item for name, shape in self.theta_shapes.items() for item in element_names(name, shape))
        return (*self.x_names, *elements)

    def matrix(self) -> Float[Array, "m q+p"]:
        parts = [as_matrix(self.x, self.x_names, self.rows), as_matrix(self.theta, self.theta_names, self.rows)]
        return backend(parts).concatenate(parts, axis=1)

    def __getitem__(self, rows: Any) -> "Runs":
        """The runs that a slice, an index array or a mask picks."""
        return eqx.tree_at(lambda r: (r.x, r.theta, r.y), self, take((self.x, self.theta, self.y), rows), is_leaf=_none)

    def stored_arguments(self) -> Arguments:
        """In the user's order: a PyTree round trip sorts a dict's keys."""
        x = {name: self.x[name] for name in self.x_names} if isinstance(self.x, dict) else self.x
        theta = None if self.theta is None else {name: self.theta[name] for name in self.theta_names}
        return {"x": x, "theta": theta or None}

    @classmethod
    def from_stored(cls, y_names: tuple[str, ...] | None, **arguments: Any) -> "Runs":
        return replaced(cls(**arguments), y_names=y_names)

    def __repr__(self) -> str:
        return f"Runs({self.rows} runs, x={list(self.x_names)}, theta={list(self.theta_names)}, y shape {self.y.shape})"


def _none(value: Any) -> bool:
    return value is None


def _sorted(y: np.ndarray, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if np.all(np.diff(support) > 0):
        return y, support
    points, first, which = np.unique(support, return_index=True, return_inverse=True)
    differs = np.argwhere(y != y[:, first[which]])
    if len(differs):
        run, column = differs[0]
        raise InputError(
            f"Runs support repeats the point {support[column]:g}, and run {run} has different values there. "
            "Keep one value a point."
        )
    return y[:, first], points
