"""`jaxcal run`."""

from pathlib import Path

from jaxcal.cli.config import Config
from jaxcal.inference.calibrate import calibrate
from jaxcal.runtime.errors import InputError


def run_config(path: Path, out: Path, overwrite: bool) -> None:
    study = Config(path).study()
    if (out / "summary.csv").exists() and not overwrite:
        raise InputError(f"{out} already holds a result. Choose another folder, or add --overwrite.")
    out.mkdir(parents=True, exist_ok=True)
    posterior = calibrate(study.problem(), study.method, key=study.seed, progress=True)
    posterior.summary().to_csv(out / "summary.csv")
    print(posterior)
