"""Checks of what a user's model returns. Unchecked, each mistake would surface deep inside compiled code."""

import dataclasses
import numbers
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcal.gp.design import Design
from jaxcal.gp.surface import Fitted, PredictiveMoments, Surface
from jaxcal.runtime.checks import check_type
from jaxcal.runtime.errors import InputError

KEY = "key"  # the entry of a fit in which `emulate` records its key


def check_fields(module: eqx.Module) -> None:
    """Compiled code takes only numbers, so whatever else a model or a surface holds must be static."""
    for field in dataclasses.fields(module):
        if field.metadata.get("static"):
            continue
        for leaf in jax.tree.leaves(getattr(module, field.name)):
            if not (eqx.is_array(leaf) or isinstance(leaf, numbers.Number)):
                raise InputError(
                    f'The field "{field.name}" of {type(module).__name__} holds a {type(leaf).__name__}, which is not '
                    "a number or an array. Declare it with equinox.field(static=True)."
                )


def checked_fit(model_name: str, fitted: Mapping[str, ArrayLike]) -> Fitted:
    """As NumPy arrays, which is how a file gives it back."""
    what = f"{model_name}.estimate"
    check_type(f"What {what} returns", fitted, Mapping, "a dict of numbers and arrays")
    if KEY in fitted:
        raise InputError(f'{what} returned "{KEY}", under which emulate records its own key. Use another name.')
    arrays = {}
    for name, value in fitted.items():
        check_type(f"Each name that {what} returns", name, str, "a string")
        try:
            arrays[name] = np.asarray(value)
        except ValueError:
            arrays[name] = np.asarray(None)  # it is ragged, and is refused below
        if arrays[name].dtype.kind not in "biuf":
            raise InputError(
                f'{what} must return real numbers and regular arrays of them; "{name}" is a {type(value).__name__}. '
                "Return its numbers, and rebuild it in surface."
            )
    return arrays


def check_surface(model_name: str, surface: Surface, design: Design) -> None:
    """Trace it at two points, which runs nothing."""
    check_type(f"What {model_name}.surface returns", surface, Surface, "a jc.Surface")
    check_fields(surface)
    what = f"{type(surface).__name__}.pointwise"
    points = design.points[:2]
    try:
        moments = jax.eval_shape(type(surface).pointwise, surface, points)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{what} must run under jax.jit. Write it with jax.numpy, and declare any field that sets a shape or a "
            "branch with equinox.field(static=True)."
        ) from error
    check_type(f"What {what} returns", moments, PredictiveMoments, "a jc.PredictiveMoments")
    for name, part in moments._asdict().items():
        if np.shape(part) != (len(points),):
            raise InputError(
                f"{what} must give one {name} for each point; for {len(points)} points it gave shape {np.shape(part)}."
            )
