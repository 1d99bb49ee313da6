"""Results as netCDF in ArviZ's layout. What ArviZ has no place for is in the group `jaxcal`. Nothing is pickled."""

import datetime
import hashlib
import importlib.metadata
import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal._version import __version__
from jaxcal.emulators.emulator import Emulator
from jaxcal.results.codec import Absent, Decoder, Encoder, Unavailable, advice
from jaxcal.results.estimate import Estimate
from jaxcal.results.netcdf import Group, arviz_groups, to_netcdf, variable_names
from jaxcal.results.posterior import Population, Posterior, Record
from jaxcal.runtime.errors import CalibrationWarning, InputError, listing
from jaxcal.runtime.files import write_atomically
from jaxcal.runtime.precision import precision

FORMAT = 1
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "blackjax")


def versions() -> dict[str, str]:
    return {"jaxcal": __version__} | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def _digest(text: bytes, arrays: Any) -> str:
    digest = hashlib.sha256(text)
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()


def _parts(result: Posterior | Estimate) -> dict[str, Any]:
    if isinstance(result, Estimate):
        return {name: getattr(result, name) for name in ("values", "arrays", "names", "converged", "message")}
    own = {name: getattr(result, name) for name in ("names", "figures", "population")}
    return own | {"stats": sorted(result.stats)}


def save(result: Any, path: Any, overwrite: bool) -> None:
    encode, groups, draws = Encoder(), {}, []
    key: Any
    if isinstance(result, Emulator):
        kind, key = "emulator", result.fitted.get("key", ())
        spec = {"emulator": encode(result), "dtype": result.dtype}
    else:
        if isinstance(result.problem, Absent):
            raise InputError(advice(result.problem.needs))
        kind, key = type(result).__name__.lower(), result.record.key
        spec = {"problem": encode(result.problem), "dtype": result.problem.dtype, "record": encode(vars(result.record))}
        spec["parts"] = encode(_parts(result))
    if isinstance(result, Posterior):
        groups, draws = arviz_groups(result), [*result.values, *(result.stats[name] for name in sorted(result.stats))]
    text = json.dumps(spec | {"needs": list(encode.needs)}).encode()
    arrays = {"spec": np.frombuffer(text, np.uint8)} | {f"a{i}": array for i, array in enumerate(encode.arrays)}
    own = {name: (tuple(f"{name}_{i}" for i in range(a.ndim)), a) for name, a in arrays.items() if a.size}
    empty = {i: array.shape for i, array in enumerate(encode.arrays) if not array.size}  # netCDF has no such array
    attributes = {
        "jaxcal_format": FORMAT,
        "jaxcal_kind": kind,
        "jaxcal_arrays": len(encode.arrays),
        "jaxcal_empty": json.dumps(empty),
        "jaxcal_digest": _digest(text, [*encode.arrays, *draws]),
        "seed": str(int(key[0]) << 32 | int(key[1])) if len(key) else "",
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    } | {f"{name}_version": version for name, version in versions().items()}
    write_atomically(path, to_netcdf(groups | {"jaxcal": Group(own, {})}, attributes), overwrite)


def _read(path: Path) -> tuple[str, dict[str, Any], list[np.ndarray], dict[str, Any]]:
    import xarray as xr

    with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf", phony_dims="sort") as tree:
        if "jaxcal_format" not in tree.attrs:
            raise InputError(f"{path} is a netCDF file, but jaxcal did not write it. Open it with xarray or ArviZ.")
        if tree.attrs["jaxcal_format"] > FORMAT:
            raise InputError(
                f"{path} has format {tree.attrs['jaxcal_format']}, newer than this jaxcal's {FORMAT}. Upgrade jaxcal."
            )
        own, empty, kind = tree["jaxcal"], json.loads(tree.attrs["jaxcal_empty"]), tree.attrs["jaxcal_kind"]
        text = own["spec"].values.tobytes()
        arrays = [
            np.zeros(empty[str(i)]) if str(i) in empty else own[f"a{i}"].values
            for i in range(tree.attrs["jaxcal_arrays"])
        ]
        spec = json.loads(text)
        parts, draws = Decoder(arrays, {})(spec.get("parts")), []
        if kind == "posterior":
            parts["values"] = tuple(tree["posterior"][name].values for name in variable_names(parts["names"]))
            parts["stats"] = {name: tree["sample_stats"][name].values for name in parts["stats"]}
            parts["population"] = parts["population"] and Population(*parts["population"])
            draws = [*parts["values"], *parts["stats"].values()]
        if _digest(text, [*arrays, *draws]) != tree.attrs["jaxcal_digest"]:
            raise ValueError("its contents do not match their checksum")
    return kind, spec, arrays, parts


def load(path: Any, simulator: Any = None, **functions: Any) -> Any:
    """A stored posterior, estimate or emulator.

    A file holds no code. A result made with a function gives its draws and summary without it, and predicts once it is
    passed again: as `simulator`, or under the name of the argument that took it, such as `noise` or `basis`.
    """
    path, given = Path(path).expanduser(), functions | ({} if simulator is None else {"simulator": simulator})
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check its name.")
    try:
        kind, spec, arrays, parts = _read(path)
    except InputError:
        raise
    except Exception as error:  # HDF5 fails in many ways
        raise InputError(
            f"{path} is damaged, or is not a jaxcal result ({error}). Restore it, or run again."
        ) from error
    if unwanted := given.keys() - set(spec["needs"]):
        raise InputError(
            f"{path.name} has no use for {listing(unwanted)}. What it takes again: {listing(spec['needs'])}."
        )
    decode = Decoder(arrays, given)
    # Its doubts were raised when it was made.
    with precision(spec["dtype"]), warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        try:
            model = decode(spec["emulator" if kind == "emulator" else "problem"])
        except Unavailable:
            if kind == "emulator":
                raise InputError(advice(spec["needs"])) from None
            model = Absent(spec["needs"])
    if kind == "emulator":
        return model
    return (Posterior if kind == "posterior" else Estimate)(
        problem=model, record=Record(**decode(spec["record"])), **parts
    )
