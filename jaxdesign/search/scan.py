"""Every row of a finite list of runs, a chunk at a time."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdesign.core import memory
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.search.table_exchange import Options, TableExchange
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space, embedded

MOST_ROWS = 2**20
_MOST_AT_ONCE = 2**15
_SHORT = 16  # rows


def num_rows(space: Space) -> float:
    """Of the list of all its designs, allowed or not. It is infinite if there is no such list."""
    return math.prod(space.cells.tolist()) or math.inf


def _rows(cells: np.ndarray, step: int) -> Iterator[np.ndarray]:
    count = math.prod(cells.tolist())
    for first in range(0, count, step):
        indices = np.unravel_index(np.arange(first, min(first + step, count)), cells)
        yield (np.stack(indices, axis=1) + 0.5) / cells


def _step(table: RunTable) -> int:
    width = len(table.roots.stencils) * table.rank * table.roots.size + table.layout.one.dimension
    return memory.rows_per_chunk(4 * width, _MOST_AT_ONCE)


def every_run(table: RunTable) -> Iterator[np.ndarray]:
    """Of a space that is a list."""
    one = table.layout.one
    return filter(len, (points.feasible(one, rows) for rows in _rows(one.cells, _step(table))))


def first_rows(space: Space, count: int) -> np.ndarray:
    """Of those that are allowed, in a space that is a list."""
    found = np.empty((0, space.dimension))
    for rows in _rows(space.cells, _MOST_AT_ONCE if space.is_constrained else count):
        if len(found := np.concatenate([found, points.feasible(space, rows)])) >= count:
            break
    return found[:count]


def long_lists(space: Space) -> np.ndarray:
    """The axes of those that a run's random jumps would not soon go through."""
    return np.flatnonzero(space.listed & (space.cells > _SHORT))


def along_lists(table: RunTable, runs: np.ndarray) -> Iterator[np.ndarray]:
    """Each of these runs with every row of each long list among its factors."""
    one = table.layout.one
    for axis in long_lists(one):
        for run in np.unique(np.where(np.arange(one.dimension) == axis, 0, runs), axis=0):
            for rows in _rows(one.cells[[axis]], _step(table)):
                if len(coded := points.feasible(one, embedded(run, np.array([axis]), rows))):
                    yield coded


def most_promising(search: TableExchange, runs: np.ndarray, count: int) -> np.ndarray:
    """About `count` rows of the long lists: those that would do best in each run's place."""
    covariances = search.without_each(runs)
    highest, each = np.empty((len(covariances), 0)), max(count // len(covariances), 1)
    kept = np.empty((*highest.shape, runs.shape[1]))
    for coded in along_lists(search.table, runs):
        roots = Options.of(coded[None], search.table.of_runs(coded)[None]).roots
        gains = np.concatenate([search.criterion.gains(x[None], roots) for x in covariances])
        gains = np.nan_to_num(gains, nan=-np.inf)
        picks = np.argpartition(-gains, min(each, len(coded)) - 1, axis=1)[:, :each]
        kept = np.concatenate([kept, coded[picks]], axis=1)
        highest = np.hstack([highest, np.take_along_axis(gains, picks, axis=1)])
        order = np.argsort(-highest, axis=1)[:, :each]
        kept = np.take_along_axis(kept, order[..., None], axis=1)
        highest = np.take_along_axis(highest, order, axis=1)
    return np.unique(kept.reshape(-1, kept.shape[2]), axis=0)
