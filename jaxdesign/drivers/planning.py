"""The next runs from a table of those so far, with no state kept in between."""

from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.observations import Observations
from jaxdesign.beliefs.resampling import resampled
from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.core.user_code import current
from jaxdesign.drivers import batches
from jaxdesign.drivers.context import session
from jaxdesign.drivers.emulation import LEAST_SIMULATIONS, learned, new_batch
from jaxdesign.drivers.evaluation import reporting_scorer
from jaxdesign.drivers.inference.emulator_error import shift_doubts
from jaxdesign.drivers.inference.sequential import updated_in_full
from jaxdesign.drivers.optimization import search
from jaxdesign.estimators.spreads import expected_sds
from jaxdesign.estimators.traits import inspect
from jaxdesign.likelihoods.emulator.fitting import is_refuted
from jaxdesign.models import programs
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Result
from jaxdesign.samplers.abc.source import source_of
from jaxdesign.spaces import points
from jaxdesign.utilities.classical import includes_fisher
from jaxdesign.utilities.information import information_gain

_NUM_PARTICLES = 4000
_DEFAULT_BUDGET = 20_000  # for a simulator whose likelihood must be learned
_FIRST_SHARE = 1 / 4  # of that, which shows whether it can be
_ASIDE = 1 / 8  # of a budget that no emulator has spent


class NextRuns(NamedTuple):
    belief: Particles
    result: Result  # whose design is the new runs alone
    expected_sds: np.ndarray  # after them, and after any that are under way
    warnings: list[str]


def _records(done: Observed) -> list[Observed]:
    return [Observed(*pair) for pair in trees.rows_of((done.data, done.design))]


def _posterior(
    key: keys.Key, problem: Problem, model: Model, done: Observed, budget: int | None = None
) -> Particles:
    records = [done]
    if model.subjects is None and model.log_likelihood is not None:
        model = current(batches.batch_problem(problem._replace(model=model), 1).model)
    else:
        records = _records(done)
    source = source_of(model.prior, problem.belief)
    return updated_in_full(
        key, model, source, records, None, _NUM_PARTICLES, budget=budget, progress=False
    )


def _exact_model(problem: Problem, budget: int | None) -> Model | None:
    """With the likelihood that it has, or one that can be read from its simulator."""
    if problem.model.subjects is not None:
        return problem.model
    coded = points.everywhere(problem.space, keys.generator(keys.PILOT), 64)
    traits = inspect(keys.PILOT, problem, coded, Ledger(budget or np.inf), "search")
    return traits.exact_likelihood and traits.exact_likelihood.model


def _emulated(
    key: keys.Key, problem: Problem, done: Observed | None, budget: int, progress: bool | None
) -> tuple[Model, Particles | None] | None:
    """The first simulations find the posterior, and the others are spent near it.

    None if the first ones show a hidden state, which no emulator of one reading fits.
    """
    model, design = problem.model, problem.space.template()
    count = max(int(_FIRST_SHARE * budget), LEAST_SIMULATIONS)
    earlier = None if done is None else done.design
    with session(model, design, None, progress) as ledger:
        batch = new_batch(keys.derive(key, 0), problem, count, ledger, earlier)
        if is_refuted((emulated := learned(model, batch)).fit):
            return None
        if done is not None and model.summary is not None:
            done = Observed(programs.ModelCalls(model, design).summaries(done.data), done.design)
        near = problem
        if done is not None:
            near = near._replace(belief=_posterior(keys.derive(key, 1), problem, emulated, done))
        more = new_batch(keys.derive(key, 2), near, budget - count, ledger, earlier)
    emulated = learned(model, batch := more.after(batch.simulations))
    if done is None:
        return emulated, None
    readings = trees.flatten_rows(done.data)[:, emulated.fit.emulator.arrangement.places]
    if (is_unlike := emulated.fit.emulator.law.is_unlike(readings) & ~np.isnan(readings)).any():
        emulated.doubts = [
            *emulated.doubts,
            f"The outcome {readings[is_unlike][0]:g} is far from every simulation, so it could "
            "teach little. Check it, or widen the prior.",
        ]
    belief = _posterior(keys.derive(key, 3), problem, emulated, done)
    observations = Observations(emulated, _records(done))
    doubts = shift_doubts(observations, belief, emulated.fit.emulator, batch)
    belief.warnings = [*belief.warnings, *doubts]
    return emulated, belief


def next_runs(
    key: keys.Key,
    problem: Problem,
    done: Observed | None,
    pending: PyTree,
    *,
    num: int,
    budget: int | None,
    progress: bool | None,
) -> NextRuns:
    """`problem` is that of one run. `done` and `pending` have a row for each run, or are None."""
    fit_key, search_key, spread_key = keys.split(key, 3)
    is_dear = budget and profile_of(problem.model, problem.space.template()).external
    aside = None  # for the expected sds
    if (exact := _exact_model(problem, budget)) is not None:
        model, aside = problem.model, int(_ASIDE * budget) if budget and is_dear else None
        belief = None if done is None else _posterior(fit_key, problem, exact, done, aside)
        budget = budget - aside if budget and aside else budget
    elif found := _emulated(fit_key, problem, done, budget := budget or _DEFAULT_BUDGET, progress):
        (model, belief), budget = found, None  # it has been spent, and the emulator is free
    else:
        model, budget = problem.model, int((1 - _FIRST_SHARE) * budget)
        belief = None if done is None else _posterior(fit_key, problem, model, done, budget // 2)
        aside, budget = int(_ASIDE * budget), budget - (belief.num_simulations if belief else 0)
    now = problem._replace(model=model, belief=belief or problem.belief)
    fixed = [] if pending is None else [pending]
    if done and includes_fisher(problem.utility):
        fixed.insert(0, done.design)
    batch = batches.batch_problem(now, num, fixed=trees.concatenate(fixed) if fixed else None)
    if budget and aside:  # a simulation of the batch calls the black box for each of its runs
        num_runs = trees.length(batch.space.template())
        budget, aside = (budget - aside) // num_runs, max(aside // num_runs, 1)
    result = search(keys.typed(search_key), current(batch), budget=budget, progress=progress)
    result = batches.last_runs(result, num)
    coming = batches.batch_problem(now._replace(utility=information_gain()), num, fixed=pending)
    runs = result.design if pending is None else trees.concatenate([pending, result.design])
    with session(batch.model, batch.space.template(), None, progress, budget=aside) as ledger:
        scorer = reporting_scorer(spread_key, current(coming), trees.stack([runs]), ledger)
        sds, _ = expected_sds(spread_key, scorer, trees.stack([runs]))
        if belief is None:
            plain = resampled(fit_key, problem.belief, ledger, 2**20)
            belief = Particles(programs.draws(plain, fit_key, 4 * _NUM_PARTICLES))
    return NextRuns(
        belief, result, sds[0], list(dict.fromkeys([*belief.warnings, *result.warnings]))
    )
