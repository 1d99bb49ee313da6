"""Writes drops.csv. The data are simulated, with g = 9.81 m/s^2, drag = 0.08 /m and timing errors of sd 0.03 s."""

import sys
from pathlib import Path

import numpy as np

height = np.repeat([1.0, 2, 4, 6, 9, 12, 16, 20, 25, 30], 3)
time = np.arccosh(np.exp(0.08 * height)) / np.sqrt(9.81 * 0.08) + np.random.default_rng(0).normal(0, 0.03, len(height))
path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("drops.csv")
np.savetxt(path, np.column_stack([height, time]), "%.3f", ",", header="height,time", comments="")
