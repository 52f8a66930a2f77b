"""The one tempered SMC sampler, for a whole posterior and for a campaign's next datum.

A stage raises the power of the likelihood as far as the weights allow (Del Moral, Doucet and Jasra
2006). It then resamples, and keeps several states of each of some chains (Dau and Chopin 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.samplers.abc.source import difference_step

SPACING = 4  # moves between the kept states of a chain, so that most are distinct
_RETAINED = 0.5  # of the effective size, by a step of tempering; and of all, before a move
_FORGOTTEN = 0.5  # the correlation of the log density with its start, of a mixed chain
_IMPOSSIBLE = -1e30


class Walkers(NamedTuple):
    latents: Array
    settled: Array  # the log density that is not tempered
    pending: Array  # the log likelihood that is

    def log_target(self, temperature: Array) -> Array:
        return self.settled + temperature * jnp.maximum(self.pending, _IMPOSSIBLE)


def by_differences(subkeys: keys.Key, population: Array) -> Array:
    return over_rows(lambda key, x: difference_step(key, x, population), subkeys, population)


class Moves(NamedTuple):
    """How resampled particles are spread again."""

    at: Callable[[Array], Walkers]
    least: int  # before a chain's first state is kept
    most: int  # after which it is kept even if the chain has not mixed
    states_per_chain: int = 1
    most_unmoved: float = 1.0  # the share of the chains, once they have mixed
    is_lazy: bool = False  # whether the last stage leaves fairly even weights as they are
    propose: Callable[[keys.Key, Array], Array] = by_differences


class Tempering(NamedTuple):
    temperature: Array
    walkers: Walkers
    log_weights: Array  # normalised


class Info(NamedTuple):
    ess: Array  # before resampling; zero if no particle can explain the data
    acceptance_rate: Array


class _Chains(NamedTuple):
    num_moves: Array
    num_kept: Array
    next_keep: Array  # the move after which a state is kept, once the chains have mixed
    num_accepted: Array  # by each
    now: Walkers
    kept: Walkers  # with a leading axis for each kept state


def _correlation(first: Array, second: Array) -> Array:
    first, second = first - first.mean(), second - second.mean()
    return first @ second / jnp.sqrt((first @ first) * (second @ second) + 1e-30)


def _refreshed(key: keys.Key, now: Tempering, moves: Moves) -> tuple[Walkers, Array]:
    """Equally weighted particles, and the share of moves that were accepted."""
    count, length, temperature = len(now.log_weights), moves.states_per_chain, now.temperature
    width = -(-count // length)
    start = trees.take(now.walkers, weights.resample(keys.derive(key, -1), now.log_weights, width))

    def move(chains: _Chains) -> _Chains:
        step_key, accept_key = keys.split(keys.derive(key, chains.num_moves), 2)
        done, subkeys = chains.num_moves + 1, keys.derive(step_key, jnp.arange(width))
        offered = moves.at(moves.propose(subkeys, chains.now.latents))
        accepted = weights.metropolis(
            keys.uniform(accept_key, (width,)),
            offered.log_target(temperature),
            chains.now.log_target(temperature),
        )
        moved = trees.select(accepted, offered, chains.now)
        num_accepted = chains.num_accepted + accepted.astype(jnp.int32)
        is_mixed = (
            _correlation(start.log_target(temperature), moved.log_target(temperature)) < _FORGOTTEN
        )
        is_mixed &= (num_accepted == 0).mean() <= moves.most_unmoved
        is_mixed |= (chains.num_kept > 0) | (done >= moves.most)
        keeps = is_mixed & (done >= chains.next_keep)
        return _Chains(
            num_moves=done,
            num_kept=jnp.where(keeps, chains.num_kept + 1, chains.num_kept),
            next_keep=jnp.where(keeps, done + SPACING, chains.next_keep),
            num_accepted=num_accepted,
            now=moved,
            kept=trees.set_row(chains.kept, chains.num_kept, moved),
        )

    zero, blank = jnp.zeros((), jnp.int32), trees.zeros_like(start, length)
    first = _Chains(zero, zero, zero + moves.least, jnp.zeros(width, jnp.int32), start, blank)
    last = jax.lax.while_loop(lambda chains: chains.num_kept < length, move, first)
    kept = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], last.kept)
    real = temperature.dtype
    return kept, last.num_accepted.astype(real).mean() / last.num_moves.astype(real)


def stage(key: keys.Key, now: Tempering, moves: Moves) -> tuple[Tempering, Info]:
    pending, limit, count = now.walkers.pending, 1 - now.temperature, len(now.log_weights)
    is_possible = (pending > -jnp.inf) & (now.log_weights > -jnp.inf)
    alive = jnp.where(is_possible, now.log_weights, -jnp.inf)
    logs = jnp.where(is_possible, pending - jnp.where(is_possible, pending, -jnp.inf).max(), 0)

    def retains(rise: Array) -> Array:
        return weights.retained_fraction(alive, rise * logs) > _RETAINED

    rise = jax.lax.cond(retains(limit), lambda: limit, lambda: weights.largest_step(retains, limit))
    temperature = jnp.where(rise < limit, now.temperature + rise, 1)
    raised = Tempering(temperature, now.walkers, jax.nn.log_softmax(alive + rise * logs))
    ess = weights.effective_size(alive + rise * logs)

    def refreshed() -> tuple[Tempering, Array]:
        walkers, rate = _refreshed(key, raised, moves)
        return Tempering(temperature, walkers, jax.nn.log_softmax(jnp.zeros(count))), rate

    is_due = (temperature < 1) | (ess < _RETAINED * count) | (not moves.is_lazy)
    after, rate = jax.lax.cond(
        is_due & (ess > 0), refreshed, lambda: (raised, jnp.zeros_like(temperature))
    )
    return after, Info(ess, rate)
