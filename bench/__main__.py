"""`python -m bench [CASE ...]`: run the comparisons, one at a time, into results.json and docs/performance.md."""

import datetime
import importlib
import importlib.metadata
import json
import re
import sys
from pathlib import Path

from bench.tools import isolated

CASES = ["full", "scattered", "density", "grid", "local", "curves", "flyer", "metropolis", "kalman", "hetgp", "abc"]
CASES += ["history", "tables", "startup", "many", "kohgpjax"]
RESULTS, PAGE = Path(__file__).with_name("results.json"), Path(__file__).parents[1] / "docs/performance.md"
COLUMNS = ["workload", "jaxcal", "baseline", "ratio", "target", "accuracy", "peak", "tenfold"]


def table(results):
    lines = [
        "| Workload | jaxcal | Baseline | Ratio | Target | Accuracy | LbfgsResult memory | At ten times the size |",
        "|---" * 8 + "|",
    ]
    rows = [row for name in CASES for row in results.get(name, {}).get("rows", [])]
    return "\n".join(lines + ["| " + " | ".join(str(row.get(column, "")) for column in COLUMNS) + " |" for row in rows])


def machine():
    from jaxcal.cli.bench import machine

    return machine() | {
        name: importlib.metadata.version(name) for name in ("scipy", "surmise", "hetgpy", "openturns", "pyabc")
    }


def main():
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}. The cases are: {' '.join(CASES)}")
    results, here = (
        json.loads(RESULTS.read_text()) if RESULTS.exists() else {},
        isolated(machine, module="bench.__main__")["result"],
    )
    for name in sys.argv[1:] or CASES:
        rows = importlib.import_module(f"bench.{name}").run()
        results[name] = {"date": str(datetime.date.today()), "machine": here, "rows": rows}
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        print(table({name: results[name]}).split("\n", 2)[2], flush=True)
        if PAGE.exists():
            PAGE.write_text(
                re.sub(
                    r"(?s)(<!-- table -->).*(<!-- end -->)",
                    lambda m: f"{m[1]}\n{table(results)}\n{m[2]}",
                    PAGE.read_text(),
                )
            )


if __name__ == "__main__":
    main()
