"""The checkpoint file: a journal of finished work, and the identity of the run that made it."""

import json
import time
import uuid
import zipfile
from typing import Any, Protocol

import jax
import numpy as np

from jaxdesign.core import files, hardware
from jaxdesign.core.errors import announce
from jaxdesign.core.version import __version__

FORMAT_VERSION = 2
# Raise this when a change to a driver would make an older journal replay differently, and make
# it the `oldest_replay` of the runs that the change touches.
REPLAY_VERSION = 7
SAMPLERS_UNCHANGED_SINCE, EMULATE_UNCHANGED_SINCE = 3, 7


class Identity(Protocol):
    """All that decides a run."""

    def describe(self) -> Any:
        """Arrays in plain containers, to store."""

    def matches(self, stored: Any, format_version: int) -> bool:
        """Whether a stored description is of this run."""

    def caveats(self, stored: Any) -> list[str]:
        """What a matching description of format 1 leaves unconfirmed."""


class Checkpoint:
    """`milestone` is what the run has reached, in a form that does not depend on its steps."""

    def __init__(
        self, path: files.PathLike, identity: Identity, oldest_replay: int | None = None
    ) -> None:
        """Without an `oldest_replay` it is a search, which only its own version can replay."""
        self.path = files.writable(path)
        self.identity, self.is_search = identity, oldest_replay is None
        self.oldest_replay = oldest_replay or REPLAY_VERSION
        self.description = identity.describe()
        self.milestone: Any = None
        self.inherited: Any = None  # the milestone of a run whose steps have since changed
        self.header: dict[str, Any] = {}  # of the file that was read
        self.next_write = 0.0
        self.warnings: list[str] = []

    def _load(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                declared = sum(entry.file_size for entry in archive.zip.infolist())
                if declared > files.size_limit(self.path):
                    raise ValueError("It declares far more than it holds.")
                header = json.loads(str(archive["jaxdesign_checkpoint"]))
                return header, [archive[f"arr_{index}"] for index in range(len(archive.files) - 1)]
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            AttributeError,
            MemoryError,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(
                f"{self.path} is damaged or is not a jaxdesign checkpoint. It was left as it is: "
                "remove it or give another path."
            ) from error

    def read(self) -> list[Any]:
        if not self.path.exists():
            return []
        header, arrays = self._load()
        self.header = header
        if header["format_version"] > FORMAT_VERSION or header["replay_version"] > REPLAY_VERSION:
            raise ValueError(
                f"{self.path} was written by the newer jaxdesign {header['library_version']}. "
                "Upgrade to resume it."
            )
        description, journal, *rest = files.rebuild(header["outline"], arrays)
        self.milestone, self.inherited = rest or (None, None)
        is_stale = header["replay_version"] < self.oldest_replay
        version = header["library_version"]
        # A search sizes its steps by the operations in a trace, which JAX may change.
        if self.is_search and header.get("jax_version", jax.__version__) != jax.__version__:
            is_stale, version = True, f"{version} on JAX {header['jax_version']}"
        is_wide = hardware.steps().is_wide
        if self.is_search and header.get("is_wide", is_wide) != is_wide:
            is_stale, version = True, f"{version} on another kind of device"
        if is_stale and header["format_version"] == 1:
            self._set_aside(version, "starts afresh")
            return []
        if not self.identity.matches(description, header["format_version"]):
            raise ValueError(
                f"The checkpoint {self.path} is from a different problem, key, settings or version "
                "of JAX. Repeat the original call to resume it, or give another path."
            )
        if header["format_version"] == 1:
            self.warnings = announce(self.identity.caveats(description))
        if not is_stale:
            return journal
        self.inherited = self.milestone
        sequel = "starts afresh" if self.milestone is None else "goes on from its best designs"
        self._set_aside(version, sequel)
        return []

    def retire_before(self, replay_version: int) -> bool:
        """Set the file aside if it was written before this version, and say whether it was."""
        is_stale = self.header["replay_version"] < replay_version
        if is_stale:
            self._set_aside(self.header["library_version"], "starts afresh")
        return is_stale

    def _set_aside(self, version: str, sequel: str) -> None:
        """Replaying the steps of an older algorithm would give the result of neither."""
        kept = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:8]}.old")
        if jax.process_index() == 0:
            self.path.rename(kept)
            self.warnings = announce(
                [
                    f"The checkpoint was written by jaxdesign {version}, whose steps differ, so "
                    f"the run {sequel}. The old file is now {kept}."
                ]
            )

    def write(self, journal: list[Any], force: bool = False) -> None:
        started = time.monotonic()
        if jax.process_index() > 0 or (started < self.next_write and not force):
            return
        arrays: list[np.ndarray] = []
        content = (self.description, journal, self.milestone, self.inherited)
        header = {
            "format_version": FORMAT_VERSION,
            "replay_version": REPLAY_VERSION,
            "library_version": __version__,
            "jax_version": jax.__version__,
            "is_wide": hardware.steps().is_wide,
            "outline": files.outline(content, arrays),
        }
        with files.atomic(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, *arrays, jaxdesign_checkpoint=json.dumps(header))
        # Writing takes at most a tenth of the run.
        self.next_write = time.monotonic() + max(0.5, 10 * (time.monotonic() - started))
