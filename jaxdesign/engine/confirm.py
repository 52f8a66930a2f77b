"""The check of the linearised model's ranking against the real utility."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.estimators.information.laplace import FirstOrderGain
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_PROBE_STEPS = np.array([[0.03], [0.1]])  # of each range: as far as a real optimum is likely to lie


def probes_around(
    space: Space, generator: np.random.Generator, found: np.ndarray, anywhere: np.ndarray
) -> np.ndarray:
    """The optima; the best with its runs spread a little, or one exchanged; and any design."""
    best = found[0]
    steps = _PROBE_STEPS * generator.normal(size=(2, len(best))) * points.reach(space, best, best)
    inwards = np.where((best + steps < 0) | (best + steps > 1), -steps, steps) * space.continuous
    exchanged = points.neighbours(space, generator, best, 2, 0.1, far=1.0)[1:]
    others = np.concatenate([np.clip(best + inwards, 0, 1), exchanged])
    return np.concatenate([found, points.feasible(space, others), anywhere[None]])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Confirm(Stage):
    """End the search if the real utility differs between designs as the linearised one does."""

    name = "confirm"
    share_of_loss: float = 0.25  # by which a design's real shortfall may miss its predicted one
    margin: float = 3.0  # tolerances, besides
    first_batches: int = 4
    most_batches: int = 16

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        units, predicted, num_optima = (
            candidates.probes,
            candidates.predicted,
            candidates.num_optima,
        )
        if units is None or predicted is None:
            return candidates, scorer
        affordable = scorer.ledger.affords(scorer.cost._replace(nanoseconds=0))
        count = min(self.first_batches, affordable // len(units))
        if count < 2:
            return candidates, scorer
        expected = predicted[0] - predicted
        values = scorer.values(key, units, count)
        means = values.mean(axis=1)
        seen = candidates.replace(
            value=float(means[0]), worst=units[means.argmin()], spread=float(np.ptp(means))
        )
        scorer.ledger.log(utility=means[0], leader=units[0])
        allowed = self.share_of_loss * np.abs(expected) + self.margin * seen.tolerance(scorer)
        while True:
            gaps = values[0] - values
            misses, errors = np.abs(gaps.mean(axis=1) - expected), standard_error(gaps)
            done = values.shape[1]
            is_last = done >= self.most_batches or scorer.jobs_left < done * len(units)
            # Noise that hides a disagreement would hide it from the rest of the search too.
            doubt = -errors if done < self.most_batches else errors
            if (misses <= allowed + doubt).all() or isinstance(scorer.terms[0], FirstOrderGain):
                note = "simulation ranks the designs as the information matrix does"
                return seen.replace(units=units[:num_optima], is_settled=True, note=note), scorer
            if is_last or (misses - 3 * errors > allowed).any():
                note = "simulation may rank the designs otherwise than the information matrix does"
                return seen.replace(note=f"{note}, so the search goes on"), scorer
            values = np.hstack([values, scorer.values(key, units, done, done)])
