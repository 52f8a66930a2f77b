"""Markov chains over a population's theta and every subject's effects together.

Subjects are updated side by side, so a sweep's cost is linear in their number. Theta is updated
twice: with the effects held, which mixes when each subject's data say much, and with the effects
carried along, which mixes when they say little (Yu and Meng 2011). Steps follow differences between
chains (ter Braak 2006).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree
from jaxdesign.models.subjects import Subjects
from jaxdesign.samplers.abc.source import Source, difference_step

_LOCATING_DRAWS = 16  # of the effects, which show how their centre and spread follow theta
_FRESH_SHARE = 0.2  # of a subject's proposals, which come from the population
_HELD_MOVES = 2


class Cohort(NamedTuple):
    """With a leading axis for the subjects."""

    data: PyTree
    rows: PyTree


class Study(NamedTuple):
    source: Source
    subjects: Subjects
    effects: Coordinates
    cohorts: list[Cohort]  # one for each shape of a subject's data


class Chains(NamedTuple):
    """With a leading axis for the chains."""

    latents: Array
    effects: list[Array]  # for each cohort, with axes (chain, subject, coordinate)


class _Densities(NamedTuple):
    """With axes (chain, subject)."""

    effects: Array
    data: Array

    def total(self, temperature: Array) -> Array:
        return self.effects + temperature * self.data


def _pairs(
    function: Callable[..., PyTree], by_chain: PyTree, by_subject: PyTree, by_both: PyTree
) -> PyTree:
    """`function` for each chain and subject, in one flat batch."""
    shape = jax.tree.leaves(by_both)[0].shape[:2]
    chain, subject = (axis.ravel() for axis in jnp.indices(shape))
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), by_both)
    found = over_rows(function, trees.take(by_chain, chain), trees.take(by_subject, subject), flat)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)


def thetas_of(study: Study, latents: Array) -> PyTree:
    return over_rows(study.source.coordinates.decode, latents)


def _densities(study: Study, cohort: Cohort, thetas: PyTree, effects: Array) -> _Densities:
    def one(theta: PyTree, own: Cohort, latent: Array) -> _Densities:
        values, subjects = study.effects.decode(latent), study.subjects
        logs = _Densities(
            effects=subjects.effects_log_prob(values, theta, own.rows)
            + study.effects.log_stretch(latent),
            data=subjects.log_likelihood(own.data, values, theta, own.rows),
        )
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, -1e30), logs)

    return _pairs(one, thetas, cohort, effects)


def _drawn(key: keys.Key, study: Study, thetas: PyTree, rows: PyTree, is_shared: bool) -> Array:
    """Effects for each chain and row. Shared random numbers make them smooth in theta."""
    shape = trees.length(thetas), trees.length(rows)
    places = jnp.arange(shape[0] * shape[1]).reshape(shape)
    subkeys = keys.derive(key, places % shape[1] if is_shared else places)

    def one(theta: PyTree, row: PyTree, subkey: keys.Key) -> Array:
        return study.effects.encode(subkey, study.subjects.draw_effects(subkey, theta, row))

    return _pairs(one, thetas, rows, subkeys)


@program("count")
def init(key: keys.Key, study: Study, *, count: int) -> Chains:
    _, latents = over_rows(study.source.draw, keys.derive(key, jnp.arange(count)))
    thetas = thetas_of(study, latents)
    effects = [
        _drawn(keys.derive(key, -1 - index), study, thetas, cohort.rows, is_shared=False)
        for index, cohort in enumerate(study.cohorts)
    ]
    return Chains(latents, effects)


def _moved_effects(
    key: keys.Key, study: Study, cohort: Cohort, thetas: PyTree, effects: Array, temperature: Array
) -> Array:
    step_key, fresh_key, coin_key, accept_key = keys.split(key, 4)
    shape = effects.shape[:2]
    subkeys = keys.derive(step_key, jnp.arange(shape[0] * shape[1]).reshape(shape))
    each_chain = jax.vmap(difference_step, (0, 0, None))
    stepped = jax.vmap(each_chain, 1, 1)(subkeys, effects, effects)
    is_fresh = keys.uniform(coin_key, shape) < _FRESH_SHARE
    fresh = _drawn(fresh_key, study, thetas, cohort.rows, is_shared=False)
    offered = trees.select(is_fresh, fresh, stepped)
    new, old = (_densities(study, cohort, thetas, values) for values in (offered, effects))
    log_joints = (
        jnp.where(is_fresh, temperature * x.data, x.total(temperature)) for x in (new, old)
    )
    return trees.select(
        weights.metropolis(keys.uniform(accept_key, shape), *log_joints), offered, effects
    )


class _Located(NamedTuple):
    chains: Chains
    log_joint: Array
    centre: Array  # of the effects under each chain's theta, with axes (chain, 1, coordinate)
    spread: Array


def _moved_thetas(key: keys.Key, study: Study, chains: Chains, temperature: Array) -> Chains:
    count = len(chains.latents)
    rows = trees.take(study.cohorts[0].rows, jnp.zeros(_LOCATING_DRAWS, int))

    def move(index: Array, now: _Located) -> _Located:
        step_key, accept_key = keys.split(keys.derive(key, index), 2)
        population = now.chains.latents
        subkeys = keys.derive(step_key, jnp.arange(count))
        stepped = over_rows(lambda k, x: difference_step(k, x, population), subkeys, population)
        # The first pass only measures where the chains are, so that the model compiles once.
        latents = jnp.where(index == 0, population, stepped)
        thetas = thetas_of(study, latents)
        draws = _drawn(keys.PILOT, study, thetas, rows, is_shared=True)
        centre, spread = draws.mean(axis=1, keepdims=True), draws.std(axis=1, keepdims=True) + 1e-6
        is_carried = (index > _HELD_MOVES) & (study.effects.cells.sum() == 0)
        stretch = jnp.where(is_carried, spread / now.spread, 1)
        effects = [
            jnp.where(is_carried, centre + stretch * (values - now.centre), values)
            for values in now.chains.effects
        ]
        log_joint = over_rows(study.source.log_density, latents) + sum(
            _densities(study, cohort, thetas, values).total(temperature).sum(axis=1)
            for cohort, values in zip(study.cohorts, effects)
        )
        log_jacobian = jnp.log(stretch).sum(axis=(1, 2)) * sum(
            values.shape[1] for values in effects
        )
        accepted = weights.metropolis(
            keys.uniform(accept_key, (count,)), log_joint, now.log_joint, log_jacobian
        )
        offered = _Located(Chains(latents, effects), log_joint, centre, spread)
        return trees.select(accepted | (index == 0), offered, now)

    point = jnp.ones_like(chains.effects[0][:, :1])
    start = _Located(chains, jnp.zeros(count, point.dtype), point, point)
    return jax.lax.fori_loop(0, _HELD_MOVES + 2, move, start).chains


@program()
def sweeps(
    key: keys.Key, study: Study, chains: Chains, temperatures: Array
) -> tuple[Chains, Array]:
    """One sweep at each temperature; and each chain's last log likelihood."""

    def sweep(index: Array, chains: Chains) -> Chains:
        theta_key, *subkeys = keys.split(keys.derive(key, index), 1 + len(study.cohorts))
        thetas, temperature = thetas_of(study, chains.latents), temperatures[index]
        effects = [
            _moved_effects(subkey, study, cohort, thetas, values, temperature)
            for subkey, cohort, values in zip(subkeys, study.cohorts, chains.effects)
        ]
        return _moved_thetas(theta_key, study, chains._replace(effects=effects), temperature)

    chains = jax.lax.fori_loop(0, len(temperatures), sweep, chains)
    thetas = thetas_of(study, chains.latents)
    log_joints = [
        _densities(study, cohort, thetas, values).data.sum(axis=1)
        for cohort, values in zip(study.cohorts, chains.effects)
    ]
    return chains, jnp.stack(log_joints).sum(axis=0)
