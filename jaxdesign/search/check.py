"""One sweep of exchange on the real utility, which shows whether a search may stop."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.errors import design_doubt
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.tournament import Ranking, ranked, tournament
from jaxdesign.spaces import points

_UNFINISHED = design_doubt(
    "the search was still improving it when it reached its limit. Raise the budget, or compare it "
    "with the design from another key."
)
_UNSEEN_ROWS = (
    "its space has a list of {:,} rows, which is more than the search could try for this model and "
    "utility. Shorten the list, or describe the rows by their factors in a Box."
)


class _Sweep(NamedTuple):
    candidates: Candidates  # with what the sweep has seen, and any better design first
    gain: float  # of that design; zero if none is surely better
    num_tried: int
    is_whole: bool  # whether the limit on effort allowed all that it would try


def _combined(coded: np.ndarray, ranking: Ranking) -> np.ndarray:
    """The first design after all the moves that seemed to gain and that touch different axes."""
    point = coded[0]
    for row in ranking.order[ranking.leads[ranking.order] > 0]:
        is_moved = coded[row] != coded[0]
        if (point == coded[0])[is_moved].all():
            point = np.where(is_moved, coded[row], point)
    return point


@dataclasses.dataclass(frozen=True, kw_only=True)
class Check(Stage):
    """Hold the leader against each coordinate's neighbours and bounds, and against its rivals.

    After a table it ends the search, unless it finds a better design. As the last stage it sweeps
    until it finds none.
    """

    name = "check"
    most_sweeps: int = 8
    step: float = 0.05  # of each range
    num_rivals: int = 6  # the next candidates, which reach into the first scatter
    least_moves: int = 16  # which random exchanges make up
    most_moves: int = 128
    jobs_each: int = 4
    most_sifting: int = 96  # batches after one for each design, which rules most of them out
    least_batches: int = 8  # that show a design to be better
    most_batches: int = 64
    coarseness: float = 2.0  # tolerances, that a design must gain

    def _challengers(
        self, generator: np.random.Generator, candidates: Candidates, scorer: Scorer
    ) -> np.ndarray:
        """After the leader, in the order in which a tight limit should try them."""
        space, (leader, *others) = scorer.space, candidates.finalists
        leader = points.canonical(space, leader[None])[0]
        moves = points.sweep(space, generator, leader, self.step, self.most_moves)
        count = max(self.least_moves - len(moves), self.num_rivals)
        far = points.neighbours(space, generator, leader, count, self.step, far=1.0)
        rivals = points.feasible(space, np.array([leader, *others[: self.num_rivals]]))
        coded = np.concatenate([leader[None], rivals, moves, far])
        return coded[points.first_of_each_design(space, coded)]

    def _surest_gain(
        self, key: keys.Key, scorer: Scorer, coded: np.ndarray, least: float
    ) -> tuple[int, float]:
        """The design that surely beats the first by more than `least`, and by how much."""
        found = (0, 0.0)

        def undecided(values: np.ndarray, alive: np.ndarray) -> tuple[np.ndarray, int]:
            nonlocal found
            if not (done := values.shape[1]):
                return alive, self.least_batches if scorer.jobs_left >= len(alive) else 0
            gains, errors = (values - values[0]).mean(axis=1), standard_error(values - values[0])
            if (is_better := gains > np.maximum(least, 3 * errors)).any():
                best = np.where(is_better, gains, 0).argmax()
                found = int(alive[best]), float(gains[best])
                return alive, 0
            alive = alive[(alive == 0) | (gains + errors > least) & (gains > 0)]
            goes_on = done < self.most_batches and 1 < len(alive) <= scorer.jobs_left // done
            return alive, done if goes_on else 0

        if scorer.jobs_in_budget >= self.least_batches * len(coded):
            tournament(key, scorer, coded, undecided)
        return found

    def _swept(self, key: keys.Key, candidates: Candidates, scorer: Scorer) -> _Sweep:
        wanted = self._challengers(keys.generator(key), candidates, scorer)
        coded = wanted[: (scorer.jobs_left - 3 * self.least_batches) // self.jobs_each]
        if len(coded) < 2 or scorer.jobs_left < 3 * self.least_batches:
            return _Sweep(candidates, 0.0, 0, len(wanted) < 2)
        jobs = min(self.jobs_each * len(coded), len(coded) + self.most_sifting)
        ranking = ranked(key, scorer, coded, jobs, protect=True)
        candidates = candidates.replace(value=float(ranking.means[0]))
        if (spread := -ranking.leads.min()) >= candidates.spread:
            candidates = candidates.replace(worst=coded[ranking.leads.argmin()], spread=spread)
        # The draws that picked a move favour it, so others decide.
        best = next(coded[row] for row in ranking.order if row)
        finalists = points.feasible(scorer.space, np.stack([best, _combined(coded, ranking)]))
        finalists = np.concatenate([coded[:1], finalists])
        finalists = finalists[points.first_of_each_design(scorer.space, finalists)]
        least, row, gain = self.coarseness * candidates.tolerance(scorer), 0, 0.0
        if ranking.leads.max() > 0:
            row, gain = self._surest_gain(keys.derive(key, -1), scorer, finalists, least)
        if row:
            candidates = candidates.replace(
                coded=np.concatenate([finalists[row][None], candidates.coded]),
                value=candidates.value + gain,
            )
        scorer.ledger.log(utility=candidates.value, leader=candidates.coded[0])
        return _Sweep(candidates, gain, len(coded) - 1, len(coded) == len(wanted))

    def _after_table(self, key: keys.Key, candidates: Candidates, scorer: Scorer) -> Candidates:
        failed_before = scorer.ledger.failures.num_failed
        found, gain, num_tried, is_whole = self._swept(key, candidates, scorer)
        if gain:
            why = f"simulation finds a design that is better than the table's by {gain:.2g}"
        elif scorer.ledger.failures.num_failed > failed_before:
            why = "the table does not know what a failed draw costs"
        elif not num_tried:
            why = "the budget could not pay for it"
        else:
            note = f"simulation finds none of {num_tried} other designs better than the table's"
            note += "" if is_whole else "; it stopped at its limit"
            return found.replace(coded=found.coded[: found.num_optima], is_settled=True, note=note)
        return found.replace(note=f"{why}, so the search goes on")

    def _at_end(self, key: keys.Key, candidates: Candidates, scorer: Scorer) -> Candidates:
        is_unfinished, total = candidates.is_unfinished, 0.0
        for index in range(self.most_sweeps):
            sweep = self._swept(keys.derive(key, index), candidates, scorer)
            candidates, total = sweep.candidates, total + sweep.gain
            is_unfinished = sweep.gain > 0 or (is_unfinished and not sweep.is_whole)
            if not sweep.gain:
                break
        notes = [f"it gained {total:.2g}"] if total else []
        if sweep.num_tried and not sweep.gain:
            notes.append(f"none of {sweep.num_tried} other designs is better")
        if sweep.gain or not sweep.is_whole:
            notes.append("it stopped at its limit")
        candidates = candidates.replace(note="; ".join(notes), is_unfinished=is_unfinished)
        longest = scorer.space.cells.max(initial=0, where=scorer.space.listed)
        if not candidates.has_scanned_lists and longest > scorer.ledger.spent.batches:
            candidates = candidates.doubting(design_doubt(_UNSEEN_ROWS.format(longest)))
        return candidates.doubting(_UNFINISHED) if is_unfinished else candidates

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        check = self._after_table if self.follows_table else self._at_end
        return check(key, candidates, scorer), scorer
