"""Coordinate and point exchange on common random numbers (Meyer and Nachtsheim 1995).

In each round an incumbent races against designs that differ from it in one coordinate or point,
or by a small step. Steps shrink and weak incumbents retire as the budget runs down.
"""

import numpy as np

from jaxdesign.core import trees
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.spaces import points


def challengers(
    contest: Contest, unit: np.ndarray, count: int, radius: float, far: float
) -> np.ndarray:
    """Feasible neighbours of `unit`, after `unit` itself. About a share `far` are exchanges."""
    space, generator = contest.space, contest.generator
    found = [unit]
    for _ in range(count * (8 if space.is_constrained else 2)):
        step = radius * 10 ** -generator.random() * generator.normal(size=len(unit))
        if generator.random() < 0.5:
            step *= np.arange(len(unit)) == generator.integers(len(unit))
        near = np.clip(unit + step, 0, 1)
        found.append(space.exchange(generator, unit) if generator.random() < far else near)
    usable = np.concatenate([unit[None], points.feasible(space, np.array(found[1:]))])
    return contest.distinct(usable[: 2 * count + 1])[: count + 1]


def exchange(
    contest: Contest, starts: np.ndarray, jobs: int, radius: float = 0.3, far: float = 0.3
) -> np.ndarray:
    """Improve `starts`, which come best first. Returns all of them, improved."""
    space, units = contest.space, starts.copy()
    size = min(space.dimension, trees.size(space.template()))
    units = units[: max(jobs // 48, 1)]
    rounds = int(np.clip(jobs / (12 * len(units)), 1, min(6 + 4 * size, 200)))
    active = [
        max(round(len(units) * (1 - index / rounds) ** 1.3), min(len(units), 2))
        for index in range(rounds)
    ]
    per_race = jobs // sum(active)
    if per_race < 2:
        return starts
    width = int(np.clip(per_race // 4, min(per_race - 1, 4), 16 + 8 * size))
    if not space.continuous.any():
        far, width = max(far, 0.7), int(np.clip(per_race // 2, 1, 16 + 8 * size))
    for index, count in enumerate(active):
        reach = radius * 0.06 ** (index / max(rounds - 1, 1))
        # A race at the end of a round ranks the incumbents, out of the same allowance.
        ranking = count * (per_race // 8)
        for row in range(count):
            field = challengers(contest, units[row], width, reach, far)
            if len(field) > 1:
                order, means = contest.halve(field, per_race - per_race // 8, keep=2, protect=True)
                units[row] = field[order[0]]
                if row == 0:
                    contest.log(units[0], utility=means[order[0]])
        if ranking and count > 1:
            units[:count] = units[contest.halve(units[:count], ranking, keep=count)[0]]
    return np.concatenate([units, starts[len(units) :]])
