"""`evaluate`: the expected utility of given designs."""

import math
from typing import Any

import jax
import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.errors import all_failed, announce, check_count
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.context import host_key, session
from jaxdesign.estimators.contrast import Nested
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.planning import Plan
from jaxdesign.estimators.scoring import standard_error
from jaxdesign.estimators.training import trained
from jaxdesign.particles import Particles
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.results.evaluation import Evaluation
from jaxdesign.spaces import points
from jaxdesign.utilities.information import Information

_NUM_NETWORKS = 4
_TRAINING_DRAWS = 2**20
_NANOSECONDS = 2e9  # the work aimed at for each design
_MOST_NANOSECONDS = 2e10  # which a slow simulator may take instead
_TIGHT = 0.05  # nats between the bounds, within which they make an estimate


def _doubts(plan: Plan, collapse: np.ndarray, value: np.ndarray) -> list[str]:
    found = []
    for term, part, worst in zip(plan.estimator.terms, plan.parts, collapse):
        if worst > 0.05 and isinstance(term, Nested | Learned):
            found.append(
                f"The inner sample of {term.num_inner:,} is too small for so informative a design: "
                "the value is a lower bound that understates the gain. Raise num_inner."
            )
        elif worst > 0.05:
            found.append(
                f"The reweighted draws have collapsed to about {1 / worst:.0f}, so the value is "
                'unreliable. Raise num_inner, or give the utility method="mixture".'
            )
        belief = plan.belief
        if isinstance(part, Information) and isinstance(belief, Particles):
            gain = value.max() - plan.estimator.offset
            if len(plan.parts) == 1 and gain / plan.estimator.factors[0] > math.log(belief.ess) - 2:
                found.append(
                    f"The gain is near the most that {belief.ess:,.0f} particles can show. Unless "
                    "theta really has so few values, use more particles."
                )
    return found


def measure(
    key: keys.Key, plan: Plan, designs: PyTree, count: int, networks: Any = None
) -> Evaluation:
    """Score a batch of designs on `count` fresh batches."""
    scorer, terms = plan.scorer, plan.estimator.terms
    failed_before = scorer.num_failed
    batch = scorer.batches(key, designs, count, networks=networks)
    if (batch.failed == 1).all():
        raise all_failed(scorer.describe_failure(batch, designs))
    means = batch.filled(scorer.floor)
    groups = _NUM_NETWORKS if networks is None and plan.estimator.learns else 1
    value, error = means.mean(axis=1), np.hypot(standard_error(means, groups), plan.offset_error)
    bounds, kind = None, "estimate"
    if any(term.kind == "lower bound" for term in terms):
        kind = "lower bound"
    elif any(isinstance(term, Nested) for term in terms):
        other = means + batch.slack
        ends = [
            (m.mean(axis=1), np.hypot(standard_error(m), plan.offset_error)) for m in (means, other)
        ]
        bounds = (
            np.minimum(*(centre - 2 * spread for centre, spread in ends)),
            np.maximum(*(centre + 2 * spread for centre, spread in ends)),
        )
        if (batch.slack.mean(axis=1) > _TIGHT * max(plan.estimator.factors)).any():
            kind = "lower bound"
    doubts = _doubts(plan, batch.collapse.mean(axis=1).max(axis=0), value)
    return Evaluation(
        designs, value, error, plan.label, kind, bounds, means, plan.run.num_simulations,
        scorer.num_failed - failed_before, [*plan.warnings, *doubts],
    )  # fmt: skip


def evaluate(
    key: Any,
    problem: Problem,
    design: PyTree,
    *,
    num_samples: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate the expected utility of a design, with its standard error.

    A `design` with one more leading axis is a batch, scored on common random numbers.
    `num_samples` is the number of simulated experiments for each design, rounded up to whole
    batches; the default depends on their cost. `devices` is "all", a number or a list of JAX
    devices to shard over. `progress` defaults to showing a bar in a terminal or notebook.

    >>> model = jd.Model(jd.Prior(jax.random.normal), lambda key, theta, d: theta * d)
    >>> problem = jd.Problem(model, jd.spaces.Box(0, 2), lambda data, theta, d: data**2)
    >>> print(jd.evaluate(jax.random.key(0), problem, [1.0, 2.0]).value.round())
    [1. 4.]
    """
    problem = up_to_date(problem)
    key = host_key(key, "evaluate", problem, design)
    designs, batched = points.parse_designs(problem.space, design)
    like = problem.space.template()
    affordable = _MOST_NANOSECONDS / checks.profile(problem.model, like).simulation_nanoseconds
    job_size, most_samples = max(affordable / 256, 16), math.inf
    if affordable > 2**22:
        job_size = math.inf
    if num_samples is not None:
        most_samples = check_count("num_samples", num_samples, 2)
        job_size = max(job_size, most_samples / 16)
        memory.require(
            "Lower num_samples, or score fewer designs.",
            on_host=trees.length(designs) * most_samples / 8,
        )
    pool_key, train_key, score_key = keys.split(key, 3)
    with session(problem.model, like, devices, progress) as run:
        plan = Plan(pool_key, problem, designs, run, "evaluate", job_size, most_samples)
        scorer = plan.scorer
        training = min(_TRAINING_DRAWS * min(trees.length(designs) ** 0.25, 2), affordable)
        scorer.estimator = trained(train_key, plan.estimator, designs, run, training, _NUM_NETWORKS)
        if not all(isinstance(term, Nested) for term in plan.estimator.terms):
            plan.size_inner_samples(designs, final=True)
        size = plan.estimator.batch_size
        if num_samples is None:
            count = int(np.clip(_NANOSECONDS / scorer.job_nanoseconds, 32, max(2**16 // size, 32)))
        else:
            count = math.ceil(most_samples / size)
        jobs = count * trees.length(designs)
        run.stage("scoring", run.num_simulations + jobs * plan.estimator.simulations())
        found = measure(score_key, plan, designs, count)
        warnings = scorer.failure_warnings()
        if found.num_failed:
            # The worst utility may lie at another design, and a failure must not beat it.
            others = points.scatter(problem.space, keys.generator(keys.PILOT), 16)
            counts = scorer.num_failed, scorer.num_scored
            scorer.batches(keys.PILOT, problem.space.decode(others), 1)
            found = measure(score_key, plan, designs, count)
            scorer.num_failed, scorer.num_scored = counts
            warnings = scorer.failure_warnings()
    fields = {**vars(found), "warnings": announce([*found.warnings, *warnings])}
    if not batched:
        for name in ("design", "batch_means"):
            fields[name] = trees.take(fields[name], 0)
        for name in ("value", "stderr", "bounds"):
            fields[name] = jax.tree.map(lambda array: float(array[0]), fields[name])
    return Evaluation(**fields)
