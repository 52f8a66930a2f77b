"""The stages of a search, and the share of the budget that each gets."""

import math
from typing import Any

import numpy as np

from jaxdesign.core import trees
from jaxdesign.drivers.evaluation import measure
from jaxdesign.drivers.optimization import annealing, finals
from jaxdesign.drivers.optimization.climbing import WIDTH, climb
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.drivers.optimization.exchange import exchange
from jaxdesign.estimators.contrast import Nested
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.terms import Direct
from jaxdesign.estimators.training import trained
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.search import additivity, smoothness
from jaxdesign.spaces import points

_NUM_FINALISTS = 8


def design_size(problem: Problem) -> int:
    return min(problem.space.dimension, trees.size(problem.space.template()))


def _explore(
    contest: Contest, method: str, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The designs tried, best first; separated starts among them; the range of their utilities."""
    plan, space, scorer = contest.plan, contest.space, contest.scorer
    contest.begin("explore")
    if any(isinstance(term, Learned) for term in plan.estimator.terms):
        share = 0.1 if space.continuous.any() and method not in annealing.OPTIONS else 0.3
        estimator = trained(
            contest.fresh_key(),
            plan.estimator,
            space.decode(field),
            contest.run,
            share * contest.remaining,
            1,
        )
        scorer.estimator = estimator.with_networks(
            trees.take(estimator.networks, np.zeros(WIDTH + 1, int))
        )
    jobs = contest.jobs(
        0.2 if design_size(plan.problem) <= 2 else 0.04 if contest.jobs(1) > 5000 else 0.12
    )
    explored = contest.distinct(field[: max(jobs // 3 if jobs > 100 else jobs, 2)])
    order, means = contest.halve(explored, jobs, keep=max(len(explored) // 9, 2))
    explored, means = explored[order], means[order]
    contest.log(explored[0], utility=means[0])
    # Peaks come first, so that the slopes of one mode do not crowd out the others.
    best = explored[:256]
    on_slope = [
        (np.abs(best[:row] - unit).max(axis=1) < 0.1).any() for row, unit in enumerate(best)
    ]
    best = best[np.argsort(on_slope, kind="stable")]
    starts = best[points.separated(best, 32, 0.1)]
    if contest.jobs(1) > 100:
        plan.size_inner_samples(space.decode(starts[:1]), final=False)
    return explored, starts, float(np.ptp(means)) or 1.0


def _pair_if_additive(contest: Contest, field: np.ndarray) -> None:
    """Pairing quietens the gradient. It doubles the simulations, but not the time."""
    estimator = contest.plan.estimator
    nested = [term for term in estimator.terms if isinstance(term, Nested)]
    if nested and contest.may_exceed:
        is_additive = additivity.holds(estimator, contest.space, field)
        contest.uncharged += additivity.SIMULATIONS
        for term in nested:
            term.is_paired = is_additive


def _refine(
    contest: Contest, method: str, starts: np.ndarray, field: np.ndarray, scale: float
) -> np.ndarray:
    space, plan = contest.space, contest.plan
    climbs = space.continuous.any() and (
        method in ("gradient", "spsa")
        or method == "auto"
        and (space.continuous.sum() > 2 or plan.estimator.learns)
        and contest.jobs(0.7) > 200
    )
    if not climbs:
        if method in ("gradient", "spsa"):
            contest.warnings.append(
                f'method="{method}" needs a continuous space; exchange was used.'
            )
        contest.begin("exchange")
        # The starts race too: exchanges may have carried every incumbent to one mode.
        return np.concatenate([exchange(contest, starts[:WIDTH], contest.jobs(0.7)), starts[:3]])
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
    if not reason and plan.estimator.batch_size >= 4096:
        # Exact gradients of such large batches converge in far fewer steps than SPSA's.
        contest.budget -= contest.remaining // 2
    if not reason:
        _pair_if_additive(contest, field)
    # Ascent cannot move discrete coordinates, and is slow along a constraint.
    polished = not plan.estimator.learns and (space.is_constrained or not space.continuous.all())
    units = climb(contest, starts, 0.5 if polished else 0.82, not reason, scale)
    if polished:
        contest.begin("exchange")
        units = np.concatenate(
            [exchange(contest, units[:2], contest.jobs(0.6), 0.1, far=0.5), units[2:]]
        )
    return units


def _conclude(
    contest: Contest,
    units: np.ndarray,
    explored: np.ndarray,
    crowd: np.ndarray,
    log_weights: np.ndarray,
) -> Result:
    plan, space, scorer = contest.plan, contest.space, contest.scorer
    contest.begin("race")
    own = plan.estimator.learns and contest.stages[-2] in ("gradient", "spsa")
    tidy = points.canonical(space, units)
    kept = points.separated(tidy, _NUM_FINALISTS, 1e-4 * space.continuous.all())
    # A network has only seen its design's runs in the order that it was trained with.
    units, networks = (units[kept], np.append(kept, WIDTH)) if own else (tidy[kept], None)
    poor = explored[-1:] if len(explored) > 1 else explored[:0]
    reserve = 7 * any(not isinstance(term, Direct) for term in plan.estimator.terms)
    standing = finals.race(contest, units, networks, poor, int(0.6 * (contest.jobs(1) - reserve)))
    winner = space.decode(units[standing.order[:1]])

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
    designs = space.decode(tidy[kept][standing.order])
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
    return Result(
        finalists[0].design, utility, float(found.stderr[0]), found.estimator, found.kind,
        found.bounds and (float(found.bounds[0][0]), float(found.bounds[1][0])),
        ", ".join(contest.stages), standing.flat, finalists[1:],
        [finalist for finalist, is_mode in zip(finalists, standing.is_mode) if is_mode],
        space.decode(points.ordered(space, crowd)), log_weights, contest.history(),
        contest.num_simulations, scorer.num_failed, warnings,
    )  # fmt: skip


def search(contest: Contest, method: str, field: np.ndarray, options: dict[str, Any]) -> Result:
    explored, starts, scale = _explore(contest, method, field)
    if len(explored) < min(12, len(contest.distinct(field[:64]))):
        contest.warnings.append(
            "The budget allowed only a few designs to be compared. Raise it if you can."
        )
    if method not in annealing.OPTIONS:
        units = _refine(contest, method, starts, field, scale)
        return _conclude(contest, units, explored, units, np.zeros(len(units)))
    contest.begin(method)
    crowd, log_weights = annealing.anneal(contest, method, starts, 0.55, options)
    if options.keys() & annealing.SIZES:  # the user's sizes may have spent the whole budget
        contest.budget = max(contest.budget, contest.run.num_simulations + contest.budget // 5)
    contest.begin("exchange")
    units = np.concatenate([annealing.clusters(contest, crowd, log_weights, 12), starts[:2]])
    units = units[contest.halve(units, contest.jobs(0.1), keep=WIDTH)[0]]
    units = units[points.separated(units, WIDTH, 0.06)]
    units = exchange(contest, units, contest.jobs(0.5), 0.08, far=0.0)
    return _conclude(contest, units, explored, crowd, log_weights)


def best_so_far(contest: Contest) -> Result:
    assert contest.leader is not None
    unit, utility = contest.leader
    designs = contest.space.decode(points.canonical(contest.space, unit[None]))
    warning = (
        "The search was interrupted. This is the best design so far, and its utility was not "
        "scored afresh: use jd.evaluate for that."
    )
    best = Alternative(trees.take(designs, 0), float(utility), 0.0, math.nan)
    return Result(
        best.design, best.utility, math.nan, contest.plan.label, "estimate", None,
        ", ".join(contest.stages), False, [], [best], designs, np.zeros(1), contest.history(),
        contest.num_simulations, contest.scorer.num_failed, [*contest.plan.warnings, warning],
    )  # fmt: skip
