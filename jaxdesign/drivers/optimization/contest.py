"""What the stages of a search share: the scorer, the budget, the history and the best so far."""

import math
from typing import Any

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.struct import Array
from jaxdesign.estimators.planning import Plan
from jaxdesign.spaces import points

_HISTORY = ("utility", "temperature", "ess", "acceptance_rate")


class Contest:
    def __init__(self, key: keys.Key, plan: Plan, budget: int, may_exceed: bool) -> None:
        self.plan, self.scorer, self.run = plan, plan.scorer, plan.run
        self.space, self.budget = plan.problem.space, budget
        # The user's budget is a limit. A default one may be exceeded, by `uncharged` simulations.
        self.may_exceed, self.uncharged = may_exceed, 0
        self.key, self.num_keys = key, 0
        self.generator = keys.generator(key)
        self.stages: list[str] = []
        self.rows: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.leader: tuple[np.ndarray, float] | None = None

    def fresh_key(self) -> keys.Key:
        self.num_keys += 1
        return keys.derive(self.key, self.num_keys)

    @property
    def remaining(self) -> int:
        return max(self.budget - self.run.num_simulations, 0)

    @property
    def num_simulations(self) -> int:
        return self.run.num_simulations + self.uncharged

    def jobs(self, share: float) -> int:
        """How many batches this share of the remaining budget buys."""
        return int(share * self.remaining / self.plan.estimator.simulations())

    def begin(self, stage: str) -> None:
        self.stages.append(stage)
        self.run.stage(stage, self.budget)

    def log(self, leader: np.ndarray | None = None, **figures: float) -> None:
        if leader is not None:
            self.leader = leader, figures.get("utility", math.nan)
        self.rows.append({"stage": self.stages[-1], "simulations": self.num_simulations, **figures})

    def history(self) -> dict[str, Array]:
        names = ("stage", "simulations", *_HISTORY)
        return {name: np.array([row.get(name, math.nan) for row in self.rows]) for name in names}

    def distinct(self, units: np.ndarray) -> np.ndarray:
        units = points.canonical(self.space, units)
        return units[points.first_of_each(units)]

    def halve(
        self, units: np.ndarray, jobs: int, keep: int, protect: bool = False, networks: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Successive halving (Karnin, Koren and Somekh 2013) on common random numbers.

        Returns every index, best first, and each design's mean. With `protect`, the first design
        stays in to the end, so that only a challenger that lasts as long can displace it.
        """
        key, alive, dropped = self.fresh_key(), np.arange(len(units)), np.arange(0)
        sums, counts = np.zeros(len(units)), np.zeros(len(units))
        designs = lambda rows: self.space.decode(units[rows])  # noqa: E731
        rounds = max(math.ceil(math.log(max(len(units) / keep, 1), 3)), 0) + 1
        for left in range(rounds, 0, -1):
            count = max(jobs // left // len(alive), 1)
            if counts.any() and count * len(alive) > jobs:
                break
            chosen = None if networks is None else networks[alive]
            values = self.scorer.values(key, designs(alive), count, int(counts.max()), chosen)
            jobs -= values.size
            sums[alive] += values.sum(axis=1)
            counts[alive] += count
            alive = alive[np.argsort(-sums[alive], kind="stable")]
            if left > 1:
                stays = (np.arange(len(alive)) < max(len(alive) // 3, keep)) | (
                    protect & (alive == 0)
                )
                alive, dropped = alive[stays], np.concatenate([alive[~stays], dropped])
        return np.concatenate([alive, dropped]), sums / counts
