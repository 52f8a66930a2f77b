"""The one racing loop, on common random numbers.

By default it is successive halving (Karnin, Koren and Somekh 2013). A caller with a question of its
own gives the rule for which designs need more batches.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys
from jaxdesign.estimators.scoring import Scorer, standard_error

_CULL = 3  # one design in this many goes on to the next round
_LEAST_FINAL = 4  # batches, for an error that means something

# Given the values so far of the designs that are still in, and their indices: the indices of those
# that go on, and how many more batches each gets. With none, the race is over.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, int]]


def tournament(key: keys.Key, scorer: Scorer, coded: np.ndarray, rule: Rule) -> np.ndarray:
    """Values with axes (design, batch). A design has NaN from when it dropped out."""
    values, alive = np.zeros((len(coded), 0)), np.arange(len(coded))
    while True:
        alive, more = rule(values[alive], alive)
        if more < 1:
            return values
        block = np.full((len(coded), more), np.nan)
        block[alive] = scorer.values(key, coded[alive], more, values.shape[1])
        values = np.hstack([values, block])


class Ranking(NamedTuple):
    order: np.ndarray  # every index, best first
    means: np.ndarray  # of each design, over the batches that it lasted
    leads: np.ndarray  # of each design over the first, in the batches that both lasted
    error: float  # of the winner's lead; or, if that is the first design, of its own over the next

    @property
    def best(self) -> float:
        return float(self.means[self.order[0]])


class _Halving:
    """A `Rule`. Each round gets an equal share of the batches that are left."""

    def __init__(self, count: int, jobs: int, keep: int, protect: bool, tolerance: float) -> None:
        self.jobs, self.keep, self.protect, self.tolerance = jobs, keep, protect, tolerance
        self.rounds_left = max(math.ceil(math.log(max(count / keep, 1), _CULL)), 0) + 1
        self.round_ends = max(jobs // self.rounds_left // count, 1)  # at this many batches
        self.error = math.inf

    def __call__(self, values: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, int]:
        if done := values.shape[1]:
            order = np.argsort(-values.mean(axis=1), kind="stable")
            alive = alive[order]
            self.error = float(standard_error(values[order[0]] - values[order[:2][-1]]))
        if self.error <= self.tolerance and done >= _LEAST_FINAL:
            return alive, 0
        if done >= self.round_ends:
            self.rounds_left -= 1
            stays = np.arange(len(alive)) < max(len(alive) // _CULL, self.keep)
            alive = alive[stays | self.protect & (alive == 0)]
            if not self.rounds_left or len(alive) > self.jobs:
                return alive, 0
            self.round_ends = done + max(self.jobs // self.rounds_left // len(alive), 1)
        more = min(max(done, _LEAST_FINAL), self.round_ends - done)
        self.jobs -= more * len(alive)
        return alive, more


def ranked(
    key: keys.Key,
    scorer: Scorer,
    coded: np.ndarray,
    jobs: int,
    *,
    keep: int = 2,
    protect: bool = False,
    tolerance: float = 0.0,
) -> Ranking:
    """Rank `coded` in about `jobs` batches, and fewer once the error is below `tolerance`.

    With `protect`, the first design stays in to the end, so that only a challenger that lasts as
    long can displace it.
    """
    rule = _Halving(len(coded), jobs, keep, protect, tolerance)
    values = tournament(key, scorer, coded, rule)
    means = np.nanmean(values, axis=1)
    order = np.lexsort([-means, np.isnan(values).sum(axis=1)])
    gaps = values[order[0]] - values[0 if order[0] else order[:2][-1]]
    error = float(standard_error(gaps[np.isfinite(gaps)]))
    return Ranking(order, means, np.nanmean(values - values[0], axis=1), error)
