"""The runs so far: a model that has a likelihood if it can, its posterior, and its fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys, trees
from jaxdesign.core.errors import DesignError
from jaxdesign.core.ledger import Ledger, OverBudget
from jaxdesign.core.user_code import current
from jaxdesign.drivers import checking
from jaxdesign.drivers.context import session
from jaxdesign.drivers.emulation import LEAST_SIMULATIONS, learned, new_batch
from jaxdesign.drivers.grouping import Done
from jaxdesign.drivers.impossible import refuse_impossible
from jaxdesign.drivers.inference.emulator_error import shift_doubts
from jaxdesign.drivers.inference.sequential import from_modes, updated_in_full
from jaxdesign.drivers.predictions import Predictor
from jaxdesign.drivers.readings import Readings
from jaxdesign.estimators.traits import inspect
from jaxdesign.likelihoods.emulator.fitting import is_refuted
from jaxdesign.models import programs
from jaxdesign.models.censoring import censored
from jaxdesign.models.model import Model, Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.results.checks import FitCheck
from jaxdesign.samplers.abc.source import source_of
from jaxdesign.spaces import points

NUM_PARTICLES, _NUM_SCOUTS = 4000, 500
_DEFAULT_BUDGET = 20_000  # for a simulator whose likelihood must be learned
_FIRST_SHARE = 1 / 4  # of that, which shows whether it can be
SHARE = 1 / 8  # of a budget that no emulator has spent, for each of the lesser steps
_MOST_REREAD = 64  # readings, all of which the exact density weighs for each theta of a search
_UNCHECKED = "The fit was not checked, as the budget leaves too few simulations for that. Raise it."


class Analysis(NamedTuple):
    model: Model  # that the next runs are designed on
    budget: int | None  # what is left of one that still binds
    belief: Particles | None = None  # if there are results
    check: FitCheck | None = None
    warnings: tuple[str, ...] = ()


def _posterior(
    key: keys.Key,
    problem: Problem,
    done: Done,
    progress: bool | None,
    budget: int | None = None,
    count: int = NUM_PARTICLES,
) -> Particles:
    model, groups, source = done.model, done.groups, source_of(done.model.prior, problem.belief)
    if (has_limits := done.readings.censoring.any()) or np.isnan(done.readings.values).any():
        partial, stacks = censored(model, groups, done.sides)
        if has_limits or partial.log_likelihood is not None:  # as gaps alone have other ways
            model, groups = current(partial), stacks
    if model.subjects is not None:
        pairs = (pair for group in groups for pair in trees.rows_of((group.data, group.design)))
        records = [Observed(*pair) for pair in pairs]
        return updated_in_full(
            key, model, source, records, None, count, budget=budget, progress=progress
        )
    observations = Observations.of_groups(model, groups)
    belief = from_modes(key, observations, source, count, budget=budget, progress=progress)
    if len(done.readings.values) > _MOST_REREAD:  # a density is then fitted to the draws
        belief.known_density = None
    return belief


def _exact_model(problem: Problem, budget: int | None) -> Model | None:
    """With the likelihood that it has, or one that can be read from its simulator."""
    coded = points.everywhere(problem.space, keys.generator(keys.PILOT), 64)
    traits = inspect(keys.PILOT, problem, coded, Ledger(budget or np.inf), "search")
    return traits.exact_likelihood and traits.exact_likelihood.model


def _summarised(model: Model, done: Done) -> Done:
    """An emulator knows only the model's summary of each run."""
    groups = [
        x._replace(data=programs.ModelCalls(model, trees.take(x.design, 0)).summaries(x.data))
        for x in done.groups
    ]
    own, width = done.readings, groups[0].data.shape[1]
    sizes = [trees.size(run) for x in done.groups for run in trees.rows_of(x.data)]
    cells = np.repeat(np.cumsum(sizes) - sizes, width)  # the first reading of each summary's run
    readings = Readings(
        values=np.concatenate([x.data.ravel() for x in groups]),
        runs=own.runs[cells],
        kinds=np.resize([f"summary[{index}]" for index in range(width)], len(cells)),
        settings=own.settings[cells],
        factors=own.factors,
        censoring=np.zeros(len(cells), int),
        named=lambda index: f"the summary at {own.named(cells[index])}",
    )
    return done._replace(groups=groups, units=groups, readings=readings)


def _emulated(
    key: keys.Key, problem: Problem, done: Done | None, budget: int, progress: bool | None
) -> tuple[Model, Done | None, Particles | None] | None:
    """The first simulations find the posterior, and the others are spent near it.

    None if the first ones show a hidden state, which no emulator of one reading fits.
    """
    model, design = problem.model, problem.space.template()
    count = max(int(_FIRST_SHARE * budget), LEAST_SIMULATIONS)
    earlier = done and done.groups[0].design
    with session(model, design, None, progress) as ledger:
        batch = new_batch(keys.derive(key, 0), problem, count, ledger, earlier)
        if is_refuted((emulated := learned(model, batch)).fit):
            return None
        near = problem
        if done is not None:
            done = done if model.summary is None else _summarised(model, done)
            task = problem, done._replace(model=emulated), False
            near = near._replace(belief=_posterior(keys.derive(key, 1), *task, count=_NUM_SCOUTS))
        more = new_batch(keys.derive(key, 2), near, budget - count, ledger, earlier)
        ledger.stage("learning")
        emulated = learned(model, batch := more.after(batch.simulations))
    if done is None:
        return emulated, None, None
    done, emulator = done._replace(model=emulated, unit=emulated), emulated.fit.emulator
    belief = _posterior(keys.derive(key, 3), problem, done, progress)
    doubts = shift_doubts(Observations.of_groups(emulated, done.groups), belief, emulator, batch)
    for group in done.groups:
        places = emulator.arranged(trees.take(group.design, 0)).places
        seen = trees.flatten_rows(group.data)[:, places]
        if (is_unlike := emulator.law.is_unlike(seen) & ~np.isnan(seen)).any():
            doubts.append(
                f"The outcome {seen[is_unlike][0]:g} is far from every simulation, so it could "
                "teach little. Check it, or widen the prior."
            )
    belief.warnings = [*belief.warnings, *doubts]
    return emulated, done, belief


def _with_check(
    key: keys.Key, found: Analysis, done: Done, budget: int | None, progress: bool | None
) -> Analysis:
    """A `budget` is the check's share of what is left."""
    belief = found.belief
    assert belief is not None
    design, check = trees.take(done.units[0].design, 0), None
    with session(done.unit, design, None, progress, budget=budget) as ledger:
        predictor = Predictor(done.unit, [unit.design for unit in done.units], ledger)
        try:
            check = checking.checked_fit(key, predictor, done.readings, belief)
            findings, belief.warnings = check.warnings, checking.unexplained(belief.warnings, check)
        except OverBudget:
            findings = [_UNCHECKED]
        except DesignError as error:
            findings = [str(error)]
    left = found.budget - ledger.num_simulations if found.budget and budget else found.budget
    return found._replace(budget=left, check=check, warnings=(*findings, *belief.warnings))


def _needs_simulator(problem: Problem, done: Done | None) -> bool:
    """A likelihood that is read or learned is of the problem's own run, or of its summary."""
    model, usual = problem.model, trees.describe(problem.space.template())
    if done is None or model.log_likelihood is not None:
        return False
    is_odd = any(trees.describe(trees.take(x.design, 0)) != usual for x in done.groups)
    return is_odd or (model.summary is not None and bool(done.readings.censoring.any()))


def _fitted(
    key: keys.Key, problem: Problem, done: Done | None, budget: int | None, progress: bool | None
) -> tuple[Analysis, Done | None]:
    """With the runs as its model takes them."""
    model, is_dear = problem.model, profile_of(problem.model, problem.space.template()).external
    is_plain = model.subjects is None and not _needs_simulator(problem, done)
    exact = _exact_model(problem, budget) if is_plain else None
    if is_plain and exact is None:
        budget = budget or _DEFAULT_BUDGET
        if found := _emulated(key, problem, done, budget, progress):
            emulated, done, belief = found
            return Analysis(emulated, None, belief), done  # with no budget, as it is free
        budget, is_dear = int((1 - _FIRST_SHARE) * budget), True
    if done is None:
        return Analysis(model, budget), None
    allowed = budget // 2 if budget and is_dear else None
    belief = _posterior(key, problem, done._replace(model=exact or done.model), progress, allowed)
    return Analysis(
        model, budget - belief.num_simulations if budget and allowed else budget, belief
    ), done


def analysed(
    key: keys.Key,
    problem: Problem,
    done: Done | None,
    budget: int | None,
    progress: bool | None,
    announce: Callable[[str], None],
) -> Analysis:
    fit_key, check_key = keys.split(key, 2)
    if done is not None and done.unit.log_likelihood is not None:
        refuse_impossible(done.unit, done.units, done.readings)
    announce("fitting the model")
    analysis, done = _fitted(fit_key, problem, done, budget, progress)
    if done is None:
        return analysis
    announce("checking its fit")
    is_dear = profile_of(analysis.model, problem.space.template()).external
    share = int(SHARE * budget) if budget and is_dear else None
    return _with_check(check_key, analysis, done, share, progress)
