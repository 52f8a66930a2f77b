"""Many steps of Mueller's chain in one compiled call, keeping every `thin`-th.

With the joint update and a uniform proposal, no proposal depends on the state. A whole stretch is
then simulated at once and only the accept test is sequential; it is the same Markov chain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program, spread
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.samplers.designs import mueller_chain
from jaxdesign.samplers.designs.mueller_chain import Chain, State
from jaxdesign.samplers.designs.proposals import Uniform
from jaxdesign.samplers.designs.target import Point, Tally


class Stretch(NamedTuple):
    coded: Array
    log_utilities: Array
    num_accepted: Array
    tally: Tally


def is_independent(chain: Chain) -> bool:
    return chain.joint and isinstance(chain.proposer, Uniform) and chain.schedule is None


def _stepwise(
    chain: Chain, key: keys.Key, state: State, count: Array, kept: Array, capacity: int
) -> tuple[State, Stretch]:
    def advance(index: Array, carry: PyTree) -> PyTree:
        state, rows, totals = carry
        state, info = mueller_chain.step(keys.derive(key, state.step), state, chain)
        row = jnp.append(state.point.coded, info.log_utility)
        counts = jnp.stack([info.is_accepted.astype(jnp.int32), *info.tally])
        return state, jax.lax.dynamic_update_index_in_dim(rows, row, index, 0), totals + counts

    start = (state, jnp.zeros((capacity, len(state.point.coded) + 1)), jnp.zeros(5, jnp.int32))
    state, rows, totals = jax.lax.fori_loop(0, count, advance, start)
    return state, Stretch(rows[kept, :-1], rows[kept, -1], totals[0], Tally(*totals[1:]))


def _at_once(
    chain: Chain, key: keys.Key, state: State, count: Array, kept: Array, capacity: int
) -> tuple[State, Stretch]:
    target, first = chain.target, state.step
    rows = jnp.arange(capacity, dtype=jnp.int32)

    def stream(row: Array, name: int) -> keys.Key:
        return keys.derive(keys.derive(key, -1 - name), first + row)

    def unit_of(row: Array) -> Array:
        return keys.uniform(stream(row, 0), state.point.coded.shape)

    def totals_of(point: Point) -> Array:
        log_utility = point.replicates.log_utilities.sum()
        return jnp.stack([log_utility + point.replicates.log_weights.sum(), log_utility])

    def score(row: Array, redraw: bool = True) -> tuple[Array, Array]:
        point, tally = target.weigh(unit_of(row), target.draw(stream(row, 1)), redraw)
        return totals_of(point), jnp.stack(tally)

    def rescore(pending: Array, totals: Array, tally: Array) -> tuple[Array, ...]:
        """Score the pending rows in small groups. Also returns the rows by rank, and ranks."""
        group = max(capacity // 64, min(capacity, 32))
        ranks = jnp.cumsum(pending, dtype=jnp.int32)

        def finish(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            places = index * group + jnp.arange(group, dtype=jnp.int32)
            chosen = jnp.searchsorted(ranks, places + 1).astype(jnp.int32)
            found, tallies = over_rows(score, chosen)
            more = trees.select(chosen < capacity, tallies, 0).sum(axis=0, dtype=jnp.int32)
            totals = trees.set_row(carry[0], chosen, found)
            by_rank = trees.set_row(carry[2], places, chosen)
            return totals, carry[1] + more, by_rank

        return *jax.lax.fori_loop(0, -(-ranks[-1] // group), finish, (totals, tally, rows)), ranks

    if target.belief.is_weighted:
        # Most proposals miss the earlier data: they need neither a utility nor a test.
        alive = over_rows(
            lambda row: (target.draw(stream(row, 1)).log_weights > -jnp.inf).all(), rows
        )
        blank_totals, nothing = jnp.zeros((capacity, 2)), jnp.zeros(4, jnp.int32)
        totals, tally, tested, ranks = rescore(alive & (rows < count), blank_totals, nothing)
    else:
        totals, tallies = over_rows(lambda row: score(row, redraw=False), rows)
        pending = (tallies[:, 1] > 0) & (rows < count) & target.redraw
        tally = trees.select((rows < count) & ~pending, tallies, 0).sum(axis=0, dtype=jnp.int32)
        if target.redraw:
            totals, tally, _, _ = rescore(pending, totals, tally)
        tested, ranks = rows, jnp.minimum(rows + 1, count)
    block = min(capacity, 1024)

    def test(carry: tuple[Array, Array], offer: tuple[Array, ...]) -> tuple[PyTree, Array]:
        row, total, level = offer
        carry = trees.select(weights.metropolis(level, total, carry[1]), (row, total), carry)
        return carry, carry[0]

    def test_block(index: Array, carry: PyTree) -> PyTree:
        holder, holders, accepted = carry
        places = index * block + jnp.arange(block, dtype=jnp.int32)
        offered = tested.at[places].get(mode="fill", fill_value=capacity)
        offers = jnp.where(places < ranks[-1], totals[offered, 0], -jnp.inf)
        levels = jax.vmap(lambda row: keys.uniform(stream(row, 2)))(offered)
        holder, after = jax.lax.scan(test, holder, (offered, offers, levels))
        holders = jax.lax.dynamic_update_slice(holders, after, (places[0] + 1,))
        return holder, holders, accepted + (after == offered).sum(dtype=jnp.int32)

    current = totals_of(state.point)
    start = ((jnp.int32(-1), current[0]), jnp.full(capacity + block, -1, jnp.int32), jnp.int32(0))
    (last, total), holders, accepted = jax.lax.fori_loop(
        0, -(-ranks[-1] // block), test_block, start
    )

    def held(row: Array) -> tuple[Array, Array]:
        return trees.select(
            row < 0, (state.point.coded, current[1]), (unit_of(row), totals[row, 1])
        )

    # Only the sums matter to later stretches, so the first replicate carries them.
    coded, log_utility = held(last)
    blank = jnp.zeros(target.num_replicates)
    replicates = state.point.replicates._replace(
        log_utilities=blank.at[0].set(log_utility),
        log_weights=blank.at[0].set(jnp.where(total > -jnp.inf, total - log_utility, -jnp.inf)),
    )
    moved = State(target.space.decode(coded), Point(coded, replicates), state.tuning, first + count)
    return moved, Stretch(*jax.vmap(held)(holders[ranks[kept]]), accepted, Tally(*tally))


@program("count")
def start_chains(
    chain: Chain, key: keys.Key, coded: Array | None, *, count: int
) -> tuple[State, Tally]:
    subkeys = spread(keys.derive(key, jnp.arange(count)))
    return jax.vmap(mueller_chain.start, (0, 0, None))(coded, subkeys, chain)


@program("capacity")
def run_chains(
    chain: Chain, key: keys.Key, states: State, count: Array, kept: Array, *, capacity: int
) -> tuple[State, Stretch]:
    """`count` steps of every chain, and the states after the steps numbered `kept`."""
    subkeys = spread(keys.derive(key, jnp.arange(len(states.step))))
    stretch = _at_once if is_independent(chain) else _stepwise
    if len(subkeys) == 1:  # under vmap, every loop would copy its buffers at each turn
        found = stretch(chain, subkeys[0], trees.take(states, 0), count, kept, capacity)
        return jax.tree.map(lambda leaf: leaf[None], found)
    one = lambda subkey, state: stretch(chain, subkey, state, count, kept, capacity)  # noqa: E731
    return jax.vmap(one)(subkeys, states)
