"""Running an external program once, in a folder of its own. It imports no JAX."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.runtime.errors import InputError, listing, suggestion
from jaxcal.simulators.external.worker import RunFailed

_running: set[subprocess.Popen[bytes]] = set()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With everything that it started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if os.name == "nt":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)


def stop_all() -> None:
    """Programs have their own process groups, so Ctrl-C does not reach them."""
    for process in list(_running):
        _kill(process)


def fill(text: str, values: dict[str, Any]) -> str:
    """Replace each {name}. Other braces stay, unless they hold what looks like a misspelt name."""

    def one(match: re.Match[str]) -> str:
        if match[1] in values:
            return " ".join(
                f"{v:.0f}" if float(v).is_integer() and abs(v) < 1e15 else repr(float(v))
                for v in np.ravel(values[match[1]])
            )
        if (
            len(match[1]) > 3
            and (hint := suggestion(match[1], values))
            and text[match.start() - 1 : match.start()] != "$"
        ):
            raise InputError(f"The command has the placeholder {match[0]}.{hint} It can use: {listing(values)}.")
        return match[0]

    return re.sub(r"\{([^{}]+)\}", one, text)


def read_numbers(text: str) -> list[float]:
    """The last block of lines that hold nothing but numbers; log lines before it are ignored."""
    blocks: list[list[float]] = [[]]
    for line in filter(str.strip, text.splitlines()):
        try:
            blocks[-1] += [
                float(word.lower().replace("d", "e")) for word in re.split(r"[\s,;]+", line.strip(" \t,;[]"))
            ]
        except ValueError:
            blocks.append([])
    if not any(blocks):
        raise RunFailed(f"it wrote no line of numbers, only {text[-200:]!r}")
    return next(block for block in reversed(blocks) if block)


@dataclasses.dataclass(frozen=True)
class Program:
    args: tuple[str, ...]
    output: str | None
    templates: tuple[str, ...]
    timeout: float | None
    folder: str | None

    def __call__(self, x: Any, theta: dict[str, Any], seed: int, support: Any) -> np.ndarray:
        """One run for each row of x."""
        if x is not None and not isinstance(x, dict):
            x = {f"x{i}": column for i, column in enumerate(np.reshape(x, (len(x), -1)).T)}
        rows = [dict(zip(x, row)) for row in zip(*x.values())] if x else [{}]
        outputs = [self.run({"seed": (seed + i) % 2**31} | row | theta) for i, row in enumerate(rows)]
        if len(set(map(len, outputs))) > 1:
            raise RunFailed(f"its outputs differ in length: {sorted(set(map(len, outputs)))}")
        table = np.array(outputs)
        table = table[:, 0] if table.shape[1] == 1 else table
        return table if x else table[0]

    def run(self, values: dict[str, Any]) -> list[float]:
        args = [fill(arg, values) for arg in self.args]
        if self.folder:
            os.makedirs(self.folder, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.folder))
        try:
            (folder / "inputs.json").write_text(
                json.dumps({name: np.asarray(v).tolist() for name, v in values.items()})
            )
            for template in map(Path, self.templates):
                text = template.read_bytes().decode("utf-8", "surrogateescape")
                (folder / template.name).write_bytes(fill(text, values).encode("utf-8", "surrogateescape"))
            self._execute(args, folder)
            if not (result := folder / (self.output or "stdout.txt")).is_file():
                raise RunFailed(f"it did not write {self.output}")
            return read_numbers(result.read_text(errors="replace"))
        except (RunFailed, TimeoutError) as error:
            raise type(error)(f"{error} (see {folder})" if self.folder else str(error)) from None
        finally:
            if not self.folder:
                shutil.rmtree(folder, ignore_errors=True)

    def _execute(self, args: list[str], folder: Path) -> None:
        with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "wb") as err:
            process = subprocess.Popen(
                args, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )
        _running.add(process)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"no result within the limit of {self.timeout:g} s") from None
        finally:
            if process.poll() is None:
                _kill(process)
                process.wait()
            _running.discard(process)
        if status:
            last = (folder / "stderr.txt").read_text(errors="replace").strip()[-300:]
            raise RunFailed(f"exit status {status}: {last}" if status > 0 else f"killed by signal {-status}")
