"""JAX's persistent cache of compiled programs, so that a second run compiles nothing."""

import contextlib
import glob
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

_MOST_BYTES = 500_000_000
_ENTRIES = "*-cache"
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
_UNWRITABLE = "Error writing persistent compilation cache entry"


def prune(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """The entries that were used longest ago go first."""
    entries = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _is_damaged(entry: Path) -> bool:
    from jax._src.compilation_cache import decompress_executable

    try:
        return not decompress_executable(entry.read_bytes())
    except Exception:  # which one depends on the compressor that is installed
        return True


def _remove_when_unreadable(folder: Path) -> None:
    """JAX warns of such an entry and compiles again, but never writes over it."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (program := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **named)
        entries = list(folder.glob(f"{glob.escape(program[1])}-{_ENTRIES}"))
        for entry in list(filter(_is_damaged, entries)) or entries:
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = remove_or_show  # type: ignore[assignment]
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.filterwarnings("ignore", _UNWRITABLE)  # a full disk only costs time


def set_up(is_wanted: bool) -> Path | None:
    """The folder in use, unless the user chose it and so also looks after its size."""
    settings = jax.config.values
    if not (is_wanted and settings["jax_enable_compilation_cache"]):
        jax.config.update("jax_enable_compilation_cache", False)
        return None
    chosen = settings["jax_compilation_cache_dir"]
    folder = Path(chosen or platformdirs.user_cache_dir("jaxdesign"))
    if not chosen:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # a read-only home only costs time
            return None
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _remove_when_unreadable(folder)
    return None if chosen else folder
