"""The store of a campaign: a header, then one JSON line for each finished run, flushed to disk at once."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.runtime.errors import InputError
from jaxcal.simulators.external.worker import Outcome

FORMAT = 1
FILE = "campaign.jsonl"


class Store:
    def __init__(self, folder: Any, fingerprint: str) -> None:
        self.path = Path(folder) / FILE
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"Cannot keep runs in {folder}: {error.strerror}. Choose another folder.") from None
        try:
            self._lock()
            self.outcomes = self._read(fingerprint)
        except BaseException:
            self.close()
            raise

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another campaign is writing to {self.path}. Wait for it, or use another folder."
                ) from None
            except OSError:
                pass  # some network file systems have no locks

    def _read(self, fingerprint: str) -> dict[int, Outcome]:
        *lines, torn = self.path.read_bytes().split(b"\n")
        try:
            records = [json.loads(line) for line in lines]
            if records and records[0]["format"] > FORMAT:
                raise InputError(f"{self.path} was written by a newer jaxcal. Upgrade to read it.")
            if records and records[0]["fingerprint"] != fingerprint:
                raise InputError(
                    f"{self.path} holds runs of another design or key. Use the same ones, or another folder."
                )
            outcomes = {
                r["run"]: Outcome(r["status"], _output(r["output"]), r["reason"], r["seconds"]) for r in records[1:]
            }
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is damaged ({error}). Remove the bad line to repeat just that run."
            ) from None
        if torn:  # the process was killed as it wrote
            self.file.truncate(self.path.stat().st_size - len(torn))
        if not records:
            self._append([{"jaxcal": "campaign", "format": FORMAT, "fingerprint": fingerprint}])
        return outcomes

    def _append(self, records: list[dict[str, Any]]) -> None:
        data = memoryview("".join(json.dumps(record, default=np.ndarray.tolist) + "\n" for record in records).encode())
        try:
            while data:
                data = data[self.file.write(data) :]
            os.fsync(self.file.fileno())
        except OSError as error:
            raise OSError(
                f"Cannot write {self.path}: {error.strerror}. Earlier runs are kept; run it again to resume."
            ) from None

    def add(self, outcomes: dict[int, Outcome]) -> None:
        self._append([{"run": int(number)} | vars(outcome) for number, outcome in outcomes.items()])

    def close(self) -> None:
        self.file.close()


def _output(value: Any) -> Any:
    return value if value is None or isinstance(value, dict) else np.array(value, dtype=float)
