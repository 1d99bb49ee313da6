"""`jaxcal predict`."""

import numpy as np
import pandas as pd

from tests.cli.commands import command


def test_predict_from_a_function(demo, folder):
    (folder / "new.csv").write_text("Height\n5\n10\n")
    assert "--config" in command("predict", demo / "posterior.nc", "new.csv", status=2)
    command("predict", demo / "posterior.nc", "new.csv", "--config", "config.toml")
    table = pd.read_csv("predictions.csv")
    truth = np.arccosh(np.exp(0.08 * table["height"])) / np.sqrt(9.81 * 0.08)
    assert np.all(np.abs(table["mean"] - truth) < 3 * table["sd"])
