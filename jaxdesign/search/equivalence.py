"""A bound on a design's efficiency, by the equivalence theorem (Kiefer and Wolfowitz 1960).

The criterion is concave and homogeneous in the information matrix. No weighted design can therefore
beat this one by more than the ratio of the best run's sensitivity to that of its own runs.
"""

import numpy as np

from jaxdesign.core import keys, memory
from jaxdesign.estimators.information.laplace import grams
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.search.linearisation import Linearisation, linearised
from jaxdesign.search.table_effort import listed_runs
from jaxdesign.utilities.classical import Fisher

_BUDGET_SHARE = 0.5  # of what is left
_LEAST_THETAS = 32
_LEAST_CANDIDATES, _MOST_CANDIDATES = 128, 8192


def _gradients(linear: Linearisation, precisions: np.ndarray) -> np.ndarray:
    """Of the criterion in the information matrix, for each theta."""
    covariances, slopes = np.linalg.inv(precisions), linear.criterion.slopes
    if slopes is None:
        return covariances
    crossed = slopes @ covariances
    if linear.criterion.is_trace:
        return grams(crossed)
    return np.swapaxes(crossed, 1, 2) @ np.linalg.solve(
        crossed @ np.swapaxes(slopes, 1, 2), crossed
    )


def efficiency_bound(scorer: Scorer, point: np.ndarray) -> float | None:
    """None unless the utility is `fisher` "D" or "A", the runs add up, and the budget allows."""
    (_, part), *others = scorer.traits.problem.utility.summands()
    if others or not isinstance(part, Fisher) or part.criterion == "E":
        return None
    if (linear := linearised(scorer)) is None or linear.table.is_whole:
        return None
    entries = linear.table.num_entries(_BUDGET_SHARE)
    linear = linear.with_thetas(max(int(entries / _LEAST_CANDIDATES), _LEAST_THETAS))
    table = linear.table
    if table.affordable_entries < len(linear.prior) * (_LEAST_CANDIDATES + 2 * table.num_slots):
        return None
    own = table.of_runs(table.split(point))
    known = linear.prior + table.of_fixed()
    gradients = _gradients(linear, known + grams(own).sum(axis=0))

    def sensitivities(roots: np.ndarray) -> np.ndarray:
        return (roots @ gradients * roots).sum(axis=(2, 3)).mean(axis=1)

    count = int(np.clip(entries / len(linear.prior), _LEAST_CANDIDATES, _MOST_CANDIDATES))
    coded, _ = listed_runs(table.layout.one, keys.generator(keys.PILOT), count)
    step = memory.rows_per_chunk(own[0].size, len(coded))
    highest = max(
        sensitivities(own).max(),
        *(
            sensitivities(table.of_runs(coded[i : i + step])).max()
            for i in range(0, len(coded), step)
        ),
    )
    of_known = (gradients * known).sum(axis=(1, 2)).mean()
    return float((of_known + sensitivities(own).sum()) / (of_known + len(own) * highest))
