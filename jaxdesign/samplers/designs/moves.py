"""The Markov moves of one point, used by the chain and by every particle search.

The joint update is the paper's: it proposes a design and all the replicates at once. The split
update is a correlated pseudo-marginal scheme. It moves the design with the replicates' keys held
fixed, so their noise mostly cancels, and then offers each replicate a replacement of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.struct import Array
from jaxdesign.samplers.designs.proposals import Proposer, Tuning
from jaxdesign.samplers.designs.target import Point, Tally, Target

UPDATES = ("split", "joint")
_MOST_REVIVALS = 4000


class Outcome(NamedTuple):
    is_accepted: Array
    is_walk: Array
    tally: Tally


def refresh(key: keys.Key, target: Target, point: Point, powers: Array) -> tuple[Point, Tally]:
    """Offer each replicate a replacement, at the same design."""
    draw_key, accept_key = keys.split(key, 2)
    old = point.replicates
    subkeys = keys.derive(draw_key, jnp.arange(target.num_replicates))
    thetas, log_weights, corrections = jax.vmap(target.belief.move)(
        keys.derive(subkeys, 0), old.thetas
    )
    offered = old._replace(
        thetas=thetas, subkeys=subkeys, log_weights=log_weights.astype(old.log_weights.dtype)
    )
    (_, new), tally = target.weigh(point.coded, offered)
    levels = keys.uniform(accept_key, powers.shape)
    proposed, current = (target.contributions(r, powers) for r in (new, old))
    accepted = weights.metropolis(levels, proposed, current, corrections)
    return Point(point.coded, trees.select(accepted, new, old)), tally


def update(
    key: keys.Key,
    target: Target,
    point: Point,
    temperature: Array,
    proposer: Proposer,
    tuning: Tuning,
    joint: bool,
) -> tuple[Point, Outcome]:
    propose_key, accept_key, draw_key = keys.split(key, 3)
    move = proposer.propose(propose_key, target.space, point.coded, tuning)
    replicates = target.draw(draw_key) if joint else point.replicates
    offered, tally = target.weigh(move.coded, replicates)
    ratio = target.log_ratio(offered.replicates, point.replicates, temperature)
    accepted = weights.metropolis(keys.uniform(accept_key), ratio, 0.0, move.log_correction)
    accepted &= target.space.allowed(target.space.decode(move.coded))
    point = trees.select(accepted, offered, point)
    if not joint:
        point, more = refresh(draw_key, target, point, target.powers(temperature))
        tally += more
    return point, Outcome(accepted, jnp.asarray(move.is_walk), tally)


def start(key: keys.Key, target: Target, coded: Array | None) -> tuple[Point, Tally]:
    """A point whose replicates are all alive, if a bounded search finds one.

    Without `coded` the design is drawn too, and drawn again while every utility there is zero.
    """
    ones = jnp.ones(target.num_replicates)

    def dead(point: Point) -> Array:
        return target.contributions(point.replicates, ones) == -jnp.inf

    def revive(carry: tuple[Array, Point, Tally]) -> tuple[Array, Point, Tally]:
        attempt, point, tally = carry
        unit_key, draw_key = keys.split(keys.derive(key, attempt), 2)
        place = point.coded
        if coded is None:
            place = jnp.where(dead(point).all(), target.space.draw_point(unit_key), place)
        offered, more = target.weigh(place, target.draw(draw_key))
        kept = trees.select(dead(point), offered.replicates, point.replicates)
        return attempt + 1, Point(place, kept), tally + more

    def unfinished(carry: tuple[Array, Point, Tally]) -> Array:
        attempt, point, tally = carry
        hopeless = dead(point).all() & (tally.scored > 256 * target.num_replicates)
        return (attempt < _MOST_REVIVALS) & dead(point).any() & ~hopeless

    blank = trees.zeros_like(jax.eval_shape(target.draw, key))
    blank = blank._replace(log_utilities=blank.log_utilities - jnp.inf)
    place = jnp.zeros(target.space.dimension) if coded is None else coded
    nothing = Tally(*jnp.zeros(4, jnp.int32))
    return jax.lax.while_loop(unfinished, revive, (0, Point(place, blank), nothing))[1:]
