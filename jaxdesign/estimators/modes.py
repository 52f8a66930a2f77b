"""The modes of many posteriors at once, and the normal that fits at each.

Derivatives are finite differences on the scale of the posterior itself. They need nothing of the
likelihood but its values, so they pass through adaptive solvers and custom gradient rules, and
they smooth over roughness that is too fine to matter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import gaussians, hardware
from jaxdesign.estimators.chart import Chart

_STEP = 0.5  # of a posterior sd, between the points of a difference
_FIRST_WIDTH = 0.05  # of the prior's sd: the guess at the posterior's that the search starts from
_BACKTRACK = 0.25
_SETTLED = 0.3  # a Newton step this short, in posterior sds, ends a search
_STRAGGLERS = 0.02  # the share of searches that a batch does not wait for


class Modes(NamedTuple):
    centres: Array  # (search, coordinate)
    roots: Array  # of the covariances


class _State(NamedTuple):
    num_calls: Array
    centres: Array
    heights: Array
    roots: Array
    steps: Array  # the next move, in the units of `roots`


@functools.cache
def stencil(dimension: int) -> np.ndarray:
    """The centre, a step each way along each axis, and a step along each pair of axes."""
    axes = np.eye(dimension)
    first, second = np.triu_indices(dimension, 1)
    return np.concatenate([np.zeros((1, dimension)), axes, -axes, axes[first] + axes[second]])


def _derivatives(values: Array, dimension: int) -> tuple[Array, Array]:
    """The slope and minus the curvature, from one search's values on the stencil."""
    rises = jnp.where(jnp.isfinite(values - values[0]), values - values[0], 0)
    up, down, pairs = jnp.split(rises[1:], [dimension, 2 * dimension])
    first, second = np.triu_indices(dimension, 1)
    places = np.diag(np.arange(dimension))
    places[first, second] = places[second, first] = dimension + np.arange(len(first))
    bends = jnp.concatenate([up + down, pairs - up[first] - up[second]])[places]
    return (up - down) / (2 * _STEP), -bends / _STEP**2


def _newton(chart: Chart, centre: Array, root: Array, values: Array) -> tuple[Array, Array]:
    """The root of the covariance here, and the step to the mode in its units."""
    slope, bend = _derivatives(values, chart.dimension)
    # Where the likelihood curves upwards, the size of its curvature still gives the right scale.
    sizes, axes = jnp.linalg.eigh(bend)
    precision = (axes * jnp.abs(sizes)) @ axes.T + root.T @ chart.precision @ root
    ridge = 1e-6 * jnp.trace(precision) * jnp.eye(len(root))
    shrink = gaussians.invert_lower(jnp.linalg.cholesky(precision + ridge))
    return root @ shrink.T, shrink @ (slope - root.T @ chart.precision @ centre)


def find_modes(
    chart: Chart,
    log_likelihood: Callable[[Array], Array],
    starts: Array,
    most_steps: int,
    is_near: bool,
) -> Modes:
    """Damped Newton steps, with the prior taken as normal.

    Args:
        chart: The coordinates.
        log_likelihood: From points with axes (search, point, coordinate) to their values.
        starts: A point for each search.
        most_steps: A bound on the calls of `log_likelihood`.
        is_near: Whether the starts are draws of the posterior. They then wait for its scale.
    """
    offsets = _STEP * stencil(chart.dimension).astype(starts.dtype)

    def moved(state: _State) -> Array:
        wanted = state.centres + (state.roots * state.steps[:, None]).sum(axis=2)
        margin = jnp.minimum(
            2 * _STEP * jnp.abs(state.roots).max(axis=2), (chart.high - chart.low) / 2
        )
        return jnp.clip(wanted, chart.low + margin, chart.high - margin)

    def advance(state: _State) -> _State:
        centres = moved(state)
        values = log_likelihood(centres[:, None] + offsets @ jnp.swapaxes(state.roots, 1, 2))
        heights = values[:, 0] - ((centres @ chart.precision) * centres).sum(axis=1) / 2
        roots, steps = jax.vmap(_newton, (None, 0, 0, 0))(chart, centres, state.roots, values)
        if is_near:
            steps = jnp.where(state.num_calls == 0, 0, steps)
        is_better = (heights > state.heights - _SETTLED) & jnp.isfinite(steps).all(axis=1)
        return _State(
            num_calls=state.num_calls + 1,
            centres=jnp.where(is_better[:, None], centres, state.centres),
            heights=jnp.where(is_better, heights, state.heights),
            roots=jnp.where(is_better[:, None, None], roots, state.roots),
            steps=jnp.where(is_better[:, None], steps, _BACKTRACK * state.steps),
        )

    def is_unfinished(state: _State) -> Array:
        is_moving = jnp.linalg.norm(state.steps, axis=1) > _SETTLED
        return (state.num_calls < most_steps) & (
            (state.num_calls < 2) | (is_moving.mean() > _STRAGGLERS)
        )

    start = _State(
        num_calls=jnp.zeros((), jnp.int32),
        centres=starts,
        heights=jnp.full(len(starts), -jnp.inf, starts.dtype),
        roots=jnp.tile(_FIRST_WIDTH * chart.root[None], (len(starts), 1, 1)),
        steps=jnp.zeros_like(starts),
    )
    if hardware.steps().is_wide:
        end = jax.lax.fori_loop(0, most_steps, lambda _, state: advance(state), start)
    else:
        end = jax.lax.while_loop(is_unfinished, advance, start)
    # The last step has not been tried, so it may go only as far as the posterior reaches.
    reach = 1 + 1.5 * chart.dimension**0.5
    lengths = jnp.maximum(jnp.linalg.norm(end.steps, axis=1, keepdims=True) / reach, 1)
    return Modes(moved(end._replace(steps=end.steps / lengths)), end.roots)
