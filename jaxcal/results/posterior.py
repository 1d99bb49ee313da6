"""Draws from a posterior, and what follows from them."""

import html
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxcal._version import __version__
from jaxcal.data.columns import element_names
from jaxcal.gp.prediction import Prediction
from jaxcal.model.conditional.coefficients import draw_coefficients
from jaxcal.model.conditional.forecast import realisations
from jaxcal.model.conditional.request import request
from jaxcal.model.problem import Problem
from jaxcal.results import forecast
from jaxcal.results.diagnostics.convergence import chain_statistics, convergence_problems
from jaxcal.results.diagnostics.findings import Finding, findings
from jaxcal.results.diagnostics.loo import LeftOut, leave_one_out
from jaxcal.results.record import Record, file_contents
from jaxcal.runtime.arrays import Params
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import warn
from jaxcal.runtime.keys import Key, generator, new_key_data
from jaxcal.storage import archive
from jaxcal.storage.netcdf import Group, labelled_group, to_datatree
from jaxcal.target.batches import evenly

QUANTILES = {"q2.5": 0.025, "q5": 0.05, "q50": 0.5, "q95": 0.95, "q97.5": 0.975}


_FINDINGS: dict[int, list[Finding]] = {}  # by the id of a living posterior, which is itself immutable


def as_html(title: str, table: Any, doubts: Iterable[str]) -> str:
    items = "".join(f"<li>{html.escape(doubt)}</li>" for doubt in doubts)
    body = table.to_html(float_format="{:.4g}".format)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(title)}</b></p>{body}<ul>{items}</ul></div>'


def elements(draws: Params) -> Iterator[tuple[str, Float[np.ndarray, "chain draw"]]]:
    """Each scalar among the draws, with its label."""
    for name, values in draws.items():
        columns = np.asarray(values, dtype=float).reshape(*values.shape[:2], -1)
        yield from zip(element_names(name, values.shape[2:]), np.moveaxis(columns, 2, 0))


class Population(NamedTuple):
    """ABC's weighted particles."""

    values: dict[str, np.ndarray]
    weights: Float[np.ndarray, " particles"]

    def summary(self, values: Float[np.ndarray, " particles"]) -> list[float]:
        mean, size = self.weights @ values, 1 / np.sum(self.weights**2)
        quantiles = np.quantile(values, list(QUANTILES.values()), weights=self.weights, method="inverted_cdf")
        return [mean, np.sqrt(self.weights @ (values - mean) ** 2), *quantiles, size, size, np.nan]


class Posterior(eqx.Module):
    """`draws[name]` has shape (chain, draw, ...), in the user's units. `stats` and `figures` are the sampler's own.

    After ABC the draws are a resampling of the weighted `population`, and the summary uses the weights.
    """

    problem: Problem
    values: tuple[np.ndarray, ...]
    stats: dict[str, np.ndarray]
    figures: dict[str, float]
    names: tuple[str, ...] = eqx.field(static=True)
    record: Record = eqx.field(static=True)
    population: Population | None = None

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        return dict(zip(self.names, self.values))

    @property
    def log_evidence(self) -> float | None:
        """None unless the method estimates it."""
        return self.figures.get("log_evidence")

    def summary(self, *, diagnose: bool = True) -> Any:
        """A DataFrame with a row for each parameter: mean, sd, quantiles, bulk and tail ESS, and R-hat.

        It also warns of what `diagnose` finds in the model, and lists all findings in the table's `attrs["warnings"]`.
        """
        table = self._table()
        if diagnose:
            table.attrs["warnings"] = [str(finding) for finding in self.diagnose()]
            for finding in self._findings():
                warn(str(finding))
        return table

    def diagnose(self) -> list[Finding]:
        """Every reason found to doubt this posterior, each with what to do next. A healthy problem has none."""
        return [Finding("sampling", (), text, "") for text in self.sampling_problems()] + self._findings()

    def _findings(self) -> list[Finding]:
        if not isinstance(self.problem, Problem):  # it was loaded without its functions
            return []
        if id(self) not in _FINDINGS:
            _FINDINGS[id(self)] = list(findings(self.problem, self.flat()))
            weakref.finalize(self, _FINDINGS.pop, id(self))
        return _FINDINGS[id(self)]

    def _table(self) -> Any:
        import pandas as pd

        if self.population is None:
            rows = {name: self._summarise(values) for name, values in elements(self.draws)}
        else:
            particles = {name: self.population.values[name][None] for name in self.names}
            rows = {name: self.population.summary(values[0]) for name, values in elements(particles)}
        columns = ["mean", "sd", *QUANTILES, "ess_bulk", "ess_tail", "r_hat"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")

    def _summarise(self, values: np.ndarray) -> list[float]:
        sd = values.std(ddof=1) if values.size > 1 else np.nan
        return [values.mean(), sd, *np.quantile(values, list(QUANTILES.values())), *chain_statistics(values)]

    def predict(
        self, x: Any = None, of: str = "reality", *, support: Any = None, draws: int | None = None
    ) -> Prediction:
        """ "reality", "simulator", "discrepancy" or a new "observation" at `x`, given the field data.

        Without `x` it is at the field's own rows. The result is the mixture over `draws` evenly spaced draws.
        """
        ask = request(self.problem, x, support, of)
        return forecast.forecast(self.problem, self.flat(), ask, None if draws is None else check_int("draws", draws))

    def sample(
        self, x: Any = None, of: str = "reality", *, key: Key, support: Any = None, draws: int = 200
    ) -> Float[np.ndarray, "draws n *d"]:
        """As `predict`, but joint draws across the rows of `x`, each from another posterior draw."""
        ask, params = (
            request(self.problem, x, support, of),
            evenly(self.flat(), check_int("draws", draws)),
        )
        return realisations(self.problem, params, ask, new_key_data(generator(key), len(params[self.names[0]])))

    def trend(self, *, key: Key, draws: int = 1000) -> dict[str, Float[np.ndarray, "draws terms"]]:
        """Draws of the "emulator" and "discrepancy" trends: the intercept and then slopes, in the user's units."""
        params = evenly(self.flat(), check_int("draws", draws))
        return draw_coefficients(self.problem, params, new_key_data(generator(key), len(params[self.names[0]])))

    def loo(self) -> LeftOut:
        """Each row of the field predicted from the others: its `log_density`, `error`, `sd` and `pareto_k`."""
        return leave_one_out(self.problem, self.flat())

    def to_datatree(self) -> Any:
        """An `xarray.DataTree` in ArviZ's layout."""
        return to_datatree(self._arviz_groups())

    def save(self, path: Any, *, overwrite: bool = False) -> None:
        """As netCDF, for ArviZ and `jc.load`."""
        parts = {
            "names": self.names,
            "figures": self.figures,
            "population": self.population,
            "stats": sorted(self.stats),
        }
        archive.write(
            path,
            "posterior",
            file_contents(self.problem, self.record, parts),
            key_data=self.record.key,
            overwrite=overwrite,
            chains=archive.Chains(self.draws, self.stats),
            groups=self._arviz_groups(),
        )

    def _arviz_groups(self) -> dict[str, Group]:
        credit = {"inference_library": "jaxcal", "inference_library_version": __version__}
        groups = {"posterior": labelled_group(self.draws, ("chain", "draw"), **credit)}
        if self.stats:
            groups["sample_stats"] = labelled_group(self.stats, ("chain", "draw"))
        if isinstance(self.problem, Problem):
            field = self.problem.field
            groups["observed_data"] = labelled_group({"y": field.y}, ("row",))
            if field.x_names:
                columns = {f"x_{name}": column for name, column in zip(field.x_names, field.matrix().T)}
                groups["constant_data"] = labelled_group(columns, ("row",))
        return groups

    def flat(self) -> Params:
        """The draws of all chains, end to end."""
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}

    def sampling_problems(self) -> list[str]:
        diverging = self.stats.get("diverging", np.zeros(1))
        return [*convergence_problems(self._table(), int(diverging.sum()), diverging.size), *self.record.notes]

    def __repr__(self) -> str:
        chains, draws = self.values[0].shape[:2]
        table = self._table().drop(columns=["q5", "q95"]).to_string(float_format="{:.4g}".format)
        return f"Posterior by {self.record.method}: {chains} chains of {draws} draws\n{table}"

    def _repr_html_(self) -> str:
        return as_html(f"Posterior by {self.record.method}", self._table(), map(str, self.diagnose()))
