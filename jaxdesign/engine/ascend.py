"""Stochastic ascent with Adam (Kingma and Ba 2015) from several starts, on common random numbers.

The gradient is the scorer's, or failing that by simultaneous perturbation (SPSA; Spall 1992). A
round ends at the average of its last designs (Polyak and Juditsky 1992). The steps are taken on the
host, so one compiled program serves every start, constraint and kind of gradient.
"""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.estimators.choice import choose_gradient
from jaxdesign.estimators.scoring import SLOPE_JOBS, Scorer, standard_error
from jaxdesign.estimators.terms import Training
from jaxdesign.spaces import points

_MOMENTUM, _MEMORY = 0.8, 0.98
_LEAST_STEPS = 8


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
    rehearsal: Training = Training(
        512, first_rate=0.3, last_rate=0.3
    )  # at each step, if it must follow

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

    def _perturbed(
        self, key: keys.Key, scorer: Scorer, units: np.ndarray, reach: np.ndarray, step: int
    ) -> tuple[np.ndarray, Scorer]:
        space, generator = scorer.space, keys.generator(keys.derive(key, step))
        # Wider perturbations would smooth the surface enough to merge nearby points.
        width = np.clip(0.1 / space.continuous.sum() ** 0.5, 0.03, 0.06)
        nudges = width * reach * generator.choice([-1, 1], space.dimension) * space.continuous
        up, down = (
            points.projected(space, generator, units + side, units) for side in (nudges, -nudges)
        )
        scorer = self._rehearsed(key, scorer, np.concatenate([up, down]))
        values = scorer.values(key, np.concatenate([up, down]), 1, step).reshape(2, -1, 1)
        return (values[0] - values[1]) * (up - down) / (2 * width * reach) ** 2, scorer

    def _rehearsed(self, key: keys.Key, scorer: Scorer, units: np.ndarray) -> Scorer:
        if not scorer.learns:
            return scorer
        return scorer.trained(keys.derive(key, -1), scorer.space.decode(units), self.rehearsal)

    def _round(
        self, key: keys.Key, scorer: Scorer, starts: np.ndarray, steps: int, rate: float
    ) -> tuple[np.ndarray, Scorer]:
        space, generator = scorer.space, keys.generator(key)
        units, tail = starts, []
        momentum, energy = np.zeros_like(starts), np.zeros_like(starts)
        for step in range(steps):
            reach = points.reach(space, units, starts)
            if self.title(scorer) == "spsa":
                slopes, scorer = self._perturbed(key, scorer, units, reach, step)
            else:
                scorer = self._rehearsed(key, scorer, units)
                slopes = scorer.slopes(key, units, 1, step)[:, 0].astype(float)
            slopes = np.where(np.isfinite(slopes) & space.continuous, slopes * reach, 0)
            # Scaling each coordinate on its own would turn the gradient, and stall at a constraint.
            squares = (slopes**2).mean(axis=1, keepdims=True) if space.is_constrained else slopes**2
            momentum = momentum + (1 - _MOMENTUM) * (slopes - momentum)
            energy = energy + max(1 - _MEMORY, 1 / (step + 1)) * (squares - energy)
            left = 1 - step / steps
            change = rate * (0.05 + left**2) * reach * momentum / (np.sqrt(energy) + 1e-300)
            units = points.projected(space, generator, units + change, units)
            if left <= self.tail_share:
                tail.append(units)
        # A coordinate that keeps returning to a bound belongs there.
        middle = np.median(tail, axis=0)
        averaged = np.where((middle == 0) | (middle == 1), middle, np.mean(tail, axis=0))
        return np.where(
            points.allowed(space, space.decode(averaged))[:, None], averaged, units
        ), scorer

    def _affordable_steps(self, scorer: Scorer, count: int) -> int:
        checks = (count + 2) / self.steps_per_check
        batches = SLOPE_JOBS * count + checks  # SPSA takes as many, at two designs
        simulated = batches if self.title(scorer) == "spsa" else count + checks
        rehearsed = self.rehearsal.num_simulations if scorer.learns else 0
        return scorer.ledger.affords(
            simulated * scorer.simulations + rehearsed, batches + rehearsed / scorer.batch_size
        )

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        count = min(self.num_starts, self.after_table) if candidates.num_optima else self.num_starts
        units, retired = candidates.units[:count], candidates.units[count:]
        while len(units) > 1 and self._affordable_steps(scorer, len(units)) < 2 * self.first_steps:
            units, retired = units[:-1], np.concatenate([units[-1:], retired])
        note, idle = "there was no budget for it", 0
        for index in range(self.most_rounds):
            wanted = round(self.first_steps * self.lengthening**index)
            steps = min(wanted, self._affordable_steps(scorer, len(units)))
            if steps < (wanted / 2 if index else _LEAST_STEPS):
                break
            climb_key, check_key = keys.split(keys.derive(key, index), 2)
            moved, scorer = self._round(
                climb_key, scorer, units, steps, self.first_rate * self.slowing**index
            )
            values = scorer.values(
                check_key, np.concatenate([moved, units[:1]]), max(steps // self.steps_per_check, 2)
            )
            gains = values[:-1] - values[-1]
            order = np.argsort(-gains.mean(axis=1), kind="stable")
            gain, error = gains[order[0]].mean(), standard_error(gains[order[0]])
            ranked = moved[order]
            if gain < -2 * error:  # the steps were too long for so fine a peak
                ranked = np.concatenate([units[:1], ranked])
            # A start that lags may only be slow, so half of them go on.
            kept = -(-len(units) // 2)
            units, retired = ranked[:kept], np.concatenate([ranked[kept:], retired])
            candidates = candidates.replace(value=float(values.mean(axis=1).max()))
            scorer.ledger.log(utility=candidates.value, leader=units[0])
            note = "it stopped at the end of its share of the effort"
            tolerance = candidates.tolerance(scorer)
            idle = idle + 1 if gain + error < self.patience * tolerance else 0
            if abs(gain) + error < tolerance or idle >= self.patience:
                note = f"it converged in round {index + 1}"
                break
        return candidates.replace(units=np.concatenate([units, retired]), note=note), scorer
