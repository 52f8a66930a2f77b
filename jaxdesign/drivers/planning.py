"""The next runs, given those so far, and the case for them. No state is kept in between."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.resampling import resampled
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger, OverBudget
from jaxdesign.core.struct import PyTree
from jaxdesign.core.user_code import current
from jaxdesign.drivers import batches
from jaxdesign.drivers.analysis import NUM_PARTICLES, SHARE, Analysis, analysed
from jaxdesign.drivers.context import session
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


def _rounded(
    key: keys.Key, scorer: Scorer, space: Space, best: PyTree, others: list[PyTree], fixed: PyTree
) -> PyTree:
    """To the fewest digits that cost next to nothing."""

    def values(options: list[PyTree]) -> np.ndarray:
        return scorer.filled(scorer.batches(key, _after(fixed, options), _ROUNDING_BATCHES))

    *coarser, exact = roundings(space, best)
    scatter = points.scatter(Runs(space, trees.length(best)), keys.generator(key), _NUM_RANDOM)
    random = trees.rows_of(Runs(space, trees.length(best)).decode(scatter))
    with contextlib.suppress(OverBudget):
        known = values([best, *others, *random]) if coarser else None
        for runs in coarser:
            assert known is not None
            loss = known[0] - values([points.in_own_types(runs, best)])[0]
            if loss.mean() - standard_error(loss) <= _MOST_LOSS * np.ptp(known.mean(axis=1)):
                return runs
    return coarser[-1] if coarser else exact


def _advantages(
    key: keys.Key, scorer: Scorer, designs: PyTree, names: list[str]
) -> dict[str, Advantage]:
    """Of the first design over the others, which have these names."""
    found, _ = measure(key, scorer, designs, _COMPARING_BATCHES * scorer.batch_size)
    errors = standard_error(found.batch_means[0] - found.batch_means[1:])
    return dict(zip(names, map(Advantage, found.value[0] - found.value[1:], errors)))


def _counting_done(problem: Problem, done: Done | None, pending: PyTree) -> tuple[Problem, PyTree]:
    """And the runs that come first. `fisher` leaves out the belief, so it needs those done."""
    fixed = [] if pending is None else [pending]
    if done is not None and includes_fisher(problem.utility) and problem.model.subjects is None:
        odd = [group.design for group in done.groups if group.design is not done.latest]
        problem = problem._replace(utility=batches.counting_earlier(problem.utility, odd))
    if done is not None and includes_fisher(problem.utility) and done.latest is not None:
        fixed.insert(0, done.latest)
    return problem, trees.concatenate(fixed) if fixed else None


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
    fit_key, search_key, round_key, compare_key, spread_key = keys.split(key, 5)
    analysis = analysed(fit_key, problem, done, budget, progress, announce)
    now = problem._replace(
        model=analysis.model, space=space, belief=analysis.belief or problem.belief
    )
    counted, fixed = _counting_done(now, done, pending)
    batch, budget, aside = (
        current(batches.batch_problem(counted, num, fixed=fixed)),
        analysis.budget,
        None,
    )
    is_dear = profile_of(now.model, space.template()).external
    if budget and (is_dear or now.model.log_likelihood is None):
        # A simulation of the batch calls the black box for each of its runs.
        budget //= trees.length(batch.space.template())
        aside, budget = max(int(2 * SHARE * budget), 1), int((1 - 2 * SHARE) * budget)
    announce("choosing the runs")
    result = search(keys.typed(search_key), batch, budget=budget, progress=progress)
    result = batches.last_runs(result, num)
    announce("comparing them")
    others = {"even": _even(space, num)}
    if done is not None and done.latest is not None:
        others["repeated"] = trees.take(done.latest, np.arange(-num, 0) % trees.length(done.latest))
    quantities, sds, advantages = Quantities.of(now), np.empty(0), {}
    runs = [*roundings(space, result.design)][-2:][0]
    with (
        session(batch.model, batch.space.template(), None, progress, budget=aside) as ledger,
        contextlib.suppress(OverBudget),
    ):
        designs = _after(fixed, [result.design, *others.values()])
        scorer = reporting_scorer(compare_key, batch, designs, ledger)
        if not is_of_rivals(now.model.prior.template()):
            own = scorer, trees.take(designs, slice(1))
            if includes_fisher(now.utility) or scorer.traits.truths is not None:
                gain = now._replace(utility=information_gain())
                coming = current(batches.batch_problem(gain, num, fixed=pending))
                planned = _after(pending, [result.design])
                own = reporting_scorer(spread_key, coming, planned, ledger), planned
            with ledger.within(1 / 2):
                sds = expected_sds(spread_key, *own, quantities)[0][0]
        runs = _rounded(round_key, scorer, space, result.design, [*others.values()], fixed)
        designs = _after(fixed, [points.in_own_types(runs, result.design), *others.values()])
        advantages = _advantages(compare_key, scorer, designs, list(others))
    if (belief := analysis.belief) is None:
        plain = resampled(fit_key, problem.belief, Ledger(), 2**20)
        belief = Particles(programs.draws(plain, fit_key, 4 * NUM_PARTICLES))
    warnings = list(dict.fromkeys([*analysis.warnings, *result.warnings]))
    return NextRuns(analysis, belief, quantities, runs, result, advantages, sds, warnings)
