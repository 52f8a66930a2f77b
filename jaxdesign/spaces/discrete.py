"""Spaces with finitely many designs."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.errors import check_count
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.spaces.base import Bounded, Space, cell_index


class Integers(Bounded):
    """Whole numbers from `low` to `high`, both included. The other arguments are as for `Box`."""

    def __init__(
        self, low: Any, high: Any, shape: Any = None, *, exchangeable: bool = False
    ) -> None:
        super().__init__(low, high, shape, exchangeable=exchangeable)
        bounds = np.stack([self.low, self.high])
        if (bounds % 1).any() or np.abs(bounds).max() > 2**23:
            raise ValueError(
                "Integers needs whole bounds within +-8,388,608. For others, use Box and round."
            )

    @property
    def continuous(self) -> np.ndarray:
        return np.zeros(math.prod(self.shape), bool)

    def decode(self, unit: Array) -> Array:
        unit, low, high = self._shaped(unit)
        return low.astype(np.int32) + cell_index(unit, high - low + 1)

    def encode(self, design: Array) -> Array:
        return ((design - self.low + 0.5) / (self.high - self.low + 1)).ravel()

    def inside(self, design: Array) -> Array:
        return ((design >= self.low) & (design <= self.high) & (design % 1 == 0)).all()


def _table(name: str, entries: Any) -> PyTree:
    """The entries stacked along a first axis, in JAX's precision."""
    if isinstance(entries, list | tuple | range):
        parts = [trees.as_arrays(name, entry) for entry in entries]
        if len({trees.describe(part) for part in parts}) != 1:
            raise ValueError(f"{name} must be one or more entries of the same structure and shape.")
        table = trees.stack(parts)
    elif isinstance(entries, Mapping):
        raise TypeError(f"{name} must be a list or an array, with one entry for each possibility.")
    else:
        table = trees.as_array(name, entries)
        if table.ndim == 0 or len(table) == 0:
            raise ValueError(f"{name} must list one or more possibilities.")
    if not trees.finite_rows(table).all():
        raise ValueError(f"{name} has NaN or inf; remove those entries.")
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), table)


def _match(table: PyTree, entries: PyTree) -> tuple[Array, Array]:
    """For each entry, the nearest row of the table, and whether it is that row."""
    rows, wanted = trees.flatten_rows(table)[None], trees.flatten_rows(entries)[:, None]
    xp = trees.namespace(rows, wanted)
    error = (xp.abs(rows - wanted) / xp.maximum(xp.abs(rows), 1e-30)).max(axis=-1)
    return error.argmin(axis=-1), error.min(axis=-1) <= 2e-7


class Choice(Space):
    """One of `options`: numbers, arrays or pytrees of one shape. The simulator gets the option."""

    def __init__(self, options: Any) -> None:
        self.options = _table("options", options)

    @property
    def continuous(self) -> np.ndarray:
        return np.zeros(1, bool)

    def decode(self, unit: Array) -> PyTree:
        return trees.take(self.options, cell_index(unit[..., 0], trees.length(self.options)))

    def _find(self, design: PyTree) -> tuple[Array, Array]:
        return _match(self.options, jax.tree.map(lambda leaf: leaf[None], design))

    def encode(self, design: PyTree) -> Array:
        return (self._find(design)[0] + 0.5) / trees.length(self.options)

    def inside(self, design: PyTree) -> Array:
        return self._find(design)[1][0]


class Subset(Space):
    """`size` different rows of `candidates`, in their order there. A number n means `range(n)`.

    >>> stations = jd.spaces.Subset([[0, 0], [0, 1], [1, 0], [1, 1]], size=3)
    >>> stations.sample(jax.random.key(0)).shape
    (3, 2)
    """

    _static = ("size",)

    def __init__(self, candidates: Any, size: int) -> None:
        if isinstance(candidates, numbers.Integral):
            candidates = np.arange(check_count("candidates", candidates))
        elif isinstance(candidates, list) and candidates and isinstance(candidates[0], tuple):
            candidates = trees.as_array("candidates", candidates)
        self.candidates = _table("candidates", candidates)
        self.size = check_count("size", size)
        if len(np.unique(trees.flatten_rows(self.candidates), axis=0)) < self.dimension:
            raise ValueError("candidates has repeated entries; list each once.")
        if self.size > self.dimension:
            raise ValueError(
                f"The space is empty: size={size} exceeds {self.dimension} candidates."
            )

    @property
    def continuous(self) -> np.ndarray:
        return np.zeros(trees.length(self.candidates), bool)

    def decode(self, unit: Array) -> PyTree:
        # Each candidate has a score, and the highest are in.
        xp = trees.namespace(unit)
        chosen = xp.argsort(unit, axis=-1)[..., -self.size :]
        return trees.take(self.candidates, xp.sort(chosen, axis=-1))

    def _members(self, design: PyTree) -> tuple[Array, Array]:
        indices, found = _match(self.candidates, design)
        return (indices[:, None] == np.arange(self.dimension)[None]).any(axis=0), found.all()

    def encode(self, design: PyTree) -> Array:
        return (self._members(design)[0] * 1.0 + 1 - self.size / self.dimension) / 2

    def inside(self, design: PyTree) -> Array:
        members, found = self._members(design)
        return found & (members.sum() == self.size)

    def naive(self) -> np.ndarray:
        unit = np.zeros(self.dimension)
        unit[((np.arange(self.size) + 0.5) * self.dimension / self.size).astype(int)] = 1
        return unit

    def exchange(self, generator: np.random.Generator, unit: np.ndarray) -> np.ndarray:
        order, changed = np.argsort(unit), unit.copy()
        if self.size < len(unit):
            pair = [generator.choice(order[-self.size :]), generator.choice(order[: -self.size])]
            changed[pair] = unit[pair[::-1]]
        return changed
