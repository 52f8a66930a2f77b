"""Rounds of ascent. Between rounds the leader is copied with one point exchanged.

Ascent alone stays in the basin that it starts in. Designs of many points have many basins, which
differ in how many points lie in each cluster, and an exchange is the move between them.
"""

from typing import Any

import numpy as np

from jaxdesign.core import trees
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.drivers.optimization.exchange import challengers
from jaxdesign.estimators.mixture import Mixture
from jaxdesign.estimators.planning import SEARCH_COLLAPSE
from jaxdesign.search import ascent
from jaxdesign.spaces import points

WIDTH = 4
_CLOSING_REACH = 2  # times the usual inner sample
_NANOSECONDS_PER_CALL = 3e8
_MOST_STEPS_PER_CALL = 1024  # a longer sum of iterates would lose digits in float32


class Climber:
    def __init__(self, contest: Contest, pathwise: bool, scale: float) -> None:
        self.contest, self.pathwise, self.scale = contest, pathwise, scale
        estimator = contest.plan.estimator
        self.batch_size = estimator.batch_size
        if not any(isinstance(term, Mixture) for term in estimator.terms) and not estimator.learns:
            # A small budget is better spent on more steps than on larger batches.
            self.batch_size = min(self.batch_size, 128 if contest.remaining < 2**22 else 256)
        self.probes = 1 if pathwise else 2
        self.per_step = estimator.simulations(self.batch_size) * self.probes

    def run(
        self,
        units: np.ndarray,
        networks: Any,
        steps: int,
        rate: float,
        tail_share: float = 0.4,
        stretch: int = 1,
    ) -> tuple[np.ndarray, Any]:
        """One round with up to WIDTH designs. Returns them and their networks, best first.

        It takes `stretch` times the steps that are charged to the budget.
        """
        steps *= stretch
        contest, space, count = self.contest, self.contest.space, len(units)
        estimator = contest.plan.estimator.for_ascent()._replace(batch_size=self.batch_size)
        # Wide perturbations smooth the surface enough to merge nearby points.
        perturbation = np.clip(0.075 / space.continuous.sum() ** 0.5, 0.02, 0.06)
        settings = (rate, tail_share, perturbation, self.scale, contest.scorer.floor)
        course = ascent.Course(np.int32(steps), *map(trees.real_dtype().type, settings))
        key = contest.fresh_key()
        affordable = _NANOSECONDS_PER_CALL / count / contest.scorer.job_nanoseconds
        length = stretch * int(np.clip(affordable, 1, _MOST_STEPS_PER_CALL))

        def advance(states: ascent.State, call: int) -> tuple[ascent.State, Any, int]:
            span = np.array([call * length, min((call + 1) * length, steps)], np.int32)
            states = ascent.ascend(
                estimator, space, course, key, states, span, np.int32(count), pathwise=self.pathwise
            )
            used = count * self.per_step * int(span[1] - span[0]) // stretch
            return states._replace(tail=np.zeros_like(states.tail)), states.tail, used

        start = ascent.init(space, *trees.take((units, networks), np.arange(WIDTH) % count))
        states, sums = contest.run.loop(start, advance, lambda _, done: len(done) * length >= steps)
        states, totals = trees.take((states, np.sum(sums, axis=0, dtype=float)), slice(count))
        means = totals[:, 1:] / totals[:, :1]
        averaged = np.where(space.continuous, np.clip(means[:, 1:], 0, 1), units)
        averaged = np.where(
            points.allowed(space, space.decode(averaged))[:, None], averaged, states.unit
        )
        order = np.argsort(-np.nan_to_num(means[:, 0], nan=-np.inf), kind="stable")
        spent = steps * estimator.simulations() * self.probes
        contest.uncharged += count * (spent - steps // stretch * self.per_step)
        contest.log(averaged[order[0]], utility=means[order[0], 0])
        return averaged[order], trees.take(states.networks, order)

    def close(self, leader: np.ndarray, networks: Any, steps: int, rate: float) -> np.ndarray:
        """A long, slow round for the leader alone, as noise costs utility in every coordinate."""
        contest = self.contest
        # A saturated bound undervalues the most informative outcomes, so finish on a tighter one.
        designs = contest.space.decode(leader)
        _, collapse = contest.plan.size_inner_samples(designs, False, _CLOSING_REACH)
        # Where that saturates too, few outcomes carry the gradient, and its noise needs longer.
        # Points may swap places late in so long a run, and a mean across a swap is a worse design.
        is_noisy = contest.may_exceed and (collapse > SEARCH_COLLAPSE).any()
        stretch, tail_share = (2, 0.3) if is_noisy else (1, 0.7)
        return self.run(leader, networks, steps, min(rate, 40 / steps), tail_share, stretch)[0]


def climb(
    contest: Contest, starts: np.ndarray, share: float, pathwise: bool, scale: float
) -> np.ndarray:
    """Improve `starts`. A learned utility's networks are replaced by those of the results."""
    climber, estimator = Climber(contest, pathwise, scale), contest.plan.estimator
    learns, size = estimator.learns, contest.space.dimension
    total = int(share * contest.remaining / climber.per_step / WIDTH)
    if total < 10:
        return starts[:WIDTH]
    usual = 1500 if learns else 400 if climber.batch_size < 1024 else 64
    closing = 0 if learns or total < usual else int(total * np.clip(size / 100, 0.15, 0.6))
    settling = learns * min(max(total // 8, 4), 600)
    total -= closing + settling
    rounds = int(np.clip(total // usual - 1, 1, 2 * size))
    screening = 0
    if rounds > 1 and not learns:
        reserved = total * 15 // 100
        screening = reserved * WIDTH * climber.per_step // estimator.simulations() // (rounds - 1)
        total -= reserved
    steps = total // (rounds + (rounds > 1))
    rate = float(np.clip(8 / steps, 0.01, 0.06))
    units = starts[np.arange(WIDTH) % len(starts)]
    networks = trees.take(estimator.networks, np.zeros(WIDTH, int))
    others = starts[:0]
    for index in range(rounds):
        last = index == rounds - 1 and rounds > 1
        units, networks = climber.run(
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
        units[:1] = climber.close(units[:1], networks, WIDTH * closing, rate)
    if learns:
        # A network fits the last iterate, and can be far off at the average that is returned.
        units, networks = climber.run(units, networks, settling, rate=0.0)
        shared = trees.take(estimator.networks, slice(WIDTH, None))
        contest.scorer.estimator = estimator.with_networks(trees.concatenate([networks, shared]))
    return np.concatenate([units, others])
