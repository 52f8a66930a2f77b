"""Stochastic ascent from several starts, on common random numbers.

A round ends at the average of its last designs (Polyak and Juditsky 1992).
"""

import dataclasses
import math

import jax
import numpy as np

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.compilation import fetched
from jaxdesign.estimators.choice import choose_gradient
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.search.ascent_steps import STEPS_PER_CALL, Course, climbed, climbers_at
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.spaces import points

_BATCHES_PER_STEP = 2  # SPSA's, and what one with its gradient counts as


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ascend(Stage):
    """Rounds that grow longer and slower, with fewer starts, until one gains nothing."""

    name = "ascend"
    num_starts: int = 6
    after_table: int = 3  # starts, if the table has looked everywhere already
    first_steps: int = 40
    first_rate: float = 0.1  # of each range: a first round can cross it
    lengthening: float = 1.6
    slowing: float = 0.6
    most_rounds: int = 6
    patience: int = 2  # so many rounds in a row, each surely under so many tolerances, end it
    tail_share: float = 0.4  # of a round, which is averaged
    steps_per_check: int = 4  # for each batch that tests what a round gained
    use_spsa: bool = False

    def title(self, scorer: Scorer) -> str:
        return "spsa" if self.use_spsa or scorer.gradient is None else "gradient"

    def why(self, scorer: Scorer) -> str:
        if self.use_spsa:
            return "SPSA, because it was asked for"
        gradient, reason = choose_gradient(scorer.terms, scorer.traits)
        names = {
            None: "SPSA",
            "pathwise": "pathwise gradients",
            "score": "score-function gradients",
        }
        return f"{self.reason}{names[gradient]}, because {reason}"

    def _paths(
        self, key: keys.Key, scorer: Scorer, starts: np.ndarray, course: Course
    ) -> np.ndarray:
        """With axes (start, step, coordinate)."""
        space, is_wide = scorer.space, hardware.steps().is_wide
        gradient = None if self.use_spsa else scorer.gradient
        # On a CPU one program serves any number of starts. An accelerator takes them together.
        groups = np.split(starts, 1 if is_wide else len(starts))
        climbers, stretches = [climbers_at(space, course, group) for group in groups], []
        steps = STEPS_PER_CALL * len(starts)
        for first in np.arange(0, course.num_steps, STEPS_PER_CALL, dtype=np.int32):
            simulations = steps * scorer.simulations * (1 if gradient else _BATCHES_PER_STEP)
            scorer.ledger.spend(simulations, steps * _BATCHES_PER_STEP)
            problem = (scorer.estimator.with_fixed_counts(), space, key, course)
            moved = [climbed(*problem, x, first, gradient=gradient) for x in climbers]
            climbers, found = map(list, zip(*moved))
            stretches.append(found if is_wide else fetched(found))
        paths, batches = trees.concatenate([*map(trees.concatenate, fetched(stretches))], axis=1)
        by_step = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (paths, batches))
        scorer.note_failures(by_step[1], space.decode(by_step[0]))
        return paths.astype(float)

    def _round(
        self, key: keys.Key, scorer: Scorer, starts: np.ndarray, course: Course
    ) -> np.ndarray:
        with hardware.small_matrices():
            paths = self._paths(key, scorer, starts, course)
        tail = paths[:, -math.ceil(self.tail_share * course.num_steps) :]
        # A coordinate that keeps returning to a bound belongs there.
        middle = np.median(tail, axis=1)
        averaged = np.where((middle == 0) | (middle == 1), middle, tail.mean(axis=1))
        # A kernel rounds otherwise than the host, so even its last point may lie over an edge.
        last = points.pulled_inside(scorer.space, paths[:, -1], starts)
        is_allowed = points.allowed(scorer.space, scorer.space.decode(averaged))
        return np.where(is_allowed[:, None], averaged, last)

    def _affordable_steps(self, scorer: Scorer, count: int) -> int:
        checks = (count + 2) / self.steps_per_check
        batches = _BATCHES_PER_STEP * count + checks
        simulated = batches if self.title(scorer) == "spsa" else count + checks
        return scorer.ledger.affords(simulated * scorer.simulations, batches)

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        count = min(self.num_starts, self.after_table) if candidates.num_optima else self.num_starts
        coded, retired = candidates.coded[:count], candidates.coded[count:]
        while len(coded) > 1 and self._affordable_steps(scorer, len(coded)) < 2 * self.first_steps:
            coded, retired = coded[:-1], np.concatenate([coded[-1:], retired])
        note, idle = "there was no budget for it", 0
        for index in range(self.most_rounds):
            wanted = round(self.first_steps * self.lengthening**index)
            steps = min(wanted, self._affordable_steps(scorer, len(coded)))
            steps -= steps % STEPS_PER_CALL
            if steps < max(wanted / 2 if index else 0, STEPS_PER_CALL):
                break
            climb_key, check_key = keys.split(keys.derive(key, index), 2)
            scale, floor = candidates.scale(scorer), scorer.ledger.failures.floor
            course = Course(
                num_steps=np.int32(steps),
                rate=self.first_rate * self.slowing**index,
                scale=float(scale) if scale > 0 else 1.0,
                floor=math.inf if floor is None else floor,
            )
            moved = self._round(climb_key, scorer, coded, course)
            values = scorer.values(
                check_key, np.concatenate([moved, coded[:1]]), max(steps // self.steps_per_check, 2)
            )
            gains = values[:-1] - values[-1]
            order = np.argsort(-gains.mean(axis=1), kind="stable")
            gain, error = gains[order[0]].mean(), standard_error(gains[order[0]])
            ranked = moved[order]
            if gain < -2 * error:  # the steps were too long for so fine a peak
                ranked = np.concatenate([coded[:1], ranked])
            # A start that lags may only be slow, so half of them go on.
            kept = -(-len(coded) // 2)
            coded, retired = ranked[:kept], np.concatenate([ranked[kept:], retired])
            candidates = candidates.replace(value=float(values.mean(axis=1).max()))
            scorer.ledger.log(utility=candidates.value, leader=coded[0])
            note = "it stopped at the end of its share of the effort"
            tolerance = candidates.tolerance(scorer)
            idle = idle + 1 if gain + error < self.patience * tolerance else 0
            candidates = candidates.replace(
                is_unfinished=gain - 2 * error > self.patience * tolerance
            )
            if abs(gain) + error < tolerance or idle >= self.patience:
                note = f"it converged in round {index + 1}"
                break
        return candidates.replace(coded=np.concatenate([coded, retired]), note=note), scorer
