"""The store of a campaign: a header, then one JSON line for each finished run, flushed to disk at once."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np

from jaxcal.runtime.errors import InputError
from jaxcal.runtime.files import PathLike
from jaxcal.simulators.external.worker import Outcome, Status

FORMAT = 1
FILE = "campaign.jsonl"


class _Header(TypedDict):
    """The first line."""

    jaxcal: str
    format: int
    fingerprint: str


class _Record(TypedDict):
    """Each later line. Where a run has several, the last counts."""

    run: int
    status: Status
    output: float | list[float] | dict[str, float] | None
    reason: str
    seconds: float


class Store:
    """An open store, which no other campaign can write to until it is closed.

    Attributes:
        outcomes: What it held when it was opened, by the number of the run.
    """

    def __init__(self, folder: PathLike, fingerprint: str) -> None:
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

    def add(self, outcomes: Mapping[int, Outcome]) -> None:
        self._append([_as_record(number, outcome) for number, outcome in outcomes.items()])

    def close(self) -> None:
        self.file.close()

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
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
        """Read the file, and leave it ready to be added to."""
        *lines, torn = self.path.read_bytes().split(b"\n")
        outcomes = self._parse(lines, fingerprint) if lines else {}
        if torn:  # the process was killed as it wrote
            self.file.truncate(self.path.stat().st_size - len(torn))
        if not lines:
            self._append([_Header(jaxcal="campaign", format=FORMAT, fingerprint=fingerprint)])
        return outcomes

    def _parse(self, lines: list[bytes], fingerprint: str) -> dict[int, Outcome]:
        try:
            header, *records = map(json.loads, lines)
            self._check(header, fingerprint)
            return {record["run"]: _as_outcome(record) for record in records}
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is damaged ({error}). Remove the bad line to repeat just that run."
            ) from None

    def _check(self, header: _Header, fingerprint: str) -> None:
        if header["format"] > FORMAT:
            raise InputError(f"{self.path} was written by a newer jaxcal. Upgrade to read it.")
        if header["fingerprint"] != fingerprint:
            raise InputError(f"{self.path} holds runs of another design or key. Use the same ones, or another folder.")

    def _append(self, records: Sequence[_Header | _Record]) -> None:
        text = "".join(json.dumps(record, default=np.ndarray.tolist) + "\n" for record in records)
        unwritten = memoryview(text.encode())
        try:
            while unwritten:  # an unbuffered write may take only a part
                written = self.file.write(unwritten)
                unwritten = unwritten[written:]
            os.fsync(self.file.fileno())
        except OSError as error:
            raise OSError(
                f"Cannot write {self.path}: {error.strerror}. Earlier runs are kept; run it again to resume."
            ) from None


def _as_record(number: int, outcome: Outcome) -> _Record:
    return _Record(
        run=int(number), status=outcome.status, output=outcome.output, reason=outcome.reason, seconds=outcome.seconds
    )


def _as_outcome(record: _Record) -> Outcome:
    status = record["status"]
    stored = record["output"]
    output = stored if stored is None or isinstance(stored, dict) else np.array(stored, dtype=float)
    return Outcome(status, output, record["reason"], record["seconds"])
