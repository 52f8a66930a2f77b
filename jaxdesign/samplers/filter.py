"""Particles that are kept from round to round (Chopin 2002).

A datum reweights them, by tempering if it is sharp. Only when the weights have grown uneven are the
particles resampled and moved under the whole history. As the data accumulate that grows rarer, so
the mean cost of a round stays bounded.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.struct import PyTree
from jaxdesign.models.model import Model
from jaxdesign.samplers import tempered
from jaxdesign.samplers.abc.source import Source
from jaxdesign.samplers.tempered import Tempering, Walkers

_MOST_STAGES = 200
_LEAST_CHAINS, _MOST_STATES = 1024, 8  # enough chains to hold a small mode
_MOVES_PER_DIMENSION = 8  # at most, before the first state is kept


class Setup(Protocol):
    model: Model  # with a likelihood
    source: Source
    num_particles: int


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


def absorbed(
    key: keys.Key, setup: Setup, history: History, cloud: Cloud, first: Array, end: Array
) -> Cloud:
    """With the rounds from `first` to before `end`."""
    count, dimension = cloud.latents.shape

    def at(latents: Array) -> Walkers:
        thetas, zero = decoded(setup, latents), jnp.zeros_like(first)
        settled, pending = jax.lax.map(
            lambda span: log_likelihoods(setup, history, thetas, *span),
            (jnp.stack([zero, first]), jnp.stack([first, end])),
        )
        return Walkers(latents, over_rows(setup.source.log_density, latents) + settled, pending)

    moves = tempered.Moves(
        at,
        least=tempered.SPACING + dimension,
        most=_MOVES_PER_DIMENSION * (dimension + 1),
        states_per_chain=min(max(count // _LEAST_CHAINS, 1), _MOST_STATES),
        is_lazy=True,
    )

    def advance(carry: tuple[Array, Tempering, Array]) -> tuple[Array, Tempering, Array]:
        number, now, _ = carry
        after, info = tempered.stage(keys.derive(key, number), now, moves)
        return number + 1, after, info.ess > 0

    def is_unfinished(carry: tuple[Array, Tempering, Array]) -> Array:
        number, now, is_sound = carry
        return (now.temperature < 1) & (number < _MOST_STAGES) & is_sound

    pending = log_likelihoods(setup, history, decoded(setup, cloud.latents), first, end)
    walkers = Walkers(cloud.latents, cloud.log_densities, pending)
    start = Tempering(jnp.zeros((), pending.dtype), walkers, cloud.log_weights)
    _, last, is_sound = jax.lax.while_loop(
        is_unfinished, advance, (jnp.zeros((), jnp.int32), start, cloud.is_sound)
    )
    return Cloud(
        latents=last.walkers.latents,
        log_weights=last.log_weights,
        log_densities=last.walkers.settled + last.walkers.pending,
        is_sound=is_sound & (last.temperature >= 1),
    )
