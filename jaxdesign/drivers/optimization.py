"""`optimize`: inspect the problem, choose a plan, run its stages, and report."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.errors import check_count, check_option
from jaxdesign.core.files import PathLike
from jaxdesign.core.ledger import OverBudget
from jaxdesign.core.user_code import current
from jaxdesign.drivers import identity
from jaxdesign.drivers.context import host_key, session
from jaxdesign.estimators.assembly import build_scorer
from jaxdesign.estimators.traits import Purpose, inspect
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.optimum import Result
from jaxdesign.results.plan import Step
from jaxdesign.samplers.designs.proposals import Proposal
from jaxdesign.search import anneal, conclusion, plan
from jaxdesign.search.equivalence import efficiency_bound
from jaxdesign.search.stage import Candidates
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

METHODS = ("auto", "mueller", "sir", "resampling_markov", "smc", "gradient", "spsa", "exchange")
_LEAST_BUDGET = 100
_LEAST_BATCHES = 6  # that a search needs to run at all
_SCHEDULE_PROBES = np.unique(np.geomspace(1, 2**16, 128).astype(np.int32) - 1)  # steps


def _first_candidates(key: keys.Key, space: Space) -> Candidates:
    known = [space.naive()]
    if space.num_coordinates <= 2:
        known += [np.zeros(space.dimension), np.ones(space.dimension)]
    scatter = points.everywhere(space, keys.generator(key), 1024)
    return Candidates(np.concatenate([points.feasible(space, np.array(known, float)), scatter]))


def _method_warnings(method: str, space: Space, steps: list[Step]) -> list[str]:
    if method in ("gradient", "spsa") and not space.continuous.any():
        return [f'method="{method}" needs a continuous space; exchange was used.']
    reasons = [step.reason for step in steps if step.name == "spsa" and method == "gradient"]
    return [
        (
            "Pathwise gradients, which are derivatives through the simulator, would be wrong "
            f"here. The search used {reason}."
        )
        for reason in reasons[:1]
    ]


def _identity(
    key: keys.Key, problem: Problem, method: str, budget: int | None, options: dict[str, Any]
) -> identity.Identity:
    def plain(name: str, value: Any) -> Any:
        if callable(value) or (name == "proposal" and not isinstance(value, str)):
            return type(value).__name__
        return np.asarray(value).tolist()

    settings = {name: plain(name, value) for name, value in sorted(options.items())}
    schedule, proposal = options.get("schedule"), options.get("proposal")
    found = identity.of_problem(
        key,
        problem,
        ("optimize", method, budget, settings),
        current(proposal) if isinstance(proposal, Proposal) else None,
        jax.vmap(schedule)(_SCHEDULE_PROBES) if callable(schedule) else None,
    )
    return dataclasses.replace(found, is_search=True)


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

    The search explores every scale of the space, refines the best designs, races the finalists and
    the even design on common random numbers, and scores the winner on fresh draws. `result.plan`
    says what ran and why. Ctrl-C returns the best design so far.

    Args:
        key: A JAX random key.
        problem: A `Problem`.
        method: The refinement: "auto", "gradient", "spsa", "exchange", or one of the annealing
            searches "mueller", "sir", "resampling_markov" and "smc".
        budget: The most simulations to run. Only the sizes that you give an annealing search can
            override it. Without one, each stage stops when it has converged, or at a cap.
        checkpoint: A path. Repeating an interrupted call with it resumes the call.
        devices: "all", a number, or a list of JAX devices to shard over.
        progress: Whether to show a bar. By default it shows in a terminal or notebook.
        **options: For an annealing search, the options of its kernel.
    """
    return search(
        key,
        up_to_date(problem),
        method=method,
        budget=budget,
        checkpoint=checkpoint,
        devices=devices,
        progress=progress,
        **options,
    )


def search(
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
    """`optimize`, with the problem's functions as they were when it was last brought up to date."""
    key = host_key(key, "optimize", problem)
    check_option("method", method, METHODS)
    anneal.check_options(method, options, problem)
    space, kept = problem.space, None
    if budget is not None:
        budget = check_count("budget", budget, _LEAST_BUDGET)
    if checkpoint is not None:
        kept = Checkpoint(checkpoint, _identity(key, problem, method, budget, options))
    belief_key, start_key, search_key = keys.split(key, 3)
    with session(problem.model, space.template(), devices, progress, kept, budget) as ledger:
        coded = points.everywhere(space, keys.generator(keys.PILOT), 64)
        purpose: Purpose = "chain" if method in anneal.OPTIONS else "search"
        scorer = build_scorer(inspect(belief_key, problem, coded, ledger, purpose))
        if not scorer.is_free:
            scorer.ledger.require(_LEAST_BATCHES * scorer.simulations)
        run = plan.Search(search_key, scorer, method, options)
        try:
            candidates = run(_first_candidates(start_key, space))
            with contextlib.suppress(OverBudget):
                bound = efficiency_bound(run.scorer, candidates.coded[0])
                candidates = candidates.replace(efficiency_bound=bound)
        except KeyboardInterrupt:
            if (best := conclusion.best_so_far(scorer)) is None:
                raise
            candidates = best
    return conclusion.result(
        candidates.doubting(*_method_warnings(method, space, run.steps)), scorer, run.steps
    )
