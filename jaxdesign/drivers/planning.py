"""The next runs, given those so far, and the case for them. No state is kept in between."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxdesign.beliefs.resampling import resampled
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger, OverBudget
from jaxdesign.core.struct import PyTree
from jaxdesign.core.user_code import current
from jaxdesign.drivers import batches
from jaxdesign.drivers.analysis import NUM_PARTICLES, SHARE, Analysis, analysed
from jaxdesign.drivers.context import session
from jaxdesign.drivers.detection_limits import censoring_ahead
from jaxdesign.drivers.evaluation import measure, reporting_scorer
from jaxdesign.drivers.grouping import Done
from jaxdesign.drivers.optimization import search
from jaxdesign.estimators.quantities import Quantities
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.estimators.spreads import expected_sds
from jaxdesign.models import programs
from jaxdesign.models.model import is_of_rivals
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Result
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.runs import Runs
from jaxdesign.spaces.settings import roundings
from jaxdesign.utilities.classical import includes_fisher
from jaxdesign.utilities.information import information_gain

_ROUNDING_BATCHES, _COMPARING_BATCHES = 4, 16
_NUM_RANDOM = 2  # designs, which show how much the choice matters
_MOST_LOSS = 0.01  # of that, which rounding may cost
_UNTESTED_DIGITS = 4  # if no simulations are left to try fewer


class Advantage(NamedTuple):
    """Of the next runs over others."""

    difference: float
    stderr: float


class NextRuns(NamedTuple):
    analysis: Analysis
    belief: Particles  # the posterior, or draws of the prior
    quantities: Quantities
    runs: PyTree  # rounded, in float64
    result: Result  # of the search
    advantages: dict[str, Advantage]  # over "even" and "repeated" runs, if they could be scored
    expected_sds: np.ndarray  # of the first quantities, after these runs and any under way
    warnings: list[str]


def _even(space: Space, num: int) -> PyTree:
    coded = Runs(space, num).naive().reshape(num, -1)
    if num == 1:
        coded = points.or_else(space, space.naive()[None], coded)
    elif space.dimension == 1:
        coded = points.or_else(space, np.linspace(0, 1, num)[:, None], coded)
    return space.decode(coded)


def _after(fixed: PyTree, options: list[PyTree]) -> PyTree:
    """A stack of designs, each of which has the `fixed` runs and then some new ones."""
    return trees.stack([x if fixed is None else trees.concatenate([fixed, x]) for x in options])


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The choice of several runs."""

    one: Problem  # of a single run, under the present belief
    num: int
    pending: PyTree
    fixed: PyTree  # all the runs that come first
    problem: Problem

    @classmethod
    def of(cls, one: Problem, num: int, done: Done | None, pending: PyTree) -> Self:
        fixed, counted = [] if pending is None else [pending], one
        if done is not None and includes_fisher(one.utility):  # which leaves out the belief
            fixed = fixed if done.latest is None else [done.latest, *fixed]
            if one.model.subjects is None:
                others = [x.design for x in done.groups if x.design is not done.latest]
                counted = one._replace(utility=batches.counting_earlier(one.utility, others))
        runs = trees.concatenate(fixed) if fixed else None
        return cls(
            one, num, pending, runs, current(batches.batch_problem(counted, num, fixed=runs))
        )

    def expected_sds(
        self, key: keys.Key, scorer: Scorer, runs: PyTree, quantities: Quantities
    ) -> np.ndarray:
        if is_of_rivals(self.one.model.prior.template()):  # each of which has its own parameters
            return np.empty(0)
        designs = _after(self.pending, [runs])
        if includes_fisher(self.one.utility) or scorer.traits.truths is not None:
            gain = self.one._replace(
                utility=information_gain()
            )  # whose posteriors are the belief's
            coming = current(batches.batch_problem(gain, self.num, fixed=self.pending))
            scorer = reporting_scorer(key, coming, designs, scorer.ledger)
        return expected_sds(key, scorer, designs, quantities)[0][0]

    def rounded(self, key: keys.Key, scorer: Scorer, best: PyTree, others: list[PyTree]) -> PyTree:
        """To the fewest digits that cost next to nothing."""

        def values(options: list[PyTree]) -> np.ndarray:
            designs = _after(self.fixed, options)
            return scorer.filled(scorer.batches(key, designs, _ROUNDING_BATCHES))

        *coarser, exact = roundings(self.one.space, best)
        first = coarser[0] if coarser else exact
        if np.array_equal(*trees.flatten_rows(trees.stack([first, exact]))):
            return exact
        space = Runs(self.one.space, self.num)
        random = space.decode(points.scatter(space, keys.generator(key), _NUM_RANDOM))
        known = values([best, *others, *trees.rows_of(random)])
        for runs in coarser:
            loss = known[0] - values([points.in_own_types(runs, best)])[0]
            if loss.mean() - standard_error(loss) <= _MOST_LOSS * np.ptp(known.mean(axis=1)):
                return runs
        return exact

    def advantages(
        self, key: keys.Key, scorer: Scorer, runs: PyTree, others: dict[str, PyTree]
    ) -> dict[str, Advantage]:
        designs = _after(self.fixed, [runs, *others.values()])
        found, _ = measure(key, scorer, designs, _COMPARING_BATCHES * scorer.batch_size)
        errors = standard_error(found.batch_means[0] - found.batch_means[1:])
        return dict(zip(others, map(Advantage, found.value[0] - found.value[1:], errors)))


def _shares(batch: _Batch, budget: int | None) -> tuple[int | None, int | None]:
    """Of a budget, for the search and for what follows it."""
    model, design = batch.one.model, batch.one.space.template()
    if not budget or (model.log_likelihood is not None and not profile_of(model, design).external):
        return budget, None
    budget //= trees.length(
        batch.problem.space.template()
    )  # as each run is a call of the simulator
    return int((1 - 2 * SHARE) * budget), max(int(2 * SHARE * budget), 1)


def _prior_draws(key: keys.Key, problem: Problem) -> Particles:
    plain = resampled(key, problem.belief, Ledger(), 2**20)
    return Particles(programs.draws(plain, key, 4 * NUM_PARTICLES))


def next_runs(
    key: keys.Key,
    problem: Problem,
    done: Done | None,
    pending: PyTree,
    *,
    space: Space,
    num: int,
    budget: int | None,
    progress: bool | None,
    announce: Callable[[str], None],
) -> NextRuns:
    """`problem` is that of one run, and the new runs come from `space`, a part of its own."""
    fit_key, search_key, round_key, compare_key, spread_key, limit_key = keys.split(key, 6)
    analysis = analysed(fit_key, problem, done, budget, progress, announce)
    belief = analysis.belief or problem.belief
    now = problem._replace(model=analysis.model, space=space, belief=belief)
    batch, quantities = _Batch.of(now, num, done, pending), Quantities.of(now)
    budget, aside = _shares(batch, analysis.budget)
    announce("choosing the runs")
    result = search(keys.typed(search_key), batch.problem, budget=budget, progress=progress)
    best = (result := batches.last_runs(result, num)).design
    announce("comparing them")
    others = {"even": _even(space, num)}
    if done is not None and done.latest is not None:
        others["repeated"] = trees.take(done.latest, np.arange(-num, 0) % trees.length(done.latest))
    runs, sds, advantages = next(roundings(space, best, _UNTESTED_DIGITS)), np.empty(0), {}
    design, warnings = batch.problem.space.template(), [*analysis.warnings, *result.warnings]
    with (
        session(batch.problem.model, design, None, progress, budget=aside) as ledger,
        contextlib.suppress(OverBudget),
    ):
        if done is not None and analysis.belief is not None:
            fit = analysis.model, analysis.belief
            warnings += censoring_ahead(limit_key, *fit, best, done, ledger)
        designs = _after(batch.fixed, [best, *others.values()])
        scorer = reporting_scorer(compare_key, batch.problem, designs, ledger)
        with ledger.within(1 / 2):
            sds = batch.expected_sds(spread_key, scorer, best, quantities)
        runs = batch.rounded(round_key, scorer, best, list(others.values()))
        advantages = batch.advantages(compare_key, scorer, points.in_own_types(runs, best), others)
    draws = analysis.belief or _prior_draws(fit_key, problem)
    warnings = list(dict.fromkeys(warnings))
    return NextRuns(analysis, draws, quantities, runs, result, advantages, sds, warnings)
