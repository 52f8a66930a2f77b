"""From a problem to the target that a sampler runs on."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.errors import check_count, check_option, check_type
from jaxdesign.core.run import Run
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.planning import Plan, plain_estimator
from jaxdesign.estimators.training import trained
from jaxdesign.prior import draw_many
from jaxdesign.problem import Problem
from jaxdesign.search.target import NEGATIVE_RULES, Target
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_TRAINING_DRAWS = 2**19


def make_positive(target: Target, plan: Plan, designs: PyTree, rescale: bool) -> None:
    """Shift the utility until a pilot finds no negative draw; `rescale` also removes its units."""
    batch = plan.scorer.batches(keys.PILOT, designs, 1)
    seen = np.isfinite(batch.worst)
    if not seen.any():
        return
    worst, best = batch.worst[seen].min(), batch.best[seen].max()
    if rescale:
        # A rare, deep tail would flatten the target; the few draws below this are rejected.
        worst = np.quantile(batch.worst[seen], 0.1)
        target.scale = float(best - worst) or 1.0
        target.shift = float(-worst + 0.01 * target.scale)
    elif worst < 0:
        target.shift = float(-worst + 0.1 * (batch.mean[seen].mean() - worst) + 1e-3 * -worst)


def build_target(
    problem: Problem,
    num_replicates: int,
    on_negative: str,
    *,
    key: keys.Key = keys.PILOT,
    run: Run | None = None,
    pool_poor_weights: bool = False,
) -> tuple[Target, list[str]]:
    check_type("problem", problem, Problem)
    num_replicates = check_count("num_replicates", num_replicates)
    check_option("on_negative", on_negative, NEGATIVE_RULES)
    run, space, belief = run or Run(), problem.space, problem.belief
    estimator, traced = plain_estimator(problem), trees.is_traced(problem)
    warnings = [
        *belief.warnings,
        *checks.key_warnings(checks.profile(problem.model, space.template())),
    ]
    pool_poor_weights &= belief.is_weighted and not traced
    if pool_poor_weights:
        logs = draw_many(belief, keys.PILOT, count=1024)[1]
        pool_poor_weights = weights.effective_size(logs) < 512
    if traced and on_negative == "shift":
        raise TypeError('on_negative="shift" runs a pilot: build the kernel outside jit and vmap.')
    if not traced and (
        space.is_constrained or estimator is None or on_negative == "shift" or pool_poor_weights
    ):
        designs = space.decode(points.scatter(space, keys.generator(keys.PILOT), 512))
    plan = None
    if estimator is None or on_negative == "shift" or pool_poor_weights:
        unweighted = on_negative == "shift" or pool_poor_weights
        plan = Plan(key, problem, designs, run, "chain", math.inf, pool=unweighted)
        draws = min(_TRAINING_DRAWS, 2e10 / plan.profile.simulation_nanoseconds)
        estimator = plan.scorer.estimator = trained(key, plan.estimator, designs, run, draws, 1)
        warnings = plan.warnings
        belief = plan.belief if pool_poor_weights else belief
    target = Target(estimator, belief, space, num_replicates, on_negative == "redraw")
    if plan is not None and on_negative == "shift":
        make_positive(target, plan, trees.take(designs, slice(64)), rescale=False)
    return target, warnings


def units_of(space: Space, position: Any, batch: bool) -> Array:
    """A kernel's initial design, or batch of designs, in the unit cube."""
    like = space.template()
    if not trees.is_traced(position) and not trees.is_traced(space):
        position, batched = points.parse_designs(space, position)
    else:
        position = space.read(position)
        batched = trees.describe(position) != trees.describe(like)
        position = position if batched else jax.tree.map(lambda leaf: leaf[None], position)
    if batched and not batch:
        raise ValueError("position must be one design. Use jax.vmap for several chains.")
    units = jax.vmap(space.encode)(jax.tree.map(jnp.asarray, position)).astype(trees.real_dtype())
    return units if batched else units[0]
