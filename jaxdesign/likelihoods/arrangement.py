"""Which readings may belong to which run, to judge by the shapes of the data."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import PyTree

_RUN_BY_RUN, _KIND_BY_KIND = -1, -2  # in place of an axis, for an array that has been flattened
_FEW_READINGS = 8


class Arrangement(NamedTuple):
    """Along which axis of each array of the data the runs lie."""

    num_runs: int
    shapes: tuple[tuple[int, ...], ...]
    axes: tuple[int, ...]

    def for_runs(self, count: int) -> "Arrangement":
        def resized(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
            if axis < 0:
                return (math.prod(shape) // self.num_runs * count,)
            return (*shape[:axis], count, *shape[axis + 1 :])

        if count == self.num_runs:
            return self
        return Arrangement(count, tuple(map(resized, self.shapes, self.axes)), self.axes)

    @property
    def places(self) -> np.ndarray:
        """In the flat data, with axes (run, reading)."""
        parts, start = [], 0
        for shape, axis in zip(self.shapes, self.axes):
            places = start + np.arange(math.prod(shape)).reshape(shape)
            if axis == _KIND_BY_KIND:
                places = places.reshape(-1, self.num_runs).T
            elif axis > 0:
                places = np.moveaxis(places, axis, 0)
            parts.append(places.reshape(self.num_runs, -1))
            start += places.size
        return np.hstack(parts)


def arrangements(data: PyTree, num_runs: int) -> list[Arrangement]:
    """The likeliest comes first."""
    shapes = tuple(tuple(leaf.shape) for leaf in jax.tree.leaves(data))
    if any(math.prod(shape) % num_runs for shape in shapes):
        return []
    if num_runs == 1:
        return [Arrangement(1, shapes, (_RUN_BY_RUN,) * len(shapes))]
    options = [
        [axis for axis, length in enumerate(shape) if length == num_runs]
        or [_RUN_BY_RUN, _KIND_BY_KIND]
        for shape in shapes
    ]
    return [
        Arrangement(num_runs, shapes, tuple(axes[min(rank, len(axes) - 1)] for axes in options))
        for rank in range(max(map(len, options)))
    ]


def likely_num_rows(design: PyTree, num_readings: int) -> int:
    """The length of a design's first axis, if the readings divide among its rows; else 1."""
    lengths = [leaf.shape[0] for leaf in jax.tree.leaves(design) if leaf.shape]
    return next((length for length in lengths if num_readings % length == 0), 1)


def likely_places(data: PyTree, design: PyTree) -> np.ndarray:
    """With axes (run, reading). Many readings that no runs divide each count as a run."""
    size = trees.size(data)
    options = arrangements(data, likely_num_rows(design, size)) or arrangements(data, 1)
    places = options[0].places
    return places.T if len(places) == 1 and size > _FEW_READINGS else places


def design_rows(design: PyTree, num_rows: int, is_batch: bool = False) -> Any:
    """A matrix with a row for each run. What the runs share is repeated."""
    xp = trees.namespace(design)
    lead = (trees.length(design),) if is_batch else ()

    def rows(leaf: Any) -> Any:
        is_shared = leaf.shape[len(lead) :][:1] != (num_rows,)
        matrix = leaf.reshape(*lead, 1 if is_shared else num_rows, -1)
        return xp.broadcast_to(matrix, (*lead, num_rows, matrix.shape[-1]))

    return xp.concatenate(list(map(rows, jax.tree.leaves(design))), axis=-1).astype(
        trees.real_dtype()
    )
