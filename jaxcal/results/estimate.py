"""Point estimates."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal.data.columns import element_names, require_same_names
from jaxcal.gp.prediction import Prediction
from jaxcal.model.conditional.forecast import marginals
from jaxcal.model.conditional.request import request
from jaxcal.model.problem import Problem
from jaxcal.results import forecast
from jaxcal.results.posterior import as_html
from jaxcal.results.record import Record, file_contents
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.precision import is_64_bit, precision, require
from jaxcal.storage import archive
from jaxcal.target.batches import log_likelihoods


class Estimate(eqx.Module):
    """The best `params` found, and whether the search `converged`; `message` says why it stopped.

    What its method does not give is None.
    """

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
        """One for each element of each parameter: the order of `cov`."""
        return [label for name, value in self.params.items() for label in element_names(name, np.shape(value))]

    @property
    def cov(self) -> Float[np.ndarray, "p p"] | None:
        return self.arrays.get("cov")

    @property
    def sd(self) -> Params | None:
        return None if self.cov is None else self._by_name(np.sqrt(np.diagonal(self.cov)))

    @property
    def log_likelihood(self) -> float:
        if "log_likelihood" in self.arrays:
            return float(self.arrays["log_likelihood"])
        with precision(require(self.problem.dtype)):
            return float(log_likelihoods(self.problem.likelihood, self._batch(self._vector[None]))[0])

    @property
    def rss(self) -> float | None:
        """The weighted sum of squared residuals, from `least_squares`."""
        return float(self.arrays["rss"]) if "rss" in self.arrays else None

    @property
    def bootstrap(self) -> Params | None:
        """The refits to resampled residuals. They show the estimator's sampling spread, and are not a posterior."""
        return self._by_name(self.arrays["bootstrap"]) if "bootstrap" in self.arrays else None

    @property
    def hyperparameters(self) -> Params:
        """Of the discrepancy and noise that `least_squares` fitted to its residuals."""
        prefix = "hyperparameter_"
        return {name.removeprefix(prefix): value for name, value in self.arrays.items() if name.startswith(prefix)}

    @property
    def gain(self) -> Float[np.ndarray, "p values"] | None:
        """The Kalman gain K = A J' R^-1, over the field's values row by row."""
        return self.arrays.get("gain")

    def bias(self, theta: Params) -> Params | None:
        """(K J - I)(theta - mu): how far the prior pulls the estimate on average, if `theta` is the truth."""
        if "resolution" not in self.arrays:
            return None
        require_same_names("theta", list(theta), "the estimate", self.names)
        offset = np.concatenate([np.ravel(theta[name]) for name in self.names]) - self.arrays["prior_mean"]
        return self._by_name(self.arrays["resolution"] @ offset - offset)

    def summary(self) -> Any:
        import pandas as pd

        columns = {"estimate": self._vector} | ({} if self.cov is None else {"sd": np.sqrt(np.diagonal(self.cov))})
        if (refits := self.arrays.get("bootstrap")) is not None:
            low, high = np.quantile(refits, [0.025, 0.975], axis=0)
            columns |= {"bootstrap_sd": refits.std(axis=0), "bootstrap_q2.5": low, "bootstrap_q97.5": high}
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="parameter"))

    def predict(self, x: Any = None, of: str = "reality", *, support: Any = None) -> Prediction:
        """As `Posterior.predict`, at the estimate. A `cov` adds the parameters' uncertainty, to first order."""
        ask = request(self.problem, x, support, of)
        drawn = of == "observation" and not self.problem.traits.has_gaussian_errors
        if self.cov is None or drawn or not np.isfinite(self.cov).all() or not np.all(np.diagonal(self.cov) > 0):
            return forecast.forecast(self.problem, self._batch(self._vector[None]), ask)
        sd = np.sqrt(np.diagonal(self.cov))
        values, vectors = np.linalg.eigh(self.cov / np.outer(sd, sd))
        step = 1e-3 if is_64_bit() and self.problem.execution.differentiable else 0.3
        shifts = step * (vectors * np.sqrt(np.maximum(values, 0))).T * sd
        params = self._batch(self._vector + np.vstack([0 * sd, shifts, -shifts]))
        means, variances, noise = marginals(self.problem, params, ask)
        slopes = (means[1 : 1 + len(sd)] - means[1 + len(sd) :]) / (2 * step)
        return Prediction(means[0], variances[0] + np.sum(slopes**2, axis=0), noise[0], ask.at.support)

    def save(self, path: Any, *, overwrite: bool = False) -> None:
        """As netCDF, for `jc.load`."""
        parts = {
            "values": self.values,
            "arrays": self.arrays,
            "names": self.names,
            "converged": self.converged,
            "message": self.message,
        }
        archive.write(
            path,
            "estimate",
            file_contents(self.problem, self.record, parts),
            key_data=self.record.key,
            overwrite=overwrite,
        )

    def _repr_html_(self) -> str:
        return as_html(repr(self).partition("\n")[0], self.summary(), self.record.notes)

    def flat(self) -> Params:
        """The estimate as a batch of one."""
        return self._batch(self._vector[None])

    @property
    def _vector(self) -> Float[np.ndarray, " p"]:
        return np.concatenate([np.ravel(value) for value in self.values])

    def _by_name(self, vectors: Float[np.ndarray, "*batch p"]) -> Params:
        parts = np.split(vectors, np.cumsum([np.size(value) for value in self.values])[:-1], axis=-1)
        return {
            n: part.reshape((*vectors.shape[:-1], *np.shape(v)))[()]
            for n, v, part in zip(self.names, self.values, parts)
        }

    def _batch(self, vectors: Float[np.ndarray, "size p"]) -> Params:
        fixed = {
            name: np.broadcast_to(value, (len(vectors), *value.shape)) for name, value in self.hyperparameters.items()
        }
        return self._by_name(vectors) | fixed

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        table = self.summary().to_string(float_format="{:.6g}".format)
        return f"Estimate by {self.record.method}, {status}: {self.message}\n{table}"
