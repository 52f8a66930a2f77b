"""A posterior from a likelihood, true or fitted, by BlackJAX's tempered SMC."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.abc.source import Source, difference_step
from jaxdesign.core import keys, weights
from jaxdesign.core.compilation import batch_keys, program, spread
from jaxdesign.core.struct import Array, PyTree

_RETAINED = 0.6


class State(NamedTuple):
    latents: Array
    shares: Array
    temperature: Array


class Info(NamedTuple):
    ess: Array
    acceptance_rate: Array
    num_failed: Array


class _Walker(NamedTuple):
    position: Array
    log_density: Array


@program("count")
def init(source: Source, key: keys.Key, *, count: int) -> State:
    _, latents = jax.vmap(source.draw)(batch_keys(key, count))
    return State(latents, jnp.full(count, 1 / count, latents.dtype), jnp.zeros((), latents.dtype))


@program()
def decode(source: Source, latents: Array) -> PyTree:
    return jax.vmap(source.coordinates.decode)(latents)


@program()
def step(key: keys.Key, state: State, source: Source, likelihood: Any) -> tuple[State, Info]:
    """Resample, move at the present temperature, then raise it as far as the ESS allows."""
    from blackjax.smc import base, tempered

    def raw_likelihood(latent: Array) -> Array:
        return likelihood.log_likelihood(source.coordinates.decode(latent))

    def log_likelihood(latent: Array) -> Array:
        value = raw_likelihood(latent)
        return jnp.where(value < jnp.inf, jnp.maximum(value, -1e30), -1e30)

    def resample(subkey: Array, shares: Array, count: int) -> Array:
        return weights.resample(keys.from_user(subkey), jnp.log(shares), count)

    population = state.latents[
        resample(keys.typed(keys.derive(key, 0)), state.shares, len(state.shares))
    ]

    def begin(position: Array, log_density: Any) -> _Walker:
        return _Walker(position, log_density(position))

    def move(subkey: Array, walker: _Walker, log_density: Any) -> tuple[_Walker, Array]:
        step_key, accept_key = keys.split(keys.from_user(subkey), 2)
        offered = begin(difference_step(step_key, walker.position, population), log_density)
        accepted = weights.metropolis(
            keys.uniform(accept_key), offered.log_density, walker.log_density
        )
        return jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), offered, walker
        ), accepted

    kernel = tempered.build_kernel(
        source.log_density, log_likelihood, move, begin, resample, base.update_and_take_last
    )
    before = tempered.TemperedSMCState(spread(state.latents), state.shares, state.temperature)
    # BlackJAX moves at the old temperature, so the new one is best chosen after the moves.
    num_moves = min(16 + 6 * state.latents.shape[1], 200)
    moved, info = kernel(keys.typed(keys.derive(key, 1)), before, num_moves, state.temperature, {})
    raw = jax.vmap(raw_likelihood)(moved.particles)
    alive = jnp.where(jnp.isfinite(raw), jnp.zeros_like(raw), -jnp.inf)
    logs = jnp.where(jnp.isfinite(raw), raw - jnp.where(jnp.isfinite(raw), raw, -jnp.inf).max(), 0)
    limit = 1 - state.temperature
    rise = weights.largest_step(
        lambda rise: weights.retained_fraction(alive, rise * logs) > _RETAINED, limit
    )
    temperature = jnp.where(rise < limit, state.temperature + rise, 1)
    log_weights = alive + rise * logs
    summary = Info(
        weights.effective_size(log_weights), info.update_info.mean(), jnp.isnan(raw).sum()
    )
    return State(moved.particles, weights.normalise(log_weights), temperature), summary
