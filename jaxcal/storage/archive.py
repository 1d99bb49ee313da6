"""The file of a posterior, an estimate or an emulator: netCDF in ArviZ's layout. Nothing is pickled.

What ArviZ has no place for is in the group `jaxcal`, as a spec and its arrays (see `codec`). Format 2 adds the defaults
that a problem was built with; a problem without them is of format 1, whose defaults `model.format1` keeps.
"""

import datetime
import hashlib
import importlib.metadata
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcal._version import __version__
from jaxcal.runtime.errors import InputError, listing, warn
from jaxcal.runtime.files import PathLike, write_atomically
from jaxcal.storage.codec import Decoder, Encoder, Spec
from jaxcal.storage.distributions import is_distribution
from jaxcal.storage.netcdf import Group, Variable, to_netcdf, variable_names

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 2
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "blackjax")


class Chains(NamedTuple):
    """A posterior's arrays that stand in ArviZ's groups. The spec holds only their names."""

    draws: Mapping[str, np.ndarray]
    stats: Mapping[str, np.ndarray]

    def in_digest_order(self) -> list[np.ndarray]:
        return [*self.draws.values(), *(self.stats[name] for name in sorted(self.stats))]


NO_CHAINS = Chains({}, {})


class Archive(NamedTuple):
    """A file that has been read and checked, but whose objects are not yet built."""

    kind: str  # "posterior", "estimate" or "emulator"
    dtype: str
    needs: list[str]  # the roles of the code that it takes again
    specs: dict[str, Spec]
    arrays: list[np.ndarray]
    chains: Chains


def versions() -> dict[str, str]:
    return {"jaxcal": __version__} | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def write(
    path: PathLike,
    kind: str,
    contents: Mapping[str, object],
    *,
    key_data: Sequence[int] | np.ndarray,
    overwrite: bool,
    chains: Chains = NO_CHAINS,
    groups: Mapping[str, Group] | None = None,
) -> None:
    """Write a result, atomically.

    Args:
        path: The file.
        kind: "posterior", "estimate" or "emulator".
        contents: The objects to encode, by name, with the "dtype" that they compute in.
        key_data: Of the key that made the result, or empty.
        overwrite: Whether a file that exists may be replaced.
        chains: The arrays among `groups` that the checksum covers.
        groups: ArviZ's groups.
    """
    encode = Encoder()
    specs = {name: encode(value, name) for name, value in contents.items()}
    text = json.dumps(specs | {"needs": list(encode.needs)}).encode()
    # netCDF has no empty array, so those leave only their shapes.
    empty = {i: array.shape for i, array in enumerate(encode.arrays) if not array.size}
    attributes: dict[str, str | int] = {
        "jaxcal_format": FORMAT,
        "jaxcal_kind": kind,
        "jaxcal_arrays": len(encode.arrays),
        "jaxcal_empty": json.dumps(empty),
        "jaxcal_digest": _digest(text, [*encode.arrays, *chains.in_digest_order()]),
        "seed": str(int(key_data[0]) << 32 | int(key_data[1])) if len(key_data) else "",
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }
    attributes |= {f"{name}_version": version for name, version in versions().items()}
    every_group = {**(groups or {}), "jaxcal": _own_group(text, encode.arrays)}
    write_atomically(path, to_netcdf(every_group, attributes), overwrite)
    if priors := [role for role, value in encode.needs.items() if is_distribution(value)]:
        warn(
            f"{Path(path).name} holds the result, but not the prior given as {listing(priors)}, which is code. "
            f"To predict from the file, pass that again: jc.load(path, {priors[0]}=...)."
        )


def _own_group(text: bytes, arrays: Sequence[np.ndarray]) -> Group:
    named = {"spec": np.frombuffer(text, np.uint8)} | {f"a{i}": array for i, array in enumerate(arrays)}
    variables = {}
    for name, array in named.items():
        if array.size:
            variables[name] = Variable(tuple(f"{name}_{axis}" for axis in range(array.ndim)), array)
    return Group(variables, {})


def _digest(text: bytes, arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(text)
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()


def read(path: Path) -> Archive:
    import xarray as xr

    if not path.is_file():
        raise InputError(f"There is no file {path}. Check its name.")
    try:
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf", phony_dims="sort") as tree:
            _check_format(path, tree.attrs)
            return _unpacked(tree)
    except InputError:
        raise
    except Exception as error:  # HDF5 fails in many ways
        raise InputError(
            f"{path} is damaged, or is not a jaxcal result ({error}). Restore it, or run again."
        ) from error


def _check_format(path: Path, attributes: Mapping[str, int]) -> None:
    if "jaxcal_format" not in attributes:
        raise InputError(f"{path} is a netCDF file, but jaxcal did not write it. Open it with xarray or ArviZ.")
    found = attributes["jaxcal_format"]
    if found > FORMAT:
        raise InputError(f"{path} has format {found}, newer than this jaxcal's {FORMAT}. Upgrade jaxcal.")


def _unpacked(tree: "xr.DataTree") -> Archive:
    own = tree["jaxcal"]
    text = own["spec"].values.tobytes()
    specs = json.loads(text)
    empty = json.loads(tree.attrs["jaxcal_empty"])
    arrays = []
    for i in range(tree.attrs["jaxcal_arrays"]):
        arrays.append(np.zeros(empty[str(i)]) if str(i) in empty else own[f"a{i}"].values)
    kind = tree.attrs["jaxcal_kind"]
    chains = NO_CHAINS
    if kind == "posterior":
        parts = Decoder(arrays, {})(specs["parts"])
        variables = variable_names(parts["names"])
        draws = {name: tree["posterior"][variable].values for name, variable in zip(parts["names"], variables)}
        stats = {name: tree["sample_stats"][name].values for name in parts["stats"]}
        chains = Chains(draws, stats)
    if _digest(text, [*arrays, *chains.in_digest_order()]) != tree.attrs["jaxcal_digest"]:
        raise ValueError("its contents do not match their checksum")
    return Archive(kind, specs["dtype"], specs["needs"], specs, arrays, chains)
