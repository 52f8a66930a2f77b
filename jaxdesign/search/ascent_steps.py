"""Steps of stochastic ascent, as Optax's under `scan`.

The gradient is the estimator's, or failing that by simultaneous perturbation (SPSA; Spall 1992).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, keys, tracing, trees
from jaxdesign.core.compilation import piece
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators import failures
from jaxdesign.estimators.estimator import Batch, Estimator
from jaxdesign.estimators.terms import Gradient
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

STEPS_PER_CALL = 8
_MOMENTUM, _MEMORY = 0.8, 0.98
_LAST_RATE = 0.05  # of the first
_TINY = 1e-18  # against slopes whose scale is near 1


class Course(NamedTuple):
    """Of one round of ascent."""

    num_steps: Array
    rate: Array  # of each range
    scale: Array  # of the utility
    floor: Array  # the utility of a failed draw; infinite until a pilot has fixed it


class Climber(NamedTuple):
    point: Array
    reach: points.Reach
    state: Any  # the optimiser's


def _optimiser(space: Space, course: Course) -> Any:
    import optax

    def rate(step: Array) -> Array:
        return course.rate * (_LAST_RATE + (1 - step / course.num_steps) ** 2)

    def warmed_up(step: Array) -> Array:
        return rate(step) * (1 - _MOMENTUM ** (step + 1))

    if not space.is_constrained:  # Adam (Kingma and Ba 2015)
        adam = optax.scale_by_adam(_MOMENTUM, _MEMORY, _TINY)
        return optax.chain(adam, optax.scale_by_schedule(warmed_up))
    # Scaling each coordinate on its own would turn the gradient, and stall at a constraint.
    return optax.chain(
        optax.scale_by_novograd(_MOMENTUM, _MEMORY, _TINY),
        optax.scale((1 - _MOMENTUM) * space.dimension**0.5),
        optax.scale_by_schedule(rate),
    )


def climbers_at(space: Space, course: Course, starts: np.ndarray) -> Climber:
    """With a row for each start."""
    real = trees.real_dtype()
    like = jax.eval_shape(_optimiser(space, course).init, tracing.shape_of(starts[0]))
    state = jax.tree.map(lambda x: np.zeros((len(starts), *x.shape), x.dtype), like)
    reach = points.Reach._make(x.astype(real) for x in points.Reach.of(space, starts))
    return Climber(starts.astype(real), reach, state)


def _perturbed(
    key: keys.Key, space: Space, batch_at: Any, climber: Climber, floor: Array
) -> tuple[Array, Batch]:
    # Wider perturbations would smooth the surface enough to merge nearby points.
    width = np.clip(0.1 / space.continuous.sum() ** 0.5, 0.03, 0.06).item()
    widths = width * climber.reach.at(climber.point)
    nudges = widths * jnp.sign(keys.uniform(key, widths.shape) - 0.5) * space.continuous
    ends = jax.vmap(lambda side: points.projected(key, space, climber.point + side, climber.point))(
        jnp.stack([nudges, -nudges])
    )
    found = hardware.each(batch_at, ends)
    floor = jnp.where(floor < jnp.inf, floor, found.worst.min())
    up, down = failures.floored(found.mean, found.failed, floor)
    return (up - down) * (ends[0] - ends[1]) / (2 * widths) ** 2, found


@piece("gradient")
def climbed(
    estimator: Estimator,
    space: Space,
    key: keys.Key,
    course: Course,
    climbers: Climber,
    first_step: Array,
    *,
    gradient: Gradient | None,
) -> tuple[Climber, tuple[Array, Batch]]:
    """After a few steps on common random numbers; and each step's end and batches."""
    optimiser = _optimiser(space, course)

    def step(climber: Climber, index: Array) -> tuple[Climber, PyTree]:
        batch_key, nudge_key, edge_key = keys.split(keys.derive(key, index), 3)
        truths = estimator.draw_truths(batch_key, index)
        if gradient is None:
            batch_at = lambda point: estimator.batch(truths, space.decode(point), index)  # noqa: E731
            slope, batches = _perturbed(nudge_key, space, batch_at, climber, course.floor)
        else:
            slope, batch = jax.grad(
                lambda point: estimator.surrogate(truths, space.decode(point), index, gradient),
                has_aux=True,
            )(climber.point)
            batches = trees.repeated(batch, 1)
        reach = climber.reach.at(climber.point)
        slope = jnp.where(jnp.isfinite(slope) & space.continuous, slope * reach / course.scale, 0)
        change, state = optimiser.update(slope, climber.state, climber.point)
        point = points.projected(edge_key, space, climber.point + reach * change, climber.point)
        return Climber(point, climber.reach, state), (point, batches)

    indices = first_step + jnp.arange(STEPS_PER_CALL, dtype=jnp.int32)
    return hardware.each(lambda climber: jax.lax.scan(step, climber, indices), climbers)
