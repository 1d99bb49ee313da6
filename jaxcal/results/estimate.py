"""Point estimates."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxcal.data.columns import element_names
from jaxcal.emulators.prediction import Prediction
from jaxcal.model.problem import Problem
from jaxcal.results import forecast
from jaxcal.results.posterior import Record
from jaxcal.runtime.arrays import Params


class Estimate(eqx.Module):
    """The best `params` found, and whether the search `converged`; `message` says why it stopped."""

    problem: Problem
    values: tuple[np.ndarray, ...]
    arrays: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    message: str = eqx.field(static=True)
    record: Record = eqx.field(static=True)

    @property
    def params(self) -> Params:
        return {name: np.asarray(value)[()] for name, value in zip(self.names, self.values)}

    @property
    def labels(self) -> list[str]:
        """One for each element of each parameter."""
        return [label for name, value in self.params.items() for label in element_names(name, np.shape(value))]

    @property
    def log_likelihood(self) -> float:
        return float(self.arrays["log_likelihood"])

    def summary(self) -> Any:
        import pandas as pd

        values = np.concatenate([np.ravel(value) for value in self.values])
        return pd.DataFrame({"estimate": values}, index=pd.Index(self.labels, name="parameter"))

    def predict(self, x: Any = None, of: str = "reality", *, support: Any = None) -> Prediction:
        """As `Posterior.predict`, at the estimate: the uncertainty of the parameters is left out."""
        params = {name: np.asarray(value)[None] for name, value in self.params.items()}
        return forecast.forecast(self.problem, params, forecast.request(self.problem, x, support, of))

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        table = self.summary().to_string(float_format="{:.6g}".format)
        return f"Estimate by {self.record.method}, {status}: {self.message}\n{table}"
