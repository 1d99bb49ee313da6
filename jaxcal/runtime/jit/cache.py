"""What the command keeps between processes: JAX's compiled code, and the traced programs that it is looked up by.

Tracing a sampler, and importing its library, take longer than compiling it.
"""

import contextlib
import hashlib
import importlib.metadata
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxcal.runtime.arrays import Opaque
from jaxcal.runtime.files import write_atomically
from jaxcal.runtime.jit.signature import Unnamed, signature

_TRACED = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax", "optax", "equinox")


def use_persistent_cache() -> Path | None:
    """Keep compiled code in `JAXCAL_CACHE` (empty: nowhere) or the user's cache folder, which is returned.

    JAX runs what it finds there, so the folder is used only if nobody else can write to it.
    """
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxcal"
    folder = os.environ.get("JAXCAL_CACHE", str(default))
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.stat(folder)
    except OSError:
        return None
    private = os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    if not (private and os.access(folder, os.W_OK)):
        return None
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return Path(folder)


def _digest(*parts: str | bytes) -> str:
    each = (hashlib.sha256(part.encode() if isinstance(part, str) else part).digest() for part in parts)
    return hashlib.sha256(b"".join(each)).hexdigest()


class Programs:
    """Each is filed under all that its trace can depend on. One that holds an object with no signature is not kept."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.known: dict[Opaque, str] = {}
        sources = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
        settings = sorted(f"{name}={value}" for name, value in os.environ.items() if name.startswith("JAX_"))
        self.setting = _digest(*sources, *map(importlib.metadata.version, _TRACED), *settings, jax.default_backend())

    def introduce(self, function: Any, probe: Callable[..., Any], *arguments: Any) -> None:
        """Know the user's `function` by its file and by the program of `probe`, which holds whatever it read."""
        with contextlib.suppress(Exception):  # it is then traced in each run
            program = jax.export.export(jax.jit(probe))(*arguments).mlir_module_serialized
            self.known[Opaque(function)] = _digest(
                program, Path(inspect.getfile(inspect.unwrap(function))).read_bytes()
            )

    def call(self, function: Callable[..., Any], identity: Any, leaves: Sequence[Any]) -> Any:
        """`function(*leaves)`, under `jit`. `identity` is what it is, and all that it holds."""
        types = [jax.typeof(leaf) for leaf in leaves]
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        mode = jax.dtypes.canonicalize_dtype(float), jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        try:
            path = self.folder / f"traced-{_digest(self.setting, signature(identity, self.known), str((shapes, mode)))}"
        except (Unnamed, ValueError):
            return function(*leaves)
        program = _read(path) or _export(function, shapes, path)
        if program is None:
            return function(*leaves)
        # So that `jit` still drops the arrays that it does not use.
        used = set(program.module_kept_var_idx)
        return program.call(*(leaf if i in used else jnp.zeros_like(leaf) for i, leaf in enumerate(leaves)))


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError):
        checksum, _, data = path.read_bytes().partition(b"\n")
        if checksum.decode("latin-1") == hashlib.sha256(data).hexdigest():
            return jax.export.deserialize(bytearray(data))
    return None


def _export(function: Callable[..., Any], shapes: list[Any], path: Path) -> Any:
    try:
        program = jax.export.export(jax.jit(function))(*shapes)
    except (NotImplementedError, ValueError):  # an operation that JAX does not export
        return None
    with contextlib.suppress(OSError, ValueError):  # a full disk, or a result of a class that JAX cannot store
        data = bytes(program.serialize())
        write_atomically(path, hashlib.sha256(data).hexdigest().encode() + b"\n" + data, overwrite=True)
    return program


_open: list[Programs] = []


def programs() -> Programs | None:
    return _open[-1] if _open and jax.device_count() == 1 else None


@contextlib.contextmanager
def caching() -> Iterator[None]:
    """Within this block, traced programs are kept beside the compiled code."""
    folder = use_persistent_cache()
    _open.extend([Programs(folder)] if folder else [])
    try:
        yield
    finally:
        _open.clear()
