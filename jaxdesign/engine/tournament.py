"""Successive halving (Karnin, Koren and Somekh 2013) on common random numbers."""

import math
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys
from jaxdesign.estimators.scoring import Scorer, standard_error

_CULL = 3  # one design in this many goes on to the next round
_LEAST_FINAL = 4  # batches, for an error that means something


class Ranking(NamedTuple):
    order: np.ndarray  # every index, best first
    means: np.ndarray  # of each design, over the batches that it lasted
    lead: float  # of the winner over the first design, if that was protected
    error: float  # of the difference between the best two

    @property
    def best(self) -> float:
        return float(self.means[self.order[0]])


def tournament(
    key: keys.Key,
    scorer: Scorer,
    units: np.ndarray,
    jobs: int,
    *,
    keep: int = 2,
    protect: bool = False,
    tolerance: float = 0.0,
) -> Ranking:
    """Rank `units` in about `jobs` batches, and fewer once the error is below `tolerance`.

    With `protect`, the first design stays in to the end, so that only a challenger that lasts as
    long can displace it.
    """
    alive, dropped = np.arange(len(units)), np.arange(0)
    values, means = np.zeros((len(units), 0)), np.zeros(len(units))
    rounds = max(math.ceil(math.log(max(len(units) / keep, 1), _CULL)), 0) + 1
    error = math.inf
    for left in range(rounds, 0, -1):
        count, done = max(jobs // left // len(alive), 1), values.shape[1]
        if done and count * len(alive) > jobs:
            break
        target = done + count
        while (done := values.shape[1]) < target and (error > tolerance or done < _LEAST_FINAL):
            more = min(max(done, _LEAST_FINAL), target - done)
            values = np.hstack([values, scorer.values(key, units[alive], more, done)])
            jobs -= more * len(alive)
            order = np.argsort(-values.mean(axis=1), kind="stable")
            alive, values = alive[order], values[order]
            error = float(standard_error(values[0] - values[:2][-1]))
        means[alive] = values.mean(axis=1)
        if left > 1:
            stays = np.arange(len(alive)) < max(len(alive) // _CULL, keep)
            stays |= protect & (alive == 0)
            dropped = np.concatenate([alive[~stays], dropped])
            alive, values = alive[stays], values[stays]
    lead = float(means[alive[0]] - means[0]) if protect else 0.0
    return Ranking(np.concatenate([alive, dropped]), means, lead, error)
