"""From a problem to the target that a sampler runs on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.errors import check_option, check_type
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators import without_pilots
from jaxdesign.estimators.assembly import build_scorer, sharpened
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.traits import inspect
from jaxdesign.models import checks
from jaxdesign.models.prior import draw_many
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.samplers.designs.target import NEGATIVE_RULES, Target
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space
from jaxdesign.utilities.base import Plain


def made_positive(target: Target, scorer: Scorer, designs: PyTree, rescale: bool) -> Target:
    """Shifted until a pilot finds no negative draw; `rescale` also removes the utility's units."""
    batch = scorer.batches(keys.PILOT, designs, 1)
    seen = np.isfinite(batch.worst)
    if not seen.any():
        return target
    worst, best = batch.worst[seen].min(), batch.best[seen].max()
    if rescale:
        # A rare, deep tail would flatten the target; the few draws below this are rejected.
        worst = np.quantile(batch.worst[seen], 0.1)
        scale = float(best - worst) or 1.0
        return target._replace(scale=scale, shift=float(-worst + 0.01 * scale))
    if worst >= 0:
        return target
    return target._replace(
        shift=float(-worst + 0.1 * (batch.mean[seen].mean() - worst) + 1e-3 * -worst)
    )


def build_target(
    problem: Problem,
    num_replicates: int,
    on_negative: str,
    *,
    key: keys.Key = keys.PILOT,
    ledger: Ledger | None = None,
    resample_poor_weights: bool = False,
) -> tuple[Target, list[str]]:
    check_type("problem", problem, Problem)
    num_replicates = check_size("num_replicates", num_replicates)
    check_option("on_negative", on_negative, NEGATIVE_RULES)
    space, belief, traced = problem.space, problem.belief, trees.is_traced(problem)
    if traced and on_negative == "shift":
        raise TypeError('on_negative="shift" runs a pilot: build the kernel outside jit and vmap.')
    resamples = resample_poor_weights and belief.is_weighted and not traced
    resamples = (
        resamples and weights.effective_size(draw_many(belief, keys.PILOT, count=1024)[1]) < 512
    )
    is_redrawn = on_negative == "redraw"
    is_plain = all(isinstance(part, Plain) for _, part in problem.utility.summands())
    if (traced or is_plain) and on_negative != "shift" and not resamples:
        estimator = without_pilots.estimator_without_pilots(problem, may_propose=False)
        if space.is_constrained and not traced:
            points.scatter(space, keys.generator(keys.PILOT), 1)  # raises if nothing is feasible
        doubts = [
            *belief.warnings,
            *checks.key_warnings(profile_of(problem.model, space.template())),
        ]
        return Target(estimator, belief, space, num_replicates, is_redrawn), doubts
    coded = points.scatter(space, keys.generator(keys.PILOT), 512)
    traits, designs = inspect(key, problem, coded, ledger or Ledger(), "chain"), space.decode(coded)
    scorer = sharpened(build_scorer(traits).trained(key, designs), designs)
    target = Target(
        scorer.estimator, traits.belief if resamples else belief, space, num_replicates, is_redrawn
    )
    if on_negative == "shift":
        target = made_positive(target, scorer, trees.take(designs, slice(64)), rescale=False)
    return target, list(scorer.doubts)


def coded_of(space: Space, position: Any, batch: bool) -> Array:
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
    coded = jax.vmap(space.encode)(jax.tree.map(jnp.asarray, position)).astype(trees.real_dtype())
    return coded if batched else coded[0]
