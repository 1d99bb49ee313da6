"""Simulators for worker processes. Importing this is quick."""

import os
import time
from contextlib import suppress
from pathlib import Path

import numpy as np


def moody(x, theta):
    case = round(theta["t"])
    if case == 1:
        raise ValueError("negative pressure")
    if case == 2:
        os._exit(1)
    if case == 3:
        time.sleep(600)
    return np.nan if case == 4 else 2 * theta["t"]


def logged(x, theta, seed):
    """Notes each call in the folder `RUN_LOG`. The first to find a file `die` there takes its process down."""
    folder = Path(os.environ["RUN_LOG"])
    with open(folder / "calls", "a") as file:
        file.write(f"{seed}\n")
    if theta["t"] > 0.5:
        # Removing the file is the claim: two workers could both see that it exists.
        with suppress(FileNotFoundError):
            (folder / "die").unlink()
            os._exit(1)
    time.sleep(float(os.environ.get("RUN_SECONDS", 0)))
    return theta["t"] + np.random.default_rng(seed).normal()
