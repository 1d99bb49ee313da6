"""`jaxcal design` and `jaxcal simulate`."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcal.cli import sections
from jaxcal.cli.config import Config
from jaxcal.data.columns import element_names
from jaxcal.data.tables.selection import named
from jaxcal.data.tables.table import read_table
from jaxcal.priors.distributions import shape_of
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.files import refuse_existing, write_table
from jaxcal.simulators.campaigns.designs import Plan, design
from jaxcal.simulators.campaigns.simulate import simulate


def _plan(config: Config) -> Plan:
    """Without ranges for x, every theta is run at each of the field's inputs."""
    section = config.section("design")
    sections.check_arguments("[design]", design, section, ["priors", "key"])
    x = (
        sections.argument("[design] x", "x", section.pop("x"))
        if "x" in section
        else config.field()
        if "field" in config.settings
        else None
    )
    with sections.inside("[design]"):
        return design(config.priors(), key=config.seed, x=x, **section)


def _read_plan(config: Config, path: Path) -> Plan:
    shapes = {name: shape_of(prior) for name, prior in config.priors().items()}
    x = list(
        named("x", config.settings.get("field", {}).get("x") or list(config.settings.get("design", {}).get("x", [])))
    )
    table = read_table(path, [*x, *shapes])
    theta = {
        n: np.column_stack([table.numbers(e, "[parameters]") for e in element_names(n, s)]).reshape(-1, *s)
        for n, s in shapes.items()
    }
    return Plan({name: table.numbers(name, "x") for name in x} or None, theta)


def write_design(path: Path, out: Path, overwrite: bool) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    plan = _plan(Config(path))
    write_table(plan.to_frame(), out, overwrite)
    print(f"Wrote {plan.rows} runs to make to {out}")


def run_design(
    path: Path, out: Path, table: Path | None, workers: int | None, timeout: float | None, retry: bool, overwrite: bool
) -> None:
    if not overwrite:
        refuse_existing(out, "--overwrite")
    config = Config(path)
    plan, store = _read_plan(config, table) if table else _plan(config), out.with_name(f"{out.name}.store")
    given = config.settings.get("field", {}) | config.settings.get("runs", {})
    support = given["support"] if isinstance(given.get("support"), list) else None
    runs = simulate(
        config.simulator(),
        plan,
        key=config.seed,
        store=store,
        progress=True,
        workers=workers,
        timeout=timeout,
        retry=retry,
        support=support,
    )
    width, wanted = runs.table.shape[1], list(named("y", given.get("y", "y")).values())
    if not runs.y_names and len(wanted) != width:
        if len(wanted) > 1:
            raise InputError(
                f"Each run gives {width} values, but y names {len(wanted)} columns. Correct y; the runs are kept."
            )
        wanted = [wanted[0].replace("*", str(i)) if "*" in wanted[0] else f"{wanted[0]}_{i}" for i in range(width)]
    frame = pd.DataFrame(np.hstack([runs.matrix(), runs.table]), columns=[*runs.input_names, *(runs.y_names or wanted)])
    write_table(frame, out, overwrite)
    failures = out.with_name(f"{out.stem}.failures.csv")
    if runs.failures:
        reasons = pd.DataFrame(runs.failures).set_index("run")
        write_table(
            plan.to_frame()
            .join(reasons, how="inner", rsuffix="_")
            .rename_axis("run")
            .reset_index(allow_duplicates=True),
            failures,
            True,
        )
    else:
        failures.unlink(missing_ok=True)
    print(
        f"Wrote {runs.rows} runs to {out}"
        + f", and {len(runs.failures)} that failed to {failures}" * bool(runs.failures)
    )
