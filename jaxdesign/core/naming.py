"""Matching a user's frame, Series or dict to a pytree by its names, and never by position."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxdesign.core import frames, trees
from jaxdesign.core.struct import PyTree

_INDEXED = re.compile(r"(.+?)\[(\d+(?:, ?\d+)*)\]")


def gathered(columns: Mapping[str, Any], names: Sequence[str], like: PyTree) -> PyTree:
    """From a column for each of the `names`, which are those of the numbers in `like`."""
    remaining = iter(names)

    def leaf(wanted: Any) -> np.ndarray:
        shape = np.shape(wanted)
        stacked = np.stack([columns[next(remaining)] for _ in np.ndindex(shape)], axis=-1)
        return stacked.reshape(stacked.shape[:-1] + shape)

    return jax.tree.map(leaf, like)


def in_order(what: str, value: Any, names: Sequence[str] | None) -> Any:
    """An array with these `names` along its last axis, if `value` uses any of them."""
    columns = frames.named(value)
    if names and columns is None and set(names) & set(labels := frames.series_labels(value)):
        raise ValueError(f"{what} repeats a label in {labels}. Give each of {list(names)} once.")
    if not names or columns is None or not columns.keys() & set(names):
        return value
    if missing := [name for name in names if name not in columns]:
        raise ValueError(f"{what} lacks {missing}. It needs each of {list(names)}.")
    return np.stack([trees.as_array(f"The column {x!r}", columns[x]) for x in names], axis=-1)


def with_arrays(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Columns such as `b[1]` and `b[2]` joined into `b`, whichever number they start from."""
    joined, entries = {}, dict[str, dict[tuple[int, ...], str]]()
    for name, column in columns.items():
        if (match := _INDEXED.fullmatch(name)) and match[1] not in columns:
            entries.setdefault(match[1], {})[tuple(map(int, match[2].split(",")))] = name
        else:
            joined[name] = column
    for stem, named in entries.items():
        shape = tuple(len(set(axis)) for axis in zip(*named))
        if np.prod(shape) != len(named):
            raise ValueError(f"The columns of {stem} do not fill an array. Give every entry.")
        joined[stem] = gathered(columns, [named[x] for x in sorted(named)], np.empty(shape))
    return joined
