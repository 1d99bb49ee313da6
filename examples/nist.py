"""NIST's certified least-squares problems. Run as `python -m examples.nist`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcal as jc
from examples import datasets


def digits(got, certified):
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.min(np.nan_to_num(-np.log10(np.abs(np.array(list(got.values())) / certified - 1)), posinf=16)))


def solve(name):
    """A row for each start: the correct digits of the parameters and of their sds."""
    folder = datasets.folder("nist_strd")
    model = pd.read_csv(folder / "models.csv", index_col="name").loc[name]
    known, data = (
        pd.read_csv(folder / "parameters.csv").query("name == @name"),
        pd.read_csv(folder / "sets" / f"{name}.csv"),
    )
    names = {"__builtins__": {}} | {word: getattr(jnp, word) for word in ("exp", "sin", "cos", "arctan", "pi")}
    field = jc.Field(data.drop(columns="y"), data["y"] if model["response"] == "y" else np.log(data["y"]))

    def formula(x, theta):
        return eval(model["formula"], names, x | theta)

    for start in ("start1", "start2"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.CalibrationWarning)
            fit = jc.least_squares(formula, field, dict(zip(known["parameter"], known[start])))
        figures = digits(fit.params, known["certified"].values), digits(fit.sd, known["certified_sd"].values)
        yield name, start, *figures, fit.converged


def solve_all():
    names = pd.read_csv(datasets.folder("nist_strd") / "models.csv")["name"]
    return pd.DataFrame(
        [row for n in names for row in solve(n)], columns=["name", "start", "digits", "sd_digits", "converged"]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(solve_all().round(1).to_string())
