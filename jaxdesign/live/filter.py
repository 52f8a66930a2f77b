"""Particles that are kept from round to round (Chopin 2002).

A datum reweights them, by tempering if it is sharp. Only when the weights have grown uneven are the
particles resampled and moved under the whole history. As the data accumulate that grows rarer, so
the mean cost of a round stays bounded.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.abc.source import difference_step
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.struct import PyTree
from jaxdesign.live.setup import Setup

_RETAINED = 0.5  # of the effective size, by a step of tempering; and of all, before a move
_MOST_STAGES = 200
_LEAST_CHAINS, _MOST_STATES = 1024, 8  # enough chains to hold a small mode
_SPACING = 4  # moves between the kept states of a chain, so that most are distinct
_MOVES_PER_DIMENSION = 8  # at most, before the first state is kept
_FORGOTTEN = 0.5  # the correlation of the log density with its start, of a mixed chain
_IMPOSSIBLE = -1e30


class History(NamedTuple):
    """With a row for each round that there is room for."""

    data: PyTree
    designs: PyTree


class Cloud(NamedTuple):
    latents: Array
    log_weights: Array  # normalised
    log_densities: Array  # the prior's and the history's
    is_sound: Array  # False if no particle could explain the data


class State(NamedTuple):
    """What a campaign knows. `jd.adaptive` documents the public fields."""

    particles: PyTree
    cloud: Cloud
    history: History
    recent: Array  # the last designs, as points of the cube
    num_rounds: Array
    num_surprises: Array
    num_refused: Array

    @property
    def log_weights(self) -> Array:
        return self.cloud.log_weights


def log_likelihoods(
    setup: Setup, history: History, thetas: PyTree, first: Array, end: Array
) -> Array:
    """Of the rounds from `first` to before `end`, for each theta."""

    def add(index: Array, total: Array) -> Array:
        data, design = trees.take(history, index)
        logs = over_rows(lambda theta: setup.model.log_prob(data, theta, design), thetas)
        return total + jnp.where(logs < jnp.inf, logs, -jnp.inf)

    return jax.lax.fori_loop(first, end, add, jnp.zeros(trees.length(thetas)))


def decoded(setup: Setup, latents: Array) -> PyTree:
    return over_rows(setup.source.coordinates.decode, latents)


def fresh_cloud(key: keys.Key, setup: Setup) -> Cloud:
    count = setup.num_particles
    _, latents = over_rows(setup.source.draw, batch_keys(key, count))
    log_densities = over_rows(setup.source.log_density, latents)
    return Cloud(
        latents=latents,
        log_weights=jax.nn.log_softmax(jnp.where(log_densities > -jnp.inf, 0.0, -jnp.inf)),
        log_densities=log_densities,
        is_sound=jnp.array(True),
    )


class _Walkers(NamedTuple):
    latents: Array
    settled: Array  # the log density that is not tempered
    pending: Array  # the log likelihood that is

    def height(self, temperature: Array) -> Array:
        return self.settled + temperature * jnp.maximum(self.pending, _IMPOSSIBLE)


def _correlation(first: Array, second: Array) -> Array:
    first, second = first - first.mean(), second - second.mean()
    return first @ second / jnp.sqrt((first @ first) * (second @ second) + 1e-30)


class _Chains(NamedTuple):
    num_moves: Array
    num_kept: Array
    next_keep: Array  # the move after which a state is kept, once the chains have mixed
    now: _Walkers
    kept: _Walkers  # with a leading axis for each kept state


def _refreshed(
    key: keys.Key,
    walkers: _Walkers,
    log_weights: Array,
    at: Callable[[Array], _Walkers],
    temperature: Array,
) -> _Walkers:
    """Equally weighted particles, as several states of each of a few chains (Dau and Chopin 2022).

    The chains first run until they have forgotten how probable their starts were.
    """
    count, dimension = walkers.latents.shape
    length = min(max(count // _LEAST_CHAINS, 1), _MOST_STATES)
    width = -(-count // length)
    start = trees.take(walkers, weights.resample(keys.derive(key, -1), log_weights, width))

    def move(chains: _Chains) -> _Chains:
        step_key, accept_key = keys.split(keys.derive(key, chains.num_moves), 2)
        population, done = chains.now.latents, chains.num_moves + 1
        subkeys = keys.derive(step_key, jnp.arange(width))
        offered = at(over_rows(lambda k, x: difference_step(k, x, population), subkeys, population))
        accepted = weights.metropolis(
            keys.uniform(accept_key, (width,)),
            offered.height(temperature),
            chains.now.height(temperature),
        )
        now = trees.select(accepted, offered, chains.now)
        is_mixed = _correlation(start.height(temperature), now.height(temperature)) < _FORGOTTEN
        is_mixed |= (chains.num_kept > 0) | (done >= _MOVES_PER_DIMENSION * (dimension + 1))
        keeps = is_mixed & (done >= chains.next_keep)
        return _Chains(
            num_moves=done,
            num_kept=jnp.where(keeps, chains.num_kept + 1, chains.num_kept),
            next_keep=jnp.where(keeps, done + _SPACING, chains.next_keep),
            now=now,
            kept=trees.set_row(chains.kept, chains.num_kept, now),
        )

    zero = jnp.zeros((), jnp.int32)
    chains = _Chains(
        zero, zero, zero + _SPACING + dimension, start, trees.zeros_like(start, length)
    )
    kept = jax.lax.while_loop(lambda chains: chains.num_kept < length, move, chains).kept
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], kept)


class _Tempering(NamedTuple):
    stage: Array
    temperature: Array
    walkers: _Walkers
    log_weights: Array
    is_sound: Array


def _rise(log_weights: Array, pending: Array, limit: Array) -> Array:
    is_possible = (pending > -jnp.inf) & (log_weights > -jnp.inf)
    alive = jnp.where(is_possible, log_weights, -jnp.inf)
    logs = jnp.where(is_possible, pending - jnp.where(is_possible, pending, -jnp.inf).max(), 0)

    def retains(rise: Array) -> Array:
        return weights.retained_fraction(alive, rise * logs) > _RETAINED

    return jax.lax.cond(retains(limit), lambda: limit, lambda: weights.largest_step(retains, limit))


def absorbed(
    key: keys.Key, setup: Setup, history: History, cloud: Cloud, first: Array, end: Array
) -> Cloud:
    """With the rounds from `first` to before `end`."""
    count = len(cloud.latents)

    def at(latents: Array) -> _Walkers:
        thetas, zero = decoded(setup, latents), jnp.zeros_like(first)
        settled, pending = jax.lax.map(
            lambda span: log_likelihoods(setup, history, thetas, *span),
            (jnp.stack([zero, first]), jnp.stack([first, end])),
        )
        return _Walkers(latents, over_rows(setup.source.log_density, latents) + settled, pending)

    def stage(now: _Tempering) -> _Tempering:
        limit = 1 - now.temperature
        rise = _rise(now.log_weights, now.walkers.pending, limit)
        temperature = jnp.where(rise < limit, now.temperature + rise, 1)
        logs = now.log_weights + rise * now.walkers.pending
        mass = jax.nn.logsumexp(logs)

        def refreshed() -> tuple[_Walkers, Array]:
            moved = _refreshed(keys.derive(key, now.stage), now.walkers, logs, at, temperature)
            return moved, jax.nn.log_softmax(jnp.zeros(count))

        is_uneven = (temperature < 1) | (weights.effective_size(logs) < _RETAINED * count)
        walkers, log_weights = jax.lax.cond(
            is_uneven & jnp.isfinite(mass), refreshed, lambda: (now.walkers, logs - mass)
        )
        return _Tempering(now.stage + 1, temperature, walkers, log_weights, jnp.isfinite(mass))

    def is_unfinished(now: _Tempering) -> Array:
        return (now.temperature < 1) & (now.stage < _MOST_STAGES) & now.is_sound

    pending = log_likelihoods(setup, history, decoded(setup, cloud.latents), first, end)
    start = _Tempering(
        stage=jnp.zeros((), jnp.int32),
        temperature=jnp.zeros((), pending.dtype),
        walkers=_Walkers(cloud.latents, cloud.log_densities, pending),
        log_weights=cloud.log_weights,
        is_sound=cloud.is_sound,
    )
    last = jax.lax.while_loop(is_unfinished, stage, start)
    return Cloud(
        latents=last.walkers.latents,
        log_weights=last.log_weights,
        log_densities=last.walkers.settled + last.walkers.pending,
        is_sound=last.is_sound & (last.temperature >= 1),
    )
