"""How large a search on the table can be, and which runs it lists."""

from typing import NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.search import scan
from jaxdesign.search.linearisation import Linearisation
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_SWEEP_ELEMENTS = 2**25  # that the updates of one sweep of all the starts compute
_RESTARTS = 2  # rounds of restarts if a sweep is that large, and more if it is smaller
_BUDGET_SHARE = 0.25  # of the simulations that are left, for the list of candidates
_ON_A_LINE, _IN_A_BOX, _MOST_LISTED = 128, 256, 4096  # candidate runs
_LEAST_LISTED = 16
_THETAS, _LEAST_SCAN_THETAS = (16, 128), 8
_LEAST_STARTS, _MOST_STARTS, _MOST_LOCAL_STARTS = 4, 8, 32  # a local design has one theta
_LEAST_DEAR_STARTS, _SWEEPS_PER_TABLE = 2, 4  # where each sweep calls the model
_NEIGHBOURS = (4, 24)
_ALONG_EDGES = 64  # neighbours at most: few steps lead along an edge, or into a corner
_AT_BOUNDS = 0.8  # of an outer run's coordinates; the others are in the middle of their range


class Sizes(NamedTuple):
    thetas: int
    candidates: int
    starts: int
    neighbours: int  # of each run in a sweep
    last_neighbours: int  # and while the best designs are polished
    restarts: int  # rounds of them, at most
    scan_thetas: int  # at which a long list is screened


def scan_size(table: RunTable) -> int:
    """The runs in one scan of the long lists. Each run has its own, if it has other factors too."""
    one = table.layout.one
    return one.cells[scan.long_lists(one)].sum() * (table.layout.num if one.dimension > 1 else 1)


def sizes_for(linear: Linearisation) -> Sizes:
    table = linear.table
    one, runs, size = table.layout.one, table.layout.num, table.roots.size
    entries = table.num_entries(_BUDGET_SHARE)
    wanted = _ON_A_LINE if one.dimension == 1 else _IN_A_BOX
    neighbours = last = int(np.clip(2 * one.dimension, *_NEIGHBOURS))
    # The runs that a start tries in the sweeps which one table pays for. On a line, there are none.
    tried = _SWEEPS_PER_TABLE * runs * neighbours * (one.dimension > 1)
    affordable = entries / max(wanted, _LEAST_DEAR_STARTS * tried)
    thetas = min(int(np.clip(affordable, *_THETAS)), len(linear.prior))

    # An update is for one candidate at one theta, and an inverse for one start at one theta.
    update = table.rank * size * (1 + table.rank + size / 16) / 2
    updates, inverses = (
        _SWEEP_ELEMENTS / (runs * thetas * each) for each in (update, size**3 / 16)
    )
    most_starts = _MOST_STARTS if thetas > 1 else _MOST_LOCAL_STARTS
    starts = int(np.clip(min(updates / wanted, inverses), _LEAST_STARTS, most_starts))
    most = _MOST_LISTED if one.dimension > 1 or not one.continuous.any() else wanted
    listed = min(entries / thetas, max(updates / starts, wanted))

    if tried:
        starts = int(np.clip(entries / (thetas * tried), _LEAST_DEAR_STARTS, starts))
    if one.is_constrained:
        last = int(np.clip(entries / (thetas * runs) / 16, neighbours, _ALONG_EDGES))
    count = int(np.clip(listed, _LEAST_LISTED, most))
    restarts = int(_RESTARTS * updates / (starts * count))
    scan_thetas = min(max(int(entries / max(scan_size(table), 1)), _LEAST_SCAN_THETAS), thetas)
    return Sizes(thetas, count, starts, neighbours, last, restarts, scan_thetas)


def listed_runs(
    space: Space, generator: np.random.Generator, count: int
) -> tuple[np.ndarray, bool]:
    """Candidate runs at every scale, corner and edge; and whether they are all that there are."""
    if (
        scan.num_rows(space) <= scan.MOST_ROWS
        and len(every := scan.first_rows(space, count + 1)) <= count
    ):
        return every, True
    if not (space.continuous.any() or space.cells.all()):  # whose cells are unequal
        many = points.scatter(space, generator, 16 * count)
        if len(distinct := many[points.first_of_each_design(space, many)]) <= count:
            return distinct, True
    inner = points.everywhere(space, generator, count)
    if space.dimension == 1:
        return np.concatenate([points.feasible(space, np.array([[0.0], [1.0]])), inner]), False
    outer = np.where(generator.random(inner.shape) < _AT_BOUNDS, inner.round(), 0.5)
    outer[::2] = points.cornered(generator, inner[::2])
    if space.is_constrained:
        outer = np.where(space.continuous, outer, inner)
        outer = points.pulled_inside(space, outer, inner)
    coded = np.concatenate([inner[: count // 4], outer[count // 4 :]])
    return coded[trees.first_of_each(coded)], False
