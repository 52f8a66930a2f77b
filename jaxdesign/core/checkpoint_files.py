"""The checkpoint file, and the one reader for every format of it.

It is a NumPy archive with a JSON header, whose outline gives the run's identity and its state.
"""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdesign.core import files
from jaxdesign.core.version import __version__

FORMAT_VERSION = 3
# Names in the state. An older file has outputs of simulations, without their inputs.
SEARCH, SAMPLERS, BARE_OUTPUTS = "search", ("sampler", "chains"), "bare outputs"
_FIRST_RELEASED_JOURNAL = 3
_UNREADABLE = (
    OSError, ValueError, LookupError, EOFError, TypeError, AttributeError, MemoryError,
    NotImplementedError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class Stored(NamedTuple):
    identity: Any
    state: dict[str, Any]
    format_version: int
    jax_version: str | None


def write(path: Path, identity: Any, state: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    header = {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "jax_version": jax.__version__,
        "outline": files.outline((identity, state), arrays),
    }
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, *arrays, jaxdesign_checkpoint=json.dumps(header))


def _of_journal(journal: list[Any], milestone: Any) -> dict[str, Any]:
    """Formats 1 and 2 list the outcome of each step of a run, in order."""

    def entries(*types: type) -> list[Any]:
        return [x for x in journal if isinstance(x, tuple) and tuple(map(type, x)) == types]

    state: dict[str, Any] = dict(zip(SAMPLERS, entries(list, list, int)))
    stages = [x["section"][0] for x in journal if isinstance(x, dict) and "section" in x]
    if milestone is not None:
        state[SEARCH] = {"designs": milestone["designs"]}
    if outputs := entries(np.ndarray, list):
        state[BARE_OUTPUTS] = outputs
        if stages:  # the second batch of simulations was placed around the first stage's leaders
            name = "table" if stages[0].get("num_optima") else "explore"
            candidates = {"coded" if x == "units" else x: value for x, value in stages[0].items()}
            state[SEARCH] = {**state.get(SEARCH, {}), "stages": [name], "candidates": candidates}
    return state


def _parsed(header: dict[str, Any], arrays: list[np.ndarray]) -> Stored:
    identity, state, *milestones = files.rebuild(header["outline"], arrays)
    if header["format_version"] < FORMAT_VERSION:
        is_released = header["replay_version"] >= _FIRST_RELEASED_JOURNAL
        state = _of_journal(state, next(filter(None, milestones), None)) if is_released else {}
    return Stored(identity, state, header["format_version"], header.get("jax_version"))


def read(path: Path) -> Stored:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > files.size_limit(path):
                raise ValueError("It declares far more than it holds.")
            header = json.loads(str(archive["jaxdesign_checkpoint"]))
            if header["format_version"] <= FORMAT_VERSION:
                count = len(archive.files) - 1
                return _parsed(header, [archive[f"arr_{index}"] for index in range(count)])
            version = header["library_version"]
    except _UNREADABLE as error:
        raise ValueError(
            f"{path} is damaged or is not a jaxdesign checkpoint. It was left as it is: "
            "remove it or give another path."
        ) from error
    raise ValueError(f"{path} was written by the newer jaxdesign {version}. Upgrade to resume it.")
