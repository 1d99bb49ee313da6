"""A run's state on disk, with what is needed to tell that it belongs to this very run.

It is an .npz file: the method's own arrays, a `probe` of the user's code, the arrays of the problem's defaults, and a
JSON `header`. Format 1 has no defaults.
"""

import io
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.runtime.arrays import Array
from jaxcal.runtime.errors import InputError
from jaxcal.runtime.files import PathLike, write_atomically
from jaxcal.storage.codec import Decoder, Encoder

FORMAT = 2
_SECONDS = 5  # between writes, and so the most work that a crash loses
_WORK_PER_WRITE = 10  # however large it grows, writing takes under a tenth of the run
_DEFAULTS_PREFIX = "defaults_"
_RESERVED = ("header", "probe", "file", "allow_pickle")  # ours, and the arguments of numpy.savez
_FIX = "Delete it to start afresh, or name another checkpoint."


class ForeignCheckpoint(InputError):
    """It is sound, but from another run."""


class Saved(NamedTuple):
    """What a checkpoint file holds."""

    state: dict[str, np.ndarray]
    identity: dict[str, str]
    probe: np.ndarray
    defaults: object  # None in format 1


class Checkpoint:
    """The file in which a method keeps its state. A method uses `load`, `is_due` and `save`."""

    def __init__(self, path: PathLike, identity: dict[str, str]) -> None:
        """Read what is there, and refuse it if any digest in `identity` differs."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f'checkpoint must be the path of a file, such as "run.checkpoint"; got {path!r}.')
        self.path = Path(path) / "checkpoint.npz" if os.path.isdir(path) else Path(path)
        self.identity = identity
        self.probe: np.ndarray = np.zeros(0)
        self.defaults: object = None
        self.seconds = _interval()
        self.due = time.monotonic() + self.seconds
        self.saved = _read(self.path) if self.path.exists() else None
        for part, digest in identity.items():
            if self.saved and self.saved.identity.get(part) != digest:
                raise self._foreign(part)

    def begin(self, probe: np.ndarray, defaults: object) -> None:
        """Take what this run's code gives at a few points, and refuse a file whose code gave other values."""
        if self.saved:
            tolerance = 1e-5 if self.saved.probe.dtype == np.float32 else 1e-9  # other processors round otherwise
            if not np.allclose(self.saved.probe, probe, rtol=tolerance, equal_nan=True):
                raise self._foreign("simulator")
        self.probe = probe
        self.defaults = defaults
        self.due = time.monotonic() + self.seconds

    def load(self) -> dict[str, np.ndarray] | None:
        """The state to resume from.

        Returns:
            The arrays that an earlier call last saved, or None if the run is new.
        """
        return dict(self.saved.state) if self.saved else None

    @property
    def is_due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() >= self.due

    def save(self, arrays: Mapping[str, Array]) -> None:
        """Replace the file, atomically.

        Args:
            arrays: All that the method needs in order to go on, by name.
        """
        for name in arrays:
            if name in _RESERVED or name.startswith(_DEFAULTS_PREFIX):
                raise InputError(f'A checkpoint has its own use for the name "{name}". Give that array another.')
        began = time.monotonic()
        encode = Encoder()
        header = {
            "jaxcal": "checkpoint",
            "format": FORMAT,
            "identity": self.identity,
            "defaults": encode(self.defaults),
            "default_arrays": len(encode.arrays),
        }
        defaults = {f"{_DEFAULTS_PREFIX}{i}": array for i, array in enumerate(encode.arrays)}
        buffer = io.BytesIO()
        np.savez(buffer, header=json.dumps(header), probe=self.probe, **defaults, **arrays)  # type: ignore[arg-type]
        if jax.process_index() == 0:
            write_atomically(self.path, buffer.getbuffer(), overwrite=True)
        writing = time.monotonic() - began
        self.due = time.monotonic() + max(self.seconds, _WORK_PER_WRITE * writing)

    def _foreign(self, part: str) -> ForeignCheckpoint:
        return ForeignCheckpoint(f"The checkpoint {self.path} is from a run that differs in its {part}. {_FIX}")


def _interval() -> float:
    try:
        return float(os.environ.get("JAXCAL_CHECKPOINT_SECONDS", _SECONDS))
    except ValueError:
        raise InputError("JAXCAL_CHECKPOINT_SECONDS must be a number of seconds.") from None


def _read(path: Path) -> Saved:
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] > FORMAT:
            raise InputError(f"The checkpoint {path} has a newer format than this jaxcal reads. Upgrade jaxcal.")
        probe = arrays.pop("probe")
        default_arrays = [arrays.pop(f"{_DEFAULTS_PREFIX}{i}") for i in range(header.get("default_arrays", 0))]
        defaults = Decoder(default_arrays, {})(header.get("defaults"))
        return Saved(arrays, header["identity"], probe, defaults)
    except InputError:
        raise
    except Exception as error:  # zip and npy fail in many ways
        raise InputError(f"The checkpoint {path} is damaged, or is no checkpoint ({error}). {_FIX}") from error
