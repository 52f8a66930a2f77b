"""The search for each outcome's modes, and the one piece that holds the model for it.

The bounds need a proposal that has not seen the truth, so a reported value starts from other draws
of the belief. A search for a design starts from the truth, which is cheaper and moves no optimum
much.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.batching import computed_once, over_rows
from jaxdesign.core.compilation import iterated, mapped, piece, spread
from jaxdesign.core.modes import Inside, Modes, Search, Shapes, anywhere, stencil_size
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.posteriors import NOTHING, Block, Likelihoods, joined
from jaxdesign.estimators.importance.sizing import Sizes, own_block
from jaxdesign.estimators.importance.standardisation import StandardBelief, Standardisation


class Points(NamedTuple):
    """Thetas in standard coordinates, with axes (draw, outcome)."""

    reals: Array
    labels: Array


class Weighed(NamedTuple):
    thetas: Array  # flat
    log_likelihoods: Array
    log_densities: Array  # of the belief


@piece(effort="full")
def weighed(belief: StandardBelief, likelihoods: Likelihoods, points: Points) -> Weighed:
    (model, design, data, _), shape = likelihoods, points.reals.shape[:2]

    rows = (*points, trees.repeated(data, shape[0]))
    reals, labels, data = jax.tree.map(
        lambda x: spread(x.reshape(math.prod(shape), *x.shape[2:])), rows
    )
    # Or XLA would work out each theta again for every reading.
    flat, log_densities = computed_once(over_rows(belief.place, reals, labels))
    thetas = trees.unflatten(flat, belief.coordinates.anchor)
    logs = over_rows(lambda y, theta: model.log_prob(y, theta, design), data, thetas)
    found = jax.tree.map(
        lambda x: x.reshape(*shape, *x.shape[1:]), Weighed(flat, logs, log_densities)
    )
    found = jax.lax.stop_gradient(found)
    return found._replace(log_likelihoods=likelihoods.relative(found.log_likelihoods))


class Start(NamedTuple):
    """Of one search for each outcome."""

    held: Array  # coordinates that come first, and do not move
    reals: Array
    labels: Array

    def completed(self, points: Points) -> Points:
        """With the held coordinates before each point's own."""
        count = len(points.reals)
        reals = jnp.concatenate([trees.repeated(self.held, count), points.reals], axis=2)
        return Points(reals, jnp.broadcast_to(points.labels, (count, *self.labels.shape)))

    def inside(self, coordinates: Standardisation) -> Inside:
        return anywhere if self.held.shape[1] else coordinates.inside


@piece("count", effort="none")
def best_starts(belief: StandardBelief, scouts: list[Block], *, count: int) -> list[Start]:
    """The likeliest draw in each of `count` groups, and those with the likeliest labels."""
    (rows, logs), coordinates = joined(scouts), belief.coordinates
    reals, labels = coordinates.encode(rows), coordinates.entries.labels(rows)
    size = len(logs) // count
    groups = logs[: count * size].reshape(count, size, -1)
    best = [*(groups.argmax(axis=1) + size * np.arange(count)[:, None])]

    def take_label(left: Array, _: None) -> tuple[Array, Array]:
        leaders = left.argmax(axis=0)
        return jnp.where((labels[:, None] == labels[leaders]).all(axis=2), -jnp.inf, left), leaders

    if belief.num_labelled_starts:
        best += [*jax.lax.scan(take_label, logs, length=belief.num_labelled_starts)[1]]
    return [Start(jnp.zeros((len(picks), 0)), reals[picks], labels[picks]) for picks in best]


class _Plan(NamedTuple):
    fits_shape: bool
    block: tuple[int, int]  # the axes of the points in one call of the model


class _Progress(NamedTuple):
    search: Search
    blocks: list[Points]  # where the model must be called next
    modes: Modes


def _progress(coordinates: Standardisation, start: Start, search: Search, plan: _Plan) -> _Progress:
    points = start.completed(Points(search.stencil(plan.fits_shape), start.labels))
    count, size = math.prod(points.reals.shape[:2]), math.prod(plan.block)

    def in_blocks(leaf: Array) -> Array:
        rows = jnp.pad(leaf.reshape(count, leaf.shape[2]), ((0, -count % size), (0, 0)), "edge")
        return rows.reshape(len(rows) // size, *plan.block, leaf.shape[2])

    blocks = trees.rows_of(jax.tree.map(in_blocks, points))
    return _Progress(search, blocks, search.modes(start.inside(coordinates)))


@piece("plan", effort="none")
def _begun(
    coordinates: Standardisation, start: Start, is_near: Array, shared: Shapes, *, plan: _Plan
) -> _Progress:
    search = Search.begun(start.inside(coordinates), start.reals, is_near, shared)
    return _progress(coordinates, start, search, plan)


@piece("plan", effort="none")
def _advanced(
    coordinates: Standardisation, start: Start, search: Search, found: list[Weighed], *, plan: _Plan
) -> _Progress:
    shape = stencil_size(start.reals.shape[1], plan.fits_shape), len(start.reals)
    logs = joined([block.log_likelihoods + block.log_densities for block in found])
    logs = jnp.where(logs > NOTHING, logs, -jnp.inf).ravel()[: math.prod(shape)].reshape(shape)
    search = search.advanced(start.inside(coordinates), logs, plan.fits_shape)
    return _progress(coordinates, start, search, plan)


@piece(effort="none")
def _first_outcome(likelihoods: Likelihoods, start: Start) -> tuple[PyTree, Array, Start]:
    """Its data in every outcome's place, so that its whole stencil fits one call of the model."""
    first = jnp.argmax(jnp.isfinite(likelihoods.at_truth))
    rows = trees.take((likelihoods.data, likelihoods.at_truth), first)
    return *trees.repeated(rows, len(start.reals)), trees.take(start, first[None])


def searched(
    belief: StandardBelief, likelihoods: Likelihoods, starts: list[Start], sizes: Sizes
) -> list[Modes]:
    coordinates = belief.coordinates
    block = own_block(belief.dimension), len(likelihoods.at_truth)

    def modes(likelihoods: Likelihoods, shared: Shapes | None, start: Start) -> Modes:
        plan = _Plan(fits_shape=shared is None, block=block)

        def step(now: _Progress) -> _Progress:
            found = mapped(lambda points: weighed(belief, likelihoods, points), now.blocks)
            return _advanced(coordinates, start, now.search, found, plan=plan)

        first = _begun(coordinates, start, not sizes.num_starts, shared, plan=plan)
        return iterated(step, first, sizes.num_steps).modes

    shared = None
    if sizes.shares_curvature:
        data, at_truth, start = _first_outcome(likelihoods, starts[0])
        shared = modes(likelihoods._replace(data=data, at_truth=at_truth), None, start).shapes
    return mapped(lambda start: modes(likelihoods, shared, start), starts)
