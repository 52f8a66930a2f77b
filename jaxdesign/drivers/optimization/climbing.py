"""Rounds of ascent. Between rounds the leader is copied with one point exchanged.

Ascent alone stays in the basin that it starts in. Designs of many points have many basins, which
differ in how many points lie in each cluster, and an exchange is the move between them.
"""

from typing import Any

import numpy as np

from jaxdesign.core import trees
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.drivers.optimization.exchange import challengers
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.mixture import Mixture
from jaxdesign.search import ascent
from jaxdesign.spaces import points

WIDTH = 4
_CLOSING_REACH = 4
_NANOSECONDS_PER_CALL = 3e8


class Climber:
    def __init__(self, contest: Contest, pathwise: bool, scale: float) -> None:
        self.contest, self.pathwise, self.scale = contest, pathwise, scale
        estimator = contest.plan.estimator.for_ascent()
        if not any(isinstance(term, Mixture) for term in estimator.terms) and not estimator.learns:
            estimator = estimator._replace(batch_size=min(estimator.batch_size, 128))
        self.estimator: Estimator = estimator
        self.per_step = WIDTH * estimator.simulations() * (1 if pathwise else 2)

    def run(
        self, units: np.ndarray, networks: Any, steps: int, rate: float
    ) -> tuple[np.ndarray, Any, np.ndarray]:
        """One round. Returns the designs, their networks and their utilities, best first."""
        contest, space = self.contest, self.contest.space
        real = trees.real_dtype().type
        # Wide perturbations smooth the surface enough to merge nearby points.
        perturbation = np.clip(0.075 / space._continuous.sum() ** 0.5, 0.02, 0.06)
        course = ascent.Course(
            np.int32(steps), *map(real, (rate, perturbation, self.scale, contest.scorer.floor))
        )
        key = contest.fresh_key()
        length = max(int(_NANOSECONDS_PER_CALL / WIDTH / contest.scorer.job_nanoseconds), 1)

        def advance(states: ascent.State, call: int) -> tuple[ascent.State, None, int]:
            span = np.array([call * length, min((call + 1) * length, steps)], np.int32)
            states = ascent.ascend(
                self.estimator, space, course, key, states, span, pathwise=self.pathwise
            )
            return states, None, self.per_step * int(span[1] - span[0])

        start = ascent.init(space, units, networks)
        states, _ = contest.run.loop(start, advance, lambda _, done: len(done) * length >= steps)
        means = states.tail[:, 1:].astype(float) / states.tail[:, :1]
        averaged = np.where(space._continuous, np.clip(means[:, 1:], 0, 1), units)
        averaged = np.where(
            points.allowed(space, space._decode(averaged))[:, None], averaged, states.unit
        )
        order = np.argsort(-np.nan_to_num(means[:, 0], nan=-np.inf), kind="stable")
        contest.log(averaged[order[0]], utility=means[order[0], 0])
        return averaged[order], trees.take(states.networks, order), means[order, 0]


def climb(
    contest: Contest, starts: np.ndarray, share: float, pathwise: bool, scale: float
) -> np.ndarray:
    """Improve `starts`. A learned utility's networks are replaced by those of the results."""
    climber, estimator = Climber(contest, pathwise, scale), contest.plan.estimator
    learns, size = estimator.learns, contest.space._dimension
    total = int(share * contest.remaining / climber.per_step)
    if total < 10:
        return starts[:WIDTH]
    saturated = (
        contest.plan.size_inner_samples(contest.space._decode(starts[:1]), False)[1].max() > 0.25
        if total > 400
        else False
    )
    closing = total * 2 // 5 if saturated else 0
    total -= closing + closing // 2
    usual = 1500 if learns else 400 if climber.estimator.batch_size < 1024 else 64
    rounds = int(np.clip(total // usual - 1, 1, 2 * size))
    screening = 0 if learns or rounds == 1 else contest.jobs(0.15 * share) // (rounds - 1)
    steps = int(total * (0.85 if screening else 1)) // (rounds + (rounds > 1))
    rate = float(np.clip(8 / steps, 0.01, 0.06))
    units = starts[np.arange(WIDTH) % len(starts)]
    networks = trees.take(estimator.networks, np.zeros(WIDTH, int))
    others = starts[:0]
    for index in range(rounds):
        last = index == rounds - 1 and rounds > 1
        units, networks, _ = climber.run(
            units, networks, steps * (1 + last), rate * (0.5 if last else 1)
        )
        if index == 0 and not learns:
            others = units[1:]
        if index < rounds - 1:
            field = challengers(contest, units[0], max(screening // 3, WIDTH), 0.3, far=1.0)[1:]
            if screening > len(field) > WIDTH:
                field = field[contest.halve(field, screening, keep=WIDTH)[0]]
                field = field[points.separated(field, WIDTH, 0.03)]
            fresh = (
                starts[WIDTH + index :][:1] if index < rounds // 3 and not learns else starts[:0]
            )
            kept = 2 if index >= rounds - 2 else 1
            units = np.concatenate([units[:kept], fresh, field, units[kept:]])[:WIDTH]
            networks = trees.take(networks, np.where(np.arange(WIDTH) < kept, np.arange(WIDTH), 0))
    if closing:
        # A saturated bound undervalues the most informative outcomes, so finish on a tighter one.
        contest.plan.size_inner_samples(contest.space._decode(units[:1]), False, _CLOSING_REACH)
        units, networks, _ = Climber(contest, pathwise, scale).run(units, networks, closing, rate)
        contest.budget -= contest.remaining * (_CLOSING_REACH - 1) // _CLOSING_REACH
    if learns:
        shared = trees.take(estimator.networks, slice(WIDTH, None))
        contest.scorer.estimator = estimator.with_networks(trees.concatenate([networks, shared]))
    return np.concatenate([units, others])
