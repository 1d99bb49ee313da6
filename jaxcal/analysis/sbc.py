"""Simulation-based calibration (Talts et al. 2018): are the posteriors right, on data drawn from the model itself?"""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Int

from jaxcal.inference.many import check_batchable, sample_each
from jaxcal.inference.mcmc.nuts import NUTS
from jaxcal.model.conditional.synthetic import draw_data_sets
from jaxcal.model.problem import Problem, require_problem
from jaxcal.results.posterior import elements
from jaxcal.runtime.checks import check_int
from jaxcal.runtime.errors import InputError, listing, warn
from jaxcal.runtime.keys import Key, generator, new_key_data
from jaxcal.runtime.parallel.chunks import map_chunks
from jaxcal.runtime.precision import precision, require
from jaxcal.target.target import Target

_KEPT = 49  # thinned draws that each truth is ranked among
_BINS = 10
_ALARM = 0.005  # for all quantities together


@dataclasses.dataclass(frozen=True, repr=False)
class Ranks:
    """Where each true value fell among 49 posterior draws, from 0 to 49. `log_density` ranks the fit as a whole."""

    ranks: dict[str, Int[np.ndarray, " replicates"]]
    coverage: dict[str, float]  # of central 90% intervals

    def summary(self) -> Any:
        """For each quantity, the p-value of a chi-squared test of uniform ranks, and the coverage."""
        import pandas as pd

        counts = {name: np.bincount(r * _BINS // (_KEPT + 1), minlength=_BINS) for name, r in self.ranks.items()}
        columns = {
            "p_value": {name: scipy.stats.chisquare(c).pvalue for name, c in counts.items()},
            "coverage_90": self.coverage,
        }
        return pd.DataFrame(columns).rename_axis("parameter")

    @property
    def failed(self) -> list[str]:
        """The quantities whose ranks are not uniform. A sound problem has any in under 1 run of 200."""
        table = self.summary()
        return list(table.index[table["p_value"] < _ALARM / len(table)])

    def __repr__(self) -> str:
        verdict = f"ranks are not uniform for {listing(self.failed)}" if self.failed else "ranks are uniform"
        return f"Simulation-based calibration: {verdict}\n{self.summary().to_string(float_format='{:.3g}'.format)}"


def _density(target: Target, item: Any) -> jax.Array:
    return target.with_likelihood(target.likelihood.with_data(item[0])).log_density(item[1])


def sbc(
    problem: Problem, *, key: Key, replicates: int = 200, method: NUTS | None = None, truth: Problem | None = None
) -> Ranks:
    """Draw parameters from the priors and data from the model, calibrate each data set, and rank the truths.

    Under full coupling the runs are drawn afresh too. `truth` is another problem with the same parameters, from which
    the data are drawn instead: it shows what a wrong assumption would do. It warns if the ranks are not uniform.
    """
    method, source = method or NUTS(1, 300, 500), problem if truth is None else truth
    check_batchable(problem, method)
    require_problem(source, likelihood=False)
    if problem.free.keys() - source.free.keys() or (source.field.y.shape, source.coupling) != (
        problem.field.y.shape,
        problem.coupling,
    ):
        raise InputError("truth needs the problem's free parameters, its coupling, and a field of the same shape.")
    check_int("The method's draws", method.draws or 1000, _KEPT)
    rng, replicates = generator(key), check_int("replicates", replicates, 5 * _BINS)
    with precision(require(problem.dtype)):
        target, space = problem.unconstrained(), source.unconstrained().priors
        true = space.params(space.draw(rng, replicates))
        data = draw_data_sets(source, true, new_key_data(rng, replicates))
        if not np.array_equal(np.isfinite(data["y"]), np.broadcast_to(np.isfinite(problem.field.y), data["y"].shape)):
            raise InputError(
                "The simulator gives NaN in part of the priors, so no data can be drawn there. Narrow them."
            )
        sampled = sample_each(problem, target, method, data, rng)
        draws = target.priors.params(sampled["position"]) | {"log_density": sampled["lp"]}
        density = map_chunks(
            _density, target, (data, target.priors.positions(true, (replicates,))), problem.execution.evaluation_bytes
        )
    true = {name: true[name] for name in problem.free} | {"log_density": density}
    truths = dict(elements({name: values[:, None] for name, values in true.items()}))
    ranks, coverage = {}, {}
    for name, values in elements({name: v.reshape(replicates, -1, *v.shape[3:]) for name, v in draws.items()}):
        ranks[name] = np.sum(values[:, np.linspace(0, values.shape[1] - 1, _KEPT).astype(int)] < truths[name], axis=1)
        coverage[name] = float(np.mean(np.abs(np.mean(values < truths[name], axis=1) - 0.5) < 0.45))
    result = Ranks(ranks, coverage)
    if result.failed:
        warn(
            f"The ranks of {listing(result.failed)} are not uniform: "
            "the likelihood is wrong for these data, or the chains are too short."
        )
    return result
