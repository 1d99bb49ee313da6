import compileall
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.tools import ROOT, gigabytes, isolated, timed


def first_and_second():
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXCAL_CACHE": f"{folder}/cache"}

        def demo(out):
            command = [sys.executable, "-m", "jaxcal", "run", "examples/ball_drop/config.toml", "--out", out]
            subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
            return Path(out, "summary.csv").read_text()

        (first, before), (second, after) = timed(lambda: demo(f"{folder}/a")), timed(lambda: demo(f"{folder}/b"))
    return first, second, before == after, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


def run():
    compileall.compile_dir(ROOT / "jaxcal", quiet=1)  # as pip does when it installs
    first, second, same, peak = np.transpose([isolated(first_and_second)["result"] for _ in range(5)])
    row = {
        "workload": "`jaxcal run` of the demo, repeated; median of 5",
        "jaxcal": f"{np.median(second):.1f} s",
        "baseline": f"its first run: {np.median(first):.1f} s",
        "ratio": f"costs {np.median(second / first):.2f}",
        "target": "at most 0.5",
        "peak": gigabytes(peak.max()),
        "accuracy": "same summary" if same.all() else "the summaries differ",
    }
    return [row]
