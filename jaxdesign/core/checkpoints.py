"""A run's state, kept on disk as it changes, so that the same call can go on from it."""

import shutil
import threading
import time
import uuid
from typing import Any, Literal, Protocol

import jax

from jaxdesign.core import checkpoint_files, files
from jaxdesign.core.checkpoint_files import SAMPLERS, SEARCH, Stored
from jaxdesign.core.errors import announce

# Simulations that were paid for hold even where the rest is "unsure".
Verdict = Literal["same", "same settings", "unsure", "too old", "different"]
_LEAST_PAUSE, _PAUSE_PER_WRITE = 0.5, 10  # seconds; and so writing takes a tenth of the run at most


class Identity(Protocol):
    """All that decides a run."""

    def describe(self) -> Any:
        """Arrays in plain containers, to store."""

    def judge(self, stored: Stored) -> Verdict:
        """Whether a file is of this run."""


class Checkpoint:
    """`state` starts as the file had it. Any thread may `keep` more."""

    def __init__(self, path: files.PathLike, identity: Identity) -> None:
        self.path, self.description = files.writable(path), identity.describe()
        self.state: dict[str, Any] = {}
        self.warnings: list[str] = []
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._next_write, self._is_saved, self._has_failed = 0.0, True, False
        if self.path.exists():
            self._open(checkpoint_files.read(self.path), identity)

    def _open(self, stored: Stored, identity: Identity) -> None:
        if (verdict := identity.judge(stored)) == "too old":
            self.set_aside("is of an early version whose steps are gone, so the run starts afresh.")
            return
        if verdict == "different":
            raise self.refusal()
        self.state = stored.state
        if verdict == "same settings":
            self.warn(
                "has this run's key and settings, but cannot confirm that the model is "
                "unchanged. If you have edited it, give another path."
            )
        elif verdict == "unsure":
            self.state = {k: x for k, x in self.state.items() if k not in (SEARCH, *SAMPLERS)}
            self.set_aside(
                "has this run's external simulator, but the code around it gives other numbers, "
                "as after an edit or an upgrade of JAX. Only its simulations are used again."
            )

    def refusal(self) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from a different problem, key or settings. Repeat the "
            "original call to resume it, or give another path."
        )

    def warn(self, predicate: str) -> None:
        """The text goes on from "The checkpoint"."""
        text = f"The checkpoint {self.path} {predicate}"
        if text not in self.warnings:
            self.warnings.append(text)
            announce([text])

    def set_aside(self, why: str) -> None:
        """Keep a copy of a file that cannot be used in full, as it is about to be replaced."""
        kept = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:8]}.old")
        if jax.process_index() == 0:
            shutil.copy2(self.path, kept)
        self.warn(f"{why} A copy of it is kept as {kept}.")

    def keep(self, name: str, value: Any) -> None:
        """`value` is arrays in plain containers, or a function that gives them when due."""
        with self._lock:
            self.state[name], self._is_saved = value, False
            if (pause := self._next_write - time.monotonic()) <= 0:
                self._write()
            elif self._timer is None:  # the next change may be hours away
                self._timer = threading.Timer(pause, self._write)
                self._timer.daemon = True
                self._timer.start()

    def _write(self) -> None:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            self._timer, started = None, time.monotonic()
            if self._is_saved or jax.process_index() > 0:
                return
            state = {name: x() if callable(x) else x for name, x in self.state.items()}
            try:
                checkpoint_files.write(self.path, self.description, state)
                self._is_saved = True
            except OSError as error:
                is_first, self._has_failed = not self._has_failed, True
                if is_first:
                    self.warn(
                        f"could not be written: {error.strerror or error}. The run goes on and "
                        "tries again, but what it does meanwhile is lost if it is stopped."
                    )
            now = time.monotonic()
            self._next_write = now + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (now - started))

    def close(self) -> None:
        with self._lock:
            self._write()
            self.state, self._is_saved = {}, True
