"""`optimize`: inspect the problem, choose a plan, run its stages, and report."""

import math
from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.errors import check_count, check_option
from jaxdesign.core.files import PathLike
from jaxdesign.core.ledger import UNLIMITED, Cost, Ledger
from jaxdesign.drivers import identity
from jaxdesign.drivers.context import host_key, session
from jaxdesign.engine import anneal, conclusion, plan
from jaxdesign.engine.equivalence import efficiency_bound
from jaxdesign.engine.stage import Candidates
from jaxdesign.estimators.assembly import build_scorer
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import HostTerm
from jaxdesign.estimators.traits import Traits, inspect
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.optimum import Result
from jaxdesign.results.plan import Step
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

METHODS = ("auto", "mueller", "sir", "resampling_markov", "smc", "gradient", "spsa", "exchange")
_LEAST_BUDGET = 100
_LEAST_BATCHES, _USUAL_BATCHES = 6, 600  # that a search needs to run at all, and to run well
_SIMULATING_NANOSECONDS = 1e10  # what a slow simulator gets by default, for one coordinate
_LEAST_DEFAULT, _PLENTY = 5000, 2**22  # simulations; beyond plenty, a batch may be of any size
_SECONDS, _MOST_SECONDS = 6, 60  # of guessed work: for one coordinate, and for any number
_TABLE_SHARE = 0.25  # of that, for the estimators that are quiet and have a table to start from
_QUIET_BATCHES = 350  # that those need to run well
_DEAR_SHARE, _DEAR_BATCHES = 2, 150  # a dear model gets twice the time, and at least these batches
_ANNEALING_BATCHES = 2**16  # a sampler does not stop by itself


def _inspected(
    key: keys.Key, problem: Problem, ledger: Ledger, method: str, budget: int | None
) -> Traits:
    space = problem.space
    each = profile_of(problem.model, space.template()).simulation_nanoseconds
    affordable = budget or max(
        _SIMULATING_NANOSECONDS * space.num_coordinates**0.5 / each, _LEAST_DEFAULT
    )
    job_size = max(affordable / 512, min(affordable / 128, 512))
    return inspect(
        key,
        problem,
        points.everywhere(space, keys.generator(keys.PILOT), 64),
        ledger,
        "chain" if method in anneal.OPTIONS else "search",
        affordable=affordable,
        budget=budget or math.inf,
        job_size=math.inf if budget is None and affordable > _PLENTY else job_size,
    )


def _default_limit(scorer: Scorer) -> Cost:
    """A ceiling on the guessed time. Stages that converge stop well short of it."""
    size = scorer.space.num_coordinates
    nanoseconds = 1e9 * min(_SECONDS * size**0.6, _MOST_SECONDS)
    if any(isinstance(term, HostTerm) for term in scorer.terms):
        batches = _QUIET_BATCHES * scorer.cost.nanoseconds
        least = max(
            min(batches, _DEAR_SHARE * nanoseconds), _DEAR_BATCHES * scorer.cost.nanoseconds
        )
        return Cost(math.inf, max(_TABLE_SHARE * nanoseconds, least))
    if scorer.traits.purpose == "chain":
        nanoseconds = min(2 * nanoseconds, _ANNEALING_BATCHES * size**1.5 * scorer.cost.nanoseconds)
    return Cost(math.inf, max(nanoseconds, _USUAL_BATCHES * scorer.cost.nanoseconds))


def _first_candidates(key: keys.Key, space: Space, checkpoint: Checkpoint | None) -> Candidates:
    known = [space.naive()]
    if space.num_coordinates <= 2:
        known += [np.zeros(space.dimension), np.ones(space.dimension)]
    if checkpoint and checkpoint.inherited:
        designs = jax.tree.unflatten(
            jax.tree.structure(space.template()), checkpoint.inherited["designs"]
        )
        known += [space.encode(design) for design in trees.rows_of(designs)]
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


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    def plain(name: str, value: Any) -> Any:
        if callable(value) or (name == "proposal" and not isinstance(value, str)):
            return type(value).__name__
        return np.asarray(value).tolist()

    return {name: plain(name, value) for name, value in sorted(options.items())}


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
        budget: The most simulations to run. Its default grows with the size of the design and
            falls with the cost of a simulation. A search that converges spends less.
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
    limit, journal, space = UNLIMITED, None, problem.space
    if budget is not None:
        budget = check_count("budget", budget, _LEAST_BUDGET)
        limit = Cost(budget, math.inf)
    if checkpoint is not None:
        settings = ("optimize", method, budget, _settings(options))
        journal = Checkpoint(checkpoint, identity.of_problem(key, problem, settings))
    belief_key, start_key, search_key = keys.split(key, 3)
    with session(problem.model, space.template(), devices, progress, journal, limit) as ledger:
        scorer = build_scorer(_inspected(belief_key, problem, ledger, method, budget))
        if budget is None:
            ledger.limit = ledger.spent.plus(_default_limit(scorer))
        elif any(term.is_free for term in scorer.terms):
            ledger.limit = limit._replace(nanoseconds=_default_limit(scorer).nanoseconds)
        elif scorer.jobs_left < _LEAST_BATCHES:
            least = ledger.num_simulations + _LEAST_BATCHES * int(scorer.cost.simulations)
            raise ValueError(
                f"budget={budget:,} is too small for this utility: give at least {2 * least:,}."
            )
        steps = plan.estimator_steps(scorer)
        first = _first_candidates(start_key, space, journal)
        try:
            candidates, last = plan.run(
                search_key, first, scorer, steps, method=method, options=options
            )
            bound = efficiency_bound(last, candidates.units[0])
            candidates = candidates.replace(efficiency_bound=bound)
        except KeyboardInterrupt:
            if (best := conclusion.best_so_far(scorer)) is None:
                raise
            candidates = best
    return conclusion.result(
        candidates.doubting(*_method_warnings(method, space, steps)), scorer, steps
    )
