"""Stochastic ascent with Adam from several starts at once, on common random numbers.

The gradient is pathwise, or by simultaneous perturbation (SPSA; Spall 1992). Each start has its
own networks, if the utility is learned, and trains them on the draws that move its design. The
answer is the average of a run's last designs (Polyak and Juditsky 1992).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array
from jaxdesign.estimators import training
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.spaces.base import Space

_PROJECTION_TRIES = 64


class State(NamedTuple):
    unit: Array
    moments: Any
    networks: Any
    network_moments: Any
    tail: Array  # sums over the last steps: of 1, of the utility, and of the unit


class Course(NamedTuple):
    """One run. Lengths are fractions of each coordinate's range."""

    num_steps: Array
    rate: Array
    tail_share: Array  # the share of the run that is averaged
    perturbation: Array
    scale: Array  # of the utility, so that its units do not matter
    floor: Array  # what a failed draw scores


def optimiser(space: Space) -> Any:
    import optax

    if space.is_constrained:
        # Scaling each coordinate on its own would turn the gradient, and stall at the boundary.
        return optax.chain(
            optax.scale_by_novograd(b2=0.99), optax.scale(0.1 * space.dimension**0.5)
        )
    return optax.scale_by_adam(b2=0.99, eps=1e-12)


def _project(key: keys.Key, space: Space, wanted: Array, fallback: Array) -> Array:
    """The feasible point nearest to `wanted`, among a few tried around it."""
    wanted = jnp.clip(wanted, 0, 1)
    if not space.is_constrained:
        return wanted
    reach = jnp.linalg.norm(wanted - fallback) * jnp.linspace(0, 1.5, _PROJECTION_TRIES)
    noise = (
        keys.normal(key, (_PROJECTION_TRIES, len(wanted)))
        * space.continuous[None]
        / len(wanted) ** 0.5
    )
    tried = jnp.concatenate([jnp.clip(wanted[None] + reach[:, None] * noise, 0, 1), fallback[None]])
    feasible = jax.vmap(space.allowed)(space.decode(tried))
    return tried[
        jnp.argmin(jnp.where(feasible, ((tried - wanted[None]) ** 2).sum(axis=1), jnp.inf))
    ]


def step(
    key: keys.Key,
    state: State,
    index: Array,
    estimator: Estimator,
    space: Space,
    course: Course,
    pathwise: bool,
) -> State:
    batch_key, sign_key, probe_key, project_key = keys.split(key, 4)
    left = 1 - index / course.num_steps

    def score(unit: Array, networks: Any) -> tuple[Array, Array]:
        batch, loss = estimator.with_network(networks).batch(batch_key, space.decode(unit), index)
        return batch.filled(jnp.minimum(course.floor, batch.worst)), loss

    if pathwise:
        (value, _), pull_back = jax.vjp(score, state.unit, state.networks)
        one, zero = jnp.ones_like(value), jnp.zeros_like(value)
        slope, lesson = pull_back((one, zero))[0] / course.scale, pull_back((zero, one))[1]
    else:
        signs = jnp.where(keys.uniform(sign_key, state.unit.shape) < 0.5, -1, 1) * space.continuous
        nudge = (course.perturbation * (0.35 + 0.65 * left) * signs).astype(state.unit.dtype)
        probes = jnp.stack(
            [_project(probe_key, space, state.unit + side, state.unit) for side in (nudge, -nudge)]
        )

        def both(networks: Any) -> tuple[Array, Array]:
            values, losses = jax.vmap(score, (0, None))(probes, networks)
            return losses.mean(), values

        lesson, values = (
            jax.grad(both, has_aux=True)(state.networks)
            if estimator.learns
            else (state.networks, both(state.networks)[1])
        )
        value = values.mean()
        slope = (
            (values[0] - values[1])
            / course.scale
            * (probes[0] - probes[1])
            / course.perturbation**2
        )
    slope = jnp.where(jnp.isfinite(slope) & space.continuous, slope, 0).astype(state.unit.dtype)
    direction, moments = optimiser(space).update(slope, state.moments, state.unit)
    pace = jnp.minimum((index + 1) / (0.05 * course.num_steps), 1) * (0.03 + left**2)
    unit = _project(
        project_key,
        space,
        state.unit + (course.rate * pace * direction).astype(slope.dtype),
        state.unit,
    )
    networks, network_moments = state.networks, state.network_moments
    if estimator.learns:
        rate = (0.5 * training.LEARNING_RATE * pace).astype(slope.dtype)
        networks, network_moments = training.descend(networks, network_moments, lesson, rate)
    row = jnp.concatenate([jnp.stack([jnp.ones_like(value), value]), unit])
    tail = state.tail + jnp.where(left <= course.tail_share, row, 0)
    return State(unit, moments, networks, network_moments, tail)


@program("pathwise")
def ascend(
    estimator: Estimator,
    space: Space,
    course: Course,
    key: keys.Key,
    states: State,
    span: Array,
    count: Array,
    *,
    pathwise: bool,
) -> State:
    """Take the steps in `span` with the first `count` starts."""

    def advance(index: Array, state: State) -> State:
        return step(keys.derive(key, index), state, index, estimator, space, course, pathwise)

    def climb(state: State) -> State:
        return jax.lax.fori_loop(span[0], span[1], advance, state)

    if jax.default_backend() != "cpu":
        return trees.select(jnp.arange(len(states.unit)) < count, jax.vmap(climb)(states), states)

    # On the CPU a batch axis for the starts costs transposes, and gains nothing.
    def climb_row(row: Array, states: State) -> State:
        return trees.set_row(states, row, climb(trees.take(states, row)))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, climb_row, states)


def init(space: Space, units: Array, networks: Any) -> State:
    units = units.astype(trees.real_dtype())
    return State(
        units,
        training.blank_moments(optimiser(space), units),
        networks,
        training.blank_moments(training.network_optimiser(), networks)
        if jax.tree.leaves(networks)
        else (),
        trees.namespace(units).zeros((len(units), units.shape[1] + 2), units.dtype),
    )
