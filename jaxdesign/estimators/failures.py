"""The one rule for a draw that fails: it scores the floor, and is never dropped.

A draw fails if its data or its utility are not finite. The floor is the worst utility in a pilot
across the whole space, so it is the same for every design, and none can win by failing. A Markov
chain has no values to average, and gives such a draw weight zero.
"""

import math

from jaxdesign.core import trees
from jaxdesign.core.ledger import Failures
from jaxdesign.core.struct import Array, PyTree


def marked(values: Array, data: PyTree = None) -> Array:
    """The utility of each draw, with NaN for those that failed."""
    xp = trees.namespace(values, data)
    worked = xp.isfinite(values)
    if data is not None:
        worked &= trees.finite_rows(data)
    return xp.where(worked, values, math.nan)


def floored(mean: Array, failed: Array, floor: Array) -> Array:
    """The mean of all draws, given that of the ones that worked and the share that `failed`."""
    xp = trees.namespace(mean, floor)
    # A design may be worse than any in the pilot, and its failures must not raise it.
    lowered = mean + failed * xp.minimum(xp.where(failed > 0, floor - mean, 0), 0)
    return xp.where(failed < 1, lowered, floor)


def warnings(failures: Failures) -> list[str]:
    if not failures.num_failed:
        return []
    floor = "" if failures.floor is None else f" ({failures.floor:.4g})"
    return [
        f"{failures.num_failed:,} of {failures.num_scored:,} draws failed with NaN or inf, such as "
        f"{failures.example}. Each was scored as the worst utility in a pilot{floor}. Fix the "
        "simulator or utility there, or return a value that says what a failure costs."
    ]
