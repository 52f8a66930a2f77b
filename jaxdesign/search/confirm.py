"""The check of the linearised model's ranking against the real utility."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.estimators.information.laplace import FirstOrderGain
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.tournament import tournament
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
        coded = candidates.probes
        predicted = candidates.predicted
        num_optima = candidates.num_optima
        if coded is None or predicted is None:
            return candidates, scorer
        count = min(self.first_batches, scorer.jobs_in_budget // len(coded))
        if count < 2:
            return candidates, scorer
        expected, failed_before = predicted[0] - predicted, scorer.ledger.failures.num_failed

        def seen(values: np.ndarray) -> Candidates:
            means = values[:, :count].mean(axis=1)
            return candidates.replace(
                value=float(means[0]), worst=coded[means.argmin()], spread=float(np.ptp(means))
            )

        def verdict(values: np.ndarray) -> bool | None:
            """None while more batches could tell."""
            if isinstance(scorer.terms[0], FirstOrderGain):
                return True
            gaps, tolerance = values[0] - values, seen(values).tolerance(scorer)
            allowed = self.share_of_loss * np.abs(expected) + self.margin * tolerance
            misses, errors = np.abs(gaps.mean(axis=1) - expected), standard_error(gaps)
            is_last = values.shape[1] >= self.most_batches
            # Noise that hides a disagreement would hide it from the rest of the search too.
            if (misses <= allowed + (errors if is_last else -errors)).all():
                return True
            return False if is_last or (misses - 3 * errors > allowed).any() else None

        def undecided(values: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, int]:
            if not (done := values.shape[1]):
                return alive, count
            goes_on = verdict(values) is None and scorer.jobs_left >= done * len(alive)
            return alive, done if goes_on else 0

        values = tournament(key, scorer, coded, undecided)
        found = seen(values)
        scorer.ledger.log(utility=found.value, leader=coded[0])
        # The information matrix does not know what a failed draw costs.
        if verdict(values) and scorer.ledger.failures.num_failed == failed_before:
            note = "simulation ranks the designs as the information matrix does"
            return found.replace(coded=coded[:num_optima], is_settled=True, note=note), scorer
        note = "simulation may rank the designs otherwise than the information matrix does"
        return found.replace(note=f"{note}, so the search goes on"), scorer
