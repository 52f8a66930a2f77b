"""The race among the finalists, and what it shows of the surface."""

from typing import Any, NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.estimators.scoring import standard_error
from jaxdesign.spaces import points

_SEPARATE = 0.05  # of a coordinate's range


class Standing(NamedTuple):
    order: np.ndarray  # of the finalists, best first
    shortfalls: np.ndarray
    errors: np.ndarray
    is_mode: np.ndarray
    flat: bool


def _clearly_below(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    gaps = reference - values
    rounding = 4 * np.finfo(trees.real_dtype()).eps * np.abs(reference).mean(axis=-1)
    return gaps.mean(axis=-1) > 3 * standard_error(gaps) + rounding


def race(
    contest: Contest, units: np.ndarray, networks: Any, poor: np.ndarray, jobs: int
) -> Standing:
    """`networks` has one entry for each finalist and then the shared one; `poor` explored badly."""
    space, key = contest.space, contest.fresh_key()
    count = int(np.clip(jobs // (2 * len(units) + len(poor)), 2, 2048))
    if count * (len(units) + len(poor)) > jobs:
        zeros = np.zeros(1)
        return Standing(np.arange(1), zeros, zeros, np.ones(1, bool), False)
    shared = None if networks is None else np.full(64, networks[-1])

    def score(rows: np.ndarray, chosen: Any) -> np.ndarray:
        return contest.scorer.values(key, space.decode(rows), count, networks=chosen)

    values = score(units, networks)
    order = np.argsort(-values.mean(axis=1), kind="stable")
    units, values = units[order], values[order]
    contest.log(units[0], utility=values[0].mean())
    # The finalists' mean, unlike the winner's, has not been selected on these draws.
    flat = bool(len(poor)) and not _clearly_below(score(poor, shared), values.mean(axis=0)).any()
    is_mode, spare = np.arange(len(units)) == 0, jobs // count - len(units) - len(poor)
    for row in range(1, len(units) if not flat else 0):
        distances = np.abs(units[:row] - units[row]).max(axis=1)
        if distances.min() < _SEPARATE or spare < 1:
            continue
        between = (units[row] + units[distances.argmin()])[None] / 2
        if len(points.feasible(space, between)):
            spare -= 1
            own = None if networks is None else networks[order[row : row + 1]]
            is_mode[row] = networks is None and _clearly_below(score(between, own), values[row])[0]
        else:
            is_mode[row] = True
    gaps = values[0] - values
    return Standing(order, gaps.mean(axis=1), standard_error(gaps), is_mode, flat)
