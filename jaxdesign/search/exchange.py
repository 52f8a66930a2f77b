"""Coordinate and point exchange on common random numbers (Meyer and Nachtsheim 1995)."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.tournament import ranked
from jaxdesign.spaces import points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exchange(Stage):
    """An incumbent races against designs that differ in one point, or by a small step.

    After a round that gains nothing the steps shrink, and the race is longer if noise decided it.
    Exchanges are also the move between the basins of an ascent, which differ in how many points
    lie in each cluster.
    """

    name = "exchange"
    num_incumbents: int = 4
    far_share: float = 0.4  # of the challengers, which are exchanges and not steps
    first_radius: float = 0.2  # of each range
    narrowing: float = 0.4
    patience: int = 4  # rounds in a row without a gain
    most_rounds: int = 200
    most_challengers: int = 64
    jobs_each: int = 3  # for each challenger, at first

    def _improved(
        self,
        key: keys.Key,
        candidates: Candidates,
        scorer: Scorer,
        point: np.ndarray,
        patience: int,
    ) -> tuple[np.ndarray, bool]:
        """And whether it has converged."""
        space = scorer.space
        generator = keys.generator(key)
        tolerance = candidates.tolerance(scorer)
        far = self.far_share if space.continuous.any() else max(self.far_share, 0.8)
        width = min(12 + 4 * space.num_coordinates, self.most_challengers)
        radius, effort, idle = self.first_radius, self.jobs_each, 0
        promising, count = np.empty((0, space.dimension)), 0
        for index in range(self.most_rounds):
            left = scorer.jobs_left
            jobs = min(effort * width, max(left // (patience - idle + 2), min(left, 8)))
            if idle >= patience or jobs < 3:
                break
            count = min(width, max(jobs // 3, 2))
            fresh = points.neighbours(space, generator, point, count, radius, far)
            coded = points.distinct(space, np.concatenate([fresh[:1], promising, fresh[1:]]))[
                : count + 1
            ]
            if len(coded) < 2:
                return point, True
            ranking = ranked(
                keys.derive(key, index), scorer, coded, jobs, protect=True, tolerance=tolerance / 2
            )
            # A move that follows noise loses on average, so it must first win a longer race.
            lead = ranking.leads[ranking.order[0]]
            order = ranking.order if lead > 2 * ranking.error else np.append(0, ranking.order)
            # The moves of the runners-up may add to the winner's.
            point, others = coded[order[0]], coded[order[1 : 2 + count // 8]]
            promising = points.feasible(space, np.where(others != coded[0], others, point))
            scorer.ledger.log(
                utility=ranking.best, leader=point if patience == self.patience else None
            )
            if lead > max(tolerance / 2, 2 * ranking.error):
                idle = 0
                continue
            idle, radius = idle + 1, radius * self.narrowing
            if ranking.error > tolerance / 2:
                effort *= 2
        # Rounds with few challengers are idle whether or not there is more to gain.
        return point, idle >= patience and count == width

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        coded = candidates.coded[
            : int(np.clip(scorer.jobs_left // 100, 1, self.num_incumbents))
        ].copy()
        rest = candidates.coded[len(coded) :]
        if len(coded) > 1:  # a short turn for each, to see whose mode is highest
            for row in range(len(coded)):
                with scorer.ledger.within(0.4 / (len(coded) - 0.4 * row)):
                    coded[row], _ = self._improved(
                        keys.derive(key, row), candidates, scorer, coded[row], self.patience // 2
                    )
            jobs = min(scorer.jobs_left // 8, 64 * len(coded))
            tolerance = candidates.tolerance(scorer)
            coded = coded[
                ranked(
                    keys.derive(key, -1), scorer, coded, jobs, keep=len(coded), tolerance=tolerance
                ).order
            ]
        leader, has_converged = self._improved(
            keys.derive(key, -2), candidates, scorer, coded[0], self.patience
        )
        note = "converged" if has_converged else "it stopped at the end of its share of the effort"
        candidates = candidates.replace(is_unfinished=not has_converged)
        # The starts stay in the candidates: exchanges may have carried every incumbent to one mode.
        others = [coded[1:], candidates.coded[: len(coded)], rest]
        return candidates.replace(coded=np.concatenate([leader[None], *others]), note=note), scorer
