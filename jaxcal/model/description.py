"""A problem in words, for the report and for `jaxcal check`."""

from typing import NamedTuple

from jaxcal.model.problem import Problem
from jaxcal.priors.distributions import describe, is_prior
from jaxcal.runtime.errors import listing


class Fact(NamedTuple):
    title: str
    text: str


def model_facts(problem: Problem) -> list[Fact]:
    field = problem.field
    outputs = listing(field.y_names or ["y"], 4)
    discrepancy = problem.options.discrepancy
    facts = [
        Fact("Field", f"{field.rows:,} rows of {outputs}, at {field.sites:,} settings of {listing(field.x_names)}"),
        Fact("Simulator", problem.simulator.describe()),
        Fact("Discrepancy", "none" if discrepancy is None else discrepancy.describe()),
        Fact("Noise", problem.likelihood.experiment.likelihood.describe()),
    ]
    if problem.emulators:
        facts.append(Fact("Coupling", problem.options.coupling))
    for name, setting in (problem.priors | problem.free).items():
        text = describe(setting)
        facts.append(Fact(name, text if is_prior(setting) else f"fixed at {text}"))
    return facts
