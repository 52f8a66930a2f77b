"""A bound on a design's efficiency, by the equivalence theorem (Kiefer and Wolfowitz 1960).

The criterion is concave and homogeneous in the information matrix. No weighted design can therefore
beat this one by more than the ratio of the best run's sensitivity to that of its own runs.
"""

from collections.abc import Callable

import numpy as np

from jaxdesign.core import keys, memory
from jaxdesign.estimators.information.laplace import NormalCriterion, grams
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.search import scan
from jaxdesign.search.linearisation import MOST_THETAS, Linearisation, linearised
from jaxdesign.search.table_effort import listed_runs, scan_size
from jaxdesign.spaces import points
from jaxdesign.utilities.classical import Fisher

_BUDGET_SHARE = 0.5  # of what is left
_LEAST_THETAS = 32
_LEAST_CANDIDATES, _MOST_CANDIDATES = 128, 8192
_NUM_CLIMBS, _MOST_STEPS = 8, 24
_FIRST_STEP, _LAST_STEP = 0.1, 0.002  # of each range
_LEVEL = 1e-4  # of a sensitivity: a step that gains less has gained nothing


def _gradients(linear: Linearisation, precisions: np.ndarray) -> np.ndarray:
    """Of the criterion in the information matrix, for each theta."""
    assert isinstance(linear.criterion, NormalCriterion)
    covariances, slopes = np.linalg.inv(precisions), linear.criterion.slopes
    if slopes is None:
        return covariances
    crossed = slopes @ covariances
    if linear.criterion.is_trace:
        return grams(crossed)
    return np.swapaxes(crossed, 1, 2) @ np.linalg.solve(
        crossed @ np.swapaxes(slopes, 1, 2), crossed
    )


def _highest_off_list(
    table: RunTable, sensitivities: Callable[[np.ndarray], np.ndarray], runs: np.ndarray, count: int
) -> float:
    """From a dense list and from the design's own `runs`, by climbs from the highest."""
    one, generator = table.layout.one, keys.generator(keys.PILOT)
    coded = np.concatenate([runs, listed_runs(one, generator, count)[0]])
    coded = np.concatenate([coded, *scan.along_lists(table, runs)])
    heights, step = sensitivities(coded), _FIRST_STEP
    coded = coded[np.argsort(-heights)[:_NUM_CLIMBS]]
    heights = -np.sort(-heights)[: len(coded)]
    for _ in range(_MOST_STEPS + one.dimension):
        near = [points.sweep(one, generator, run, step, count) for run in coded]
        found = np.split(sensitivities(np.concatenate(near)), np.cumsum([*map(len, near)])[:-1])
        before = heights.copy()
        for row, (tried, values) in enumerate(zip(near, found)):
            if values.max(initial=0) > heights[row]:
                coded[row], heights[row] = tried[values.argmax()], values.max()
        if (heights <= before * (1 + _LEVEL)).all() and (step := step / 4) < _LAST_STEP:
            break
    return float(heights.max())


def efficiency_bound(scorer: Scorer, point: np.ndarray) -> float | None:
    """For `fisher` "D" or "A", if the runs are seen to add up and all runs can be examined."""
    (_, part), *others = scorer.traits.problem.utility.summands()
    if others or not isinstance(part, Fisher) or part.criterion == "E" or scorer.traits.is_learned:
        return None
    # The thetas that chose the design would flatter it.
    linear = linearised(scorer, MOST_THETAS)
    if linear is None or linear.table.is_whole or linear.table.roots.is_noisy:
        return None
    one, entries = linear.table.layout.one, linear.table.num_entries(_BUDGET_SHARE)
    is_list = not one.continuous.any()
    least = scan.num_rows(one) if is_list else _LEAST_CANDIDATES + scan_size(linear.table)
    linear = linear.with_thetas(max(int(entries / least), _LEAST_THETAS))
    table, num_thetas = linear.table, len(linear.prior)
    most = min(max(entries, scan.MOST_ROWS), table.affordable_entries / 2)
    if num_thetas * least > most or len(linear.dependent_designs(point[None])):
        return None
    runs = table.split(point)
    own = table.of_runs(runs)
    known = linear.prior + table.of_fixed()
    gradients = _gradients(linear, known + grams(own).sum(axis=0))

    def of_roots(roots: np.ndarray) -> np.ndarray:
        return (roots @ gradients * roots).sum(axis=(2, 3)).mean(axis=1)

    def sensitivities(coded: np.ndarray) -> np.ndarray:
        step = memory.rows_per_chunk(own[0].size, len(coded))
        starts = range(0, len(coded), step)
        return np.concatenate([of_roots(table.of_runs(coded[i : i + step])) for i in starts])

    if is_list:
        highest = max(sensitivities(coded).max() for coded in scan.every_run(table))
    else:
        count = int(np.clip(entries / num_thetas, _LEAST_CANDIDATES, _MOST_CANDIDATES))
        highest = _highest_off_list(table, sensitivities, runs, count)
    of_known, of_own = (gradients * known).sum(axis=(1, 2)).mean(), of_roots(own)
    return float((of_known + of_own.sum()) / (of_known + len(own) * max(highest, of_own.max())))
