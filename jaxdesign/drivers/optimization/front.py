"""`optimize`: the order of the stages, and the budget that each gets."""

import math
from typing import Any

import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys, trees
from jaxdesign.core.errors import announce, check_count, check_option, check_type
from jaxdesign.core.files import PathLike
from jaxdesign.drivers.context import host_key, problem_identity, session
from jaxdesign.drivers.evaluation import measure
from jaxdesign.drivers.optimization import annealing, finals
from jaxdesign.drivers.optimization.climbing import WIDTH, climb
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.drivers.optimization.exchange import exchange
from jaxdesign.estimators.contrast import Nested
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.planning import Plan
from jaxdesign.estimators.terms import Direct
from jaxdesign.estimators.training import trained
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.search import smoothness
from jaxdesign.spaces import points

METHODS = ("auto", "mueller", "sir", "resampling_markov", "smc", "gradient", "spsa", "exchange")
_LEAST_BUDGET = 100
_NUM_FINALISTS = 8


def _size(problem: Problem) -> int:
    return min(problem.space._dimension, trees.size(problem.space._template()))


def _job_size(budget: float) -> float:
    """Simulations in a batch: a search needs some hundreds of batches, if it can have them."""
    return max(budget / 512, min(budget / 128, 512))


def _default_budget(plan: Plan, annealed: bool) -> int:
    """Simulations that take about 1 s for one coordinate, and up to 2 minutes for many."""
    terms, size = plan.estimator.terms, _size(plan.problem)
    if any(isinstance(term, Learned) for term in terms):
        seconds = min(12 * size**0.8, 110)
    elif all(isinstance(term, Direct | Nested) for term in terms):
        seconds = min(0.8 * size**1.25, 90)
    else:
        seconds = min(5 * size**1.2, 24)
    jobs = np.clip(
        seconds * (1 + 2 * annealed) * 1e9 / plan.scorer.job_nanoseconds,
        600,
        2**13 * size**1.5 * (1 + 7 * annealed),
    )
    return int(jobs * plan.estimator.simulations())


def _refine(
    contest: Contest, method: str, starts: np.ndarray, field: np.ndarray, scale: float
) -> np.ndarray:
    space, plan = contest.space, contest.plan
    climbs = space._continuous.any() and (
        method in ("gradient", "spsa")
        or method == "auto"
        and (space._continuous.sum() > 2 or plan.estimator.learns)
        and contest.jobs(0.7) > 200
    )
    if not climbs:
        if method in ("gradient", "spsa"):
            contest.warnings.append(
                f'method="{method}" needs a continuous space; exchange was used.'
            )
        contest.begin("exchange")
        return exchange(contest, starts[:WIDTH], contest.jobs(0.7))
    reason: str | None = "SPSA was asked for"
    if method != "spsa":
        if plan.profile.external or contest.remaining < 20 * smoothness.SIMULATIONS:
            reason = "the simulator is external, or the budget is too small to test them"
        elif contest.scorer.num_failed:
            reason = "some draws fail"
        else:
            reason = smoothness.obstacle(plan.estimator, space, field)
            contest.run.spend(2 * smoothness.SIMULATIONS)
    if reason and method == "gradient":
        contest.warnings.append(
            f"Pathwise gradients would be wrong here ({reason}); SPSA was used."
        )
    contest.begin("spsa" if reason else "gradient")
    # Ascent cannot move discrete coordinates, and is slow along a constraint.
    polished = not plan.estimator.learns and (space._constrained or not space._continuous.all())
    units = climb(contest, starts, 0.5 if polished else 0.82, not reason, scale)
    if polished:
        contest.begin("exchange")
        units = np.concatenate(
            [exchange(contest, units[:2], contest.jobs(0.6), 0.1, far=0.5), units[2:]]
        )
    return units


def _search(contest: Contest, method: str, field: np.ndarray, options: dict[str, Any]) -> Result:
    plan, space, scorer = contest.plan, contest.space, contest.scorer
    contest.begin("explore")
    if any(isinstance(term, Learned) for term in plan.estimator.terms):
        share = 0.1 if space._continuous.any() and method not in annealing.OPTIONS else 0.3
        estimator = trained(
            contest.fresh_key(),
            plan.estimator,
            space._decode(field),
            contest.run,
            share * contest.remaining,
            1,
        )
        scorer.estimator = estimator.with_networks(
            trees.take(estimator.networks, np.zeros(WIDTH + 1, int))
        )
    jobs = contest.jobs(
        0.2 if _size(plan.problem) <= 2 else 0.04 if contest.jobs(1) > 5000 else 0.12
    )
    explored = contest.distinct(field[: max(jobs // 3 if jobs > 100 else jobs, 2)])
    order, means = contest.halve(explored, jobs, keep=max(len(explored) // 9, 2))
    explored, means = explored[order], means[order]
    contest.log(explored[0], utility=means[0])
    starts = explored[points.separated(explored, 32, 0.1)]
    if contest.jobs(1) > 100:
        plan.size_inner_samples(space._decode(starts[:1]), final=False)
    if method in annealing.OPTIONS:
        contest.begin(method)
        crowd, log_weights = annealing.anneal(contest, method, starts, 0.55, options)
        contest.budget = (
            max(contest.budget, contest.run.num_simulations + contest.budget // 5)
            if options.keys() & annealing.SIZES
            else contest.budget
        )
        contest.begin("exchange")
        units = np.concatenate([annealing.clusters(contest, crowd, log_weights, 12), starts[:2]])
        units = units[contest.halve(units, contest.jobs(0.1), keep=WIDTH)[0]]
        units = exchange(
            contest, units[points.separated(units, WIDTH, 0.06)], contest.jobs(0.5), 0.08, far=0.0
        )
    else:
        units = crowd = _refine(contest, method, starts, field, float(np.ptp(means)) or 1.0)
        log_weights = np.zeros(len(crowd))

    contest.begin("race")
    own = plan.estimator.learns and contest.stages[-2] in ("gradient", "spsa")
    tidy = points.canonical(space, units)
    kept = points.separated(tidy, _NUM_FINALISTS, 0.0)
    # A network has only seen its design's runs in the order that it was trained with.
    units, networks = (units[kept], np.append(kept, WIDTH)) if own else (tidy[kept], None)
    poor = explored[-1:] if len(explored) > 1 else explored[:0]
    reserve = 7 * any(not isinstance(term, Direct) for term in plan.estimator.terms)
    standing = finals.race(contest, units, networks, poor, int(0.6 * (contest.jobs(1) - reserve)))
    winner = space._decode(units[standing.order[:1]])

    contest.begin("score")
    chosen = None if networks is None else networks[standing.order[:1]]
    if chosen is not None:
        scorer.estimator = plan.estimator.with_networks(
            trees.take(plan.estimator.networks, np.repeat(chosen, WIDTH + 1))
        )
    searching = scorer.job_nanoseconds
    if contest.jobs(1) >= 7:
        plan.size_inner_samples(winner, final=True)
    count = min(
        contest.jobs(1), max(int(contest.jobs(1) * searching / scorer.job_nanoseconds), 32), 1024
    )
    found = measure(contest.fresh_key(), plan, winner, max(count, 2), np.zeros(1, int))
    utility = float(found.value[0])
    contest.log(utility=utility)
    designs = space._decode(tidy[kept][standing.order])
    finalists = [
        Alternative(
            trees.take(designs, row), utility - float(shortfall), float(shortfall), float(error)
        )
        for row, (shortfall, error) in enumerate(zip(standing.shortfalls, standing.errors))
    ]
    warnings = [*found.warnings, *contest.warnings, *scorer.failure_warnings()]
    if standing.flat:
        warnings.append(
            "The surface is flat: the worst design explored is not measurably worse than this one. "
            "Either the design does not matter, or the budget is too small to tell."
        )
    if contest.budget < 100 * plan.estimator.simulations() or len(explored) < min(
        12, len(contest.distinct(field[:64]))
    ):
        warnings.append(
            "The budget allowed only a few designs to be compared. Raise it if you can."
        )
    return Result(
        finalists[0].design, utility, float(found.stderr[0]), found.estimator, found.kind,
        found.bounds and (float(found.bounds[0][0]), float(found.bounds[1][0])),
        ", ".join(contest.stages), standing.flat, finalists[1:],
        [finalist for finalist, is_mode in zip(finalists, standing.is_mode) if is_mode],
        space._decode(points.ordered(space, crowd)), log_weights, contest.history(),
        contest.run.num_simulations, scorer.num_failed, warnings,
    )  # fmt: skip


def _best_so_far(contest: Contest) -> Result:
    assert contest.leader is not None
    unit, utility = contest.leader
    designs = contest.space._decode(points.canonical(contest.space, unit[None]))
    warning = (
        "The search was interrupted. This is the best design so far, and its utility was not "
        "scored afresh: use jd.evaluate for that."
    )
    best = Alternative(trees.take(designs, 0), float(utility), 0.0, math.nan)
    return Result(
        best.design, best.utility, math.nan, contest.plan.label, "estimate", None,
        ", ".join(contest.stages), False, [], [best], designs, np.zeros(1), contest.history(),
        contest.run.num_simulations, contest.scorer.num_failed, [*contest.plan.warnings, warning],
    )  # fmt: skip


def optimize(
    key: Any,
    problem: Problem,
    *,
    method: str = "auto",
    budget: int | None = None,
    checkpoint: PathLike | None = None,
    devices: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Find the design with the highest expected utility.

    The search explores the whole space, refines the best designs, races the finalists on common
    random numbers, and scores the winner on fresh draws. `method` picks the refinement: "auto",
    "gradient", "spsa", "exchange", or one of the annealing searches "mueller", "sir",
    "resampling_markov" and "smc", whose kernels' `options` may be passed too.

    `budget` is the most simulations to run. Its default grows with the size of the design and
    falls with the cost of a simulation. With `checkpoint`, a path, repeating an interrupted call
    resumes it. Ctrl-C returns the best design so far. `devices` and `progress` are as for
    `evaluate`.
    """
    check_type("problem", problem, Problem)
    key = host_key(key, "optimize", problem)
    check_option("method", method, METHODS)
    annealing.check_options(method, options, problem)
    if budget is not None:
        budget = check_count("budget", budget, _LEAST_BUDGET)
    space, like = problem.space, problem.space._template()
    pool_key, field_key, search_key = keys.split(key, 3)
    pilots = points.scatter(space, keys.generator(keys.PILOT), 8)
    corners = np.stack([space._naive(), np.zeros(space._dimension), np.ones(space._dimension)])
    corners = points.feasible(space, corners[: 3 if _size(problem) <= 2 else 1])
    field = np.concatenate([corners, points.scatter(space, keys.generator(field_key), 2048)])
    affordable = (
        budget
        or 1e10 * _size(problem) ** 0.5 / checks.profile(problem.model, like).simulation_nanoseconds
    )
    job_size = (
        math.inf
        if budget is None and affordable > 2**22
        else _job_size(max(affordable, 5000 * (budget is None)))
    )

    def identify() -> list[Any]:
        settings = {
            name: type(value).__name__
            if callable(value) or name == "proposal" and not isinstance(value, str)
            else np.asarray(value).tolist()
            for name, value in sorted(options.items())
        }
        return problem_identity(key, problem, ("optimize", method, budget, settings))

    with session(problem.model, like, devices, progress, checkpoint, identify) as run:
        purpose: Any = "chain" if method in annealing.OPTIONS else "search"
        plan = Plan(pool_key, problem, space._decode(pilots), run, purpose, job_size)
        least = run.num_simulations + 6 * plan.estimator.simulations()
        if budget is not None and budget < least:
            raise ValueError(
                f"budget={budget:,} is too small for this utility: give at least {2 * least:,}."
            )
        contest = Contest(
            search_key,
            plan,
            budget or run.num_simulations + _default_budget(plan, purpose == "chain"),
        )
        try:
            result = _search(contest, method, field, options)
        except KeyboardInterrupt:
            if contest.leader is None:
                raise
            result = _best_so_far(contest)
    result.warnings[:] = announce(result.warnings)
    return result
