import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.tools import ROOT, timed


def run():
    with tempfile.TemporaryDirectory() as folder:

        def demo(out):
            command = [
                sys.executable,
                "-m",
                "jaxcal",
                "run",
                "examples/ball_drop/config.toml",
                "--out",
                f"{folder}/{out}",
            ]
            subprocess.run(
                command, cwd=ROOT, env=os.environ | {"JAXCAL_CACHE": f"{folder}/cache"}, check=True, capture_output=True
            )
            return Path(folder, out, "summary.csv").read_text()

        (first, before), (second, after) = timed(lambda: demo("first")), timed(lambda: demo("second"))
    row = {
        "workload": "`jaxcal run` of the demo, repeated",
        "jaxcal": f"{second:.1f} s",
        "baseline": f"its first run: {first:.1f} s",
    }
    return [
        row
        | {
            "ratio": f"costs {second / first:.2f}",
            "target": "at most 0.5",
            "accuracy": "same summary" if before == after else "differs",
        }
    ]
