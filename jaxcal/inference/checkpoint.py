"""A run's state on disk, with what is needed to tell that it belongs to this very run."""

import io
import json
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcal.inference.starts import log_densities
from jaxcal.model.evaluate import thetas_of
from jaxcal.priors.independent import Target
from jaxcal.results.codec import Encoder
from jaxcal.runtime.arrays import fingerprint
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.files import write_atomically

FORMAT = 1


class ForeignCheckpoint(InputError):
    """It is sound, but from another run."""


def _probe(target: Target) -> np.ndarray:
    """A function cannot be stored, so it is known by what it gives at a few fixed points."""
    problem, rng = target.model, np.random.default_rng(0)
    positions = target.space.draw(rng, 4)
    if not problem.simulator.stochastic:
        return log_densities(target, positions)
    if not problem.simulator.traceable:
        return np.zeros(0)  # runs would count against ABC's budget
    return problem.simulator.draw_many(problem.field, thetas_of(problem, target.space.params(positions)), 4, rng)


class Checkpoint:
    def __init__(self, path: Any, target: Target, method: Any, key: tuple[int, ...]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f'checkpoint must be the path of a file, such as "run.checkpoint"; got {path!r}.')
        self.path = Path(path) / "checkpoint.npz" if os.path.isdir(path) else Path(path)
        try:
            self.seconds = float(os.environ.get("JAXCAL_CHECKPOINT_SECONDS", 5))
        except ValueError:
            raise InputError("JAXCAL_CHECKPOINT_SECONDS must be a number of seconds.") from None
        encode = Encoder()
        self.identity = {
            "data, model or priors": fingerprint(json.dumps(encode(target.model)), encode.arrays),
            "method": fingerprint(repr(method)),
            "key": fingerprint(key),
        }
        self.probe = _probe(target) if encode.needs else np.zeros(0)
        self.due = time.monotonic() + self.seconds

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def load(self) -> dict[str, np.ndarray] | None:
        if not self.path.exists():
            return None
        fix = "Delete it to start afresh, or name another checkpoint."
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            newer = header["format"] > FORMAT
            identity, probe = (None, None) if newer else (header["identity"], arrays.pop("probe"))
        except Exception as error:  # zip and npy fail in many ways
            raise InputError(f"The checkpoint {self.path} is damaged, or is no checkpoint ({error}). {fix}") from error
        if identity is None or probe is None:
            raise InputError(f"The checkpoint {self.path} has a newer format than this jaxcal reads. Upgrade jaxcal.")
        differing = [name for name, value in self.identity.items() if identity.get(name) != value]
        if not differing and not np.allclose(
            probe, self.probe, rtol=1e-5 if probe.dtype == np.float32 else 1e-9, equal_nan=True
        ):
            differing = ["simulator"]
        if differing:
            raise ForeignCheckpoint(
                f"The checkpoint {self.path} is from a run that differs in its {differing[0]}. {fix}"
            )
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        began, buffer = time.monotonic(), io.BytesIO()
        header = json.dumps({"jaxcal": "checkpoint", "format": FORMAT, "identity": self.identity})
        np.savez(buffer, header=header, probe=self.probe, **arrays)
        if jax.process_index() == 0:
            write_atomically(self.path, buffer.getbuffer(), overwrite=True)
        # However large it grows, writing takes under a tenth of the run.
        self.due = time.monotonic() + max(self.seconds, 10 * (time.monotonic() - began))
