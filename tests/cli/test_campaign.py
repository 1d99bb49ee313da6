"""`jaxcal design` and `jaxcal simulate`."""

import sys

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.cli.commands import command, edit


def test_design_and_simulate(folder):
    (folder / "solver.py").write_text("import sys; g, h = map(float, sys.argv[1:]); print((2 * h / g) ** 0.5)")
    edit(
        folder,
        '{ function = "model.py:fall_time" }',
        f"{{ command = ['{sys.executable}', 'solver.py', '{{g}}', '{{height}}'] }}",
    )
    edit(folder, "[method]", "[design]\nsize = 6\nx = { height = [1, 30] }\n[method]")
    command("design", "config.toml")
    command("simulate", "config.toml", "--design", "design.csv")
    runs = pd.read_csv("runs.csv")
    assert_allclose(runs[["height", "g", "drag"]], pd.read_csv("design.csv"))
    assert_allclose(runs["time"], np.sqrt(2 * runs["height"] / runs["g"]))
