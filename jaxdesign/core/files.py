"""Atomic writes, and pytrees as a JSON outline plus arrays, so that nothing is ever pickled."""

import contextlib
import dataclasses
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

PathLike = str | os.PathLike[str]


_ALWAYS_OPENED = 2**30  # bytes
_MOST_EXPANSION = 4  # our own files are not compressed, so they never expand


def size_limit(path: Path) -> int:
    """The most bytes that a file may declare."""
    return max(_ALWAYS_OPENED, _MOST_EXPANSION * path.stat().st_size)


def writable(path: PathLike) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise ValueError(f"{target} is a folder; give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist; create it first.")
    return target


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is whole and on disk.

    It gets the permissions of the file that it replaces, and is private until then.
    """
    target = writable(path).resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if target.exists():
            scratch.touch(0o600)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def outline(tree: Any, arrays: list[np.ndarray]) -> Any:
    """Describe `tree` in JSON, appending its arrays to `arrays`. Classes become dicts."""
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(tree))
        return {"array": len(arrays) - 1}
    if tree is None or isinstance(tree, str | bool | int | float):
        return {"value": tree}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        tree = dict(zip(tree._fields, tree))
    elif dataclasses.is_dataclass(tree):
        tree = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    if isinstance(tree, Mapping):
        return {"dict": [[name, outline(part, arrays)] for name, part in tree.items()]}
    if isinstance(tree, tuple | list):
        kind = "tuple" if isinstance(tree, tuple) else "list"
        return {kind: [outline(part, arrays) for part in tree]}
    if jax.tree_util.all_leaves([tree]):
        raise TypeError(f"A {type(tree).__name__} cannot be saved; use arrays, dicts and tuples.")
    return outline(jax.tree.leaves(tree), arrays)


def rebuild(node: Any, arrays: Sequence[np.ndarray]) -> Any:
    ((kind, content),) = node.items()
    if kind == "array":
        return arrays[content]
    if kind == "value":
        return content
    if kind == "dict":
        return {name: rebuild(part, arrays) for name, part in content}
    parts = [rebuild(part, arrays) for part in content]
    return tuple(parts) if kind == "tuple" else parts
