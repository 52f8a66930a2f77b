"""`optimize`: checking the request, and sizing its budget."""

import math
from typing import Any

import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys
from jaxdesign.core.errors import announce, check_count, check_option
from jaxdesign.core.files import PathLike
from jaxdesign.drivers.context import host_key, problem_identity, session
from jaxdesign.drivers.optimization import annealing
from jaxdesign.drivers.optimization.contest import Contest
from jaxdesign.drivers.optimization.stages import best_so_far, design_size, search
from jaxdesign.estimators.contrast import Nested
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.planning import Plan
from jaxdesign.estimators.terms import Direct
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.optimum import Result
from jaxdesign.spaces import points

METHODS = ("auto", "mueller", "sir", "resampling_markov", "smc", "gradient", "spsa", "exchange")
_LEAST_BUDGET = 100


def _job_size(budget: float) -> float:
    """Simulations in a batch: a search needs some hundreds of batches, if it can have them."""
    return max(budget / 512, min(budget / 128, 512))


def _default_budget(plan: Plan, annealed: bool) -> int:
    """Simulations that take about a second for one coordinate, and a few minutes for many."""
    terms, size = plan.estimator.terms, design_size(plan.problem)
    if any(isinstance(term, Learned) for term in terms):
        seconds = min(8 * size**0.6, 36)
    elif all(isinstance(term, Direct | Nested) for term in terms):
        seconds = min(0.7 * size**1.25, 120)
    else:
        seconds = min(5 * size**1.2, 18)
    jobs = np.clip(
        seconds * (1 + 2 * annealed) * 1e9 / plan.scorer.job_nanoseconds,
        600,
        2**13 * size**1.5 * (1 + 7 * annealed),
    )
    return int(jobs * plan.estimator.simulations())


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
    problem = up_to_date(problem)
    key = host_key(key, "optimize", problem)
    check_option("method", method, METHODS)
    annealing.check_options(method, options, problem)
    if budget is not None:
        budget = check_count("budget", budget, _LEAST_BUDGET)
    space, like = problem.space, problem.space.template()
    pool_key, field_key, search_key = keys.split(key, 3)
    pilots = points.scatter(space, keys.generator(keys.PILOT), 8)
    corners = np.stack([space.naive(), np.zeros(space.dimension), np.ones(space.dimension)])
    corners = points.feasible(space, corners[: 3 if design_size(problem) <= 2 else 1])
    field = np.concatenate([corners, points.scatter(space, keys.generator(field_key), 2048)])
    affordable = (
        budget
        or 1e10
        * design_size(problem) ** 0.5
        / checks.profile(problem.model, like).simulation_nanoseconds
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
        plan = Plan(pool_key, problem, space.decode(pilots), run, purpose, job_size)
        least = run.num_simulations + 6 * plan.estimator.simulations()
        if budget is not None and budget < least:
            raise ValueError(
                f"budget={budget:,} is too small for this utility: give at least {2 * least:,}."
            )
        contest = Contest(
            search_key,
            plan,
            budget or run.num_simulations + _default_budget(plan, purpose == "chain"),
            may_exceed=budget is None,
        )
        try:
            result = search(contest, method, field, options)
        except KeyboardInterrupt:
            if contest.leader is None:
                raise
            result = best_so_far(contest)
    result.warnings[:] = run.announced + announce(result.warnings)
    return result
