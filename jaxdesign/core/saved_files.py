"""The saved file: netCDF with ArviZ's groups, and a `jaxdesign` group that restores the object.

That group has the attributes `format_version`, `kind`, `checksum` and `outline`, a JSON description
of the object's fields whose arrays are the variables `array_0`, `array_1`, and so on.
"""

import hashlib
import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxdesign.core import files, memory, trees
from jaxdesign.core.datasets import to_tree
from jaxdesign.core.version import __version__

# Version 1 lacks `plan` and `labels`, and does not stack a campaign's observations. Version 2
# lacks emulators, a result's `run_axes`, `rows` and `efficiency_bound`, and a campaign's `labels`,
# `origin` and `identity`. Version 3 lacks the checksum, and an emulator's `domain`.
FORMAT_VERSION, _FIRST_WITH_CHECKSUM = 4, 4
_UNREADABLE = (OSError, ValueError, LookupError, RuntimeError, AttributeError, TypeError)


def _checksum(kind: str, outline: str, arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256(f"{kind} {outline}".encode())
    for array in map(np.asarray, arrays):
        digest.update(repr(array.shape).encode())
        if array.dtype.kind in "OU":
            digest.update(json.dumps(array.astype(str).tolist()).encode())
        else:
            digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def write(path: files.PathLike, kind: str, fields: Any, groups: dict[str, Any]) -> None:
    import xarray

    arrays: list[np.ndarray] = []
    outline = json.dumps(files.outline(fields, arrays))
    variables = {
        f"array_{index}": ([f"array_{index}_{axis}" for axis in range(array.ndim)], array)
        for index, array in enumerate(arrays)
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "kind": kind,
    }
    tree = to_tree(groups)
    own = {"outline": outline, "checksum": _checksum(kind, outline, arrays)}
    tree["jaxdesign"] = xarray.Dataset(variables, attrs={**attributes, **own})
    tree.attrs.update(attributes)
    # HDF5 kills the process if a write of its own fails, so it writes only to memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    with files.atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def _declared_bytes(path: Path) -> int:
    """From the file's headers alone. It is zero for a file that is not ours."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            arrays = [x for x in file["jaxdesign"].values() if isinstance(x, h5py.Dataset)]
            # A dimension is an empty array of its own, unless it has values.
            held = [
                x
                for x in arrays
                if b"not a netCDF variable" not in np.bytes_(x.attrs.get("NAME", b""))
            ]
            return sum(math.prod(x.shape) * x.dtype.itemsize for x in held)
    except _UNREADABLE:
        return 0


def read(path: Path) -> tuple[str, Any]:
    import xarray

    if (declared := _declared_bytes(path)) > (limit := files.size_limit(path)):
        raise ValueError(
            f"{path} declares {declared / 1e9:,.1f} GB of arrays, which is too large: the limit "
            f"for a file of its size is {limit / 1e9:,.1f} GB. It is damaged, or not a file that "
            "jaxdesign saved."
        )
    memory.require("Open it on a larger machine.", on_host=declared / trees.real_dtype().itemsize)
    try:
        with xarray.open_dataset(path, group="jaxdesign", engine="h5netcdf") as group:
            attributes = dict(group.attrs)
            if int(attributes["format_version"]) <= FORMAT_VERSION:
                arrays = [group[f"array_{index}"].values for index in range(len(group.data_vars))]
                arrays = [
                    array.astype(str) if array.dtype == object else array[()] for array in arrays
                ]
                kind, outline = attributes["kind"], attributes["outline"]
                is_old = 1 <= attributes["format_version"] < _FIRST_WITH_CHECKSUM
                if not is_old and attributes["checksum"] != _checksum(kind, outline, arrays):
                    raise ValueError("Its checksum is wrong.")
                return kind, files.rebuild(json.loads(outline), arrays)
    except _UNREADABLE as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is not a file that jaxdesign saved. If it is a "
            "checkpoint, pass it as checkpoint= to the call that wrote it."
        ) from error
    raise ValueError(
        f"{path} has format version {attributes['format_version']}, from a newer jaxdesign; this "
        f"one reads up to version {FORMAT_VERSION}. Upgrade jaxdesign to open it."
    )
