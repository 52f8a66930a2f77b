"""A campaign's state from one round to the next."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import PyTree
from jaxdesign.samplers.filter import (
    Cloud,
    History,
    State,
    absorbed,
    decoded,
    fresh_cloud,
    log_likelihoods,
)
from jaxdesign.search.live.setup import Setup

_NUM_RECENT = 16  # designs, around which the search looks closely
_NUM_PREDICTED = 256
_SURPRISE = 5.0  # nats below the least probable of the predicted outcomes: about 5 sds, if normal
_LOST = 3.0  # nats of mean log density: a restart that ends so much lower has missed a narrow mode


def blank_history(setup: Setup, capacity: int) -> History:
    design = setup.space.template()
    data = jax.eval_shape(setup.model.draw_data, keys.PILOT, setup.model.prior.template(), design)
    return trees.zeros_like(History(data, design), capacity)


def _started(setup: Setup, cloud: Cloud, history: History, num_rounds: Array) -> State:
    last = jnp.maximum(num_rounds - 1 - jnp.arange(_NUM_RECENT), 0)
    recent = jax.vmap(setup.space.encode)(trees.take(history.designs, last))
    zero = jnp.zeros((), jnp.int32)
    return State(
        particles=decoded(setup, cloud.latents),
        cloud=cloud,
        history=history,
        recent=recent.astype(trees.real_dtype()),
        num_rounds=num_rounds,
        num_surprises=zero,
        num_refused=zero,
    )


def init(key: keys.Key, setup: Setup, capacity: int) -> State:
    cloud, history = fresh_cloud(key, setup), blank_history(setup, capacity)
    return _started(setup, cloud, history, jnp.zeros((), jnp.int32))


def resumed(
    key: keys.Key,
    setup: Setup,
    history: History,
    num_rounds: Array,
    thetas: PyTree,
    log_weights: Array,
) -> State:
    """From particles that already stand for this history."""
    subkeys = keys.derive(key, jnp.arange(setup.num_particles))
    latents = over_rows(setup.source.coordinates.encode, subkeys, thetas)
    log_densities = over_rows(setup.source.log_density, latents) + log_likelihoods(
        setup, history, thetas, jnp.zeros_like(num_rounds), num_rounds
    )
    alive = jax.nn.log_softmax(jnp.where(log_densities > -jnp.inf, log_weights, -jnp.inf))
    cloud = Cloud(latents, alive, log_densities, is_sound=jnp.array(True))
    return _started(setup, cloud, history, num_rounds)


def retempered(key: keys.Key, setup: Setup, state: State, latents: Array) -> State:
    """Under a new likelihood: the whole history is absorbed again, from a wider sample."""
    log_densities = over_rows(setup.source.log_density, latents)
    even = jax.nn.log_softmax(jnp.where(log_densities > -jnp.inf, 0.0, -jnp.inf))
    start, end = Cloud(latents, even, log_densities, jnp.array(True)), state.num_rounds
    cloud = absorbed(key, setup, state.history, start, jnp.zeros_like(end), end)
    return state._replace(particles=decoded(setup, cloud.latents), cloud=cloud)


def _least_expected(key: keys.Key, setup: Setup, state: State, design: PyTree) -> Array:
    """The lowest log density of theta and the data together, among predicted rounds."""
    picks = weights.resample(key, state.log_weights, _NUM_PREDICTED)
    thetas, model = trees.take(state.particles, picks), setup.model
    data = model.draw_data_rows(keys.derive(key, jnp.arange(_NUM_PREDICTED)), thetas, design)
    own = over_rows(lambda y, theta: model.log_prob(y, theta, design), data, thetas)
    log_joints = state.cloud.log_densities[picks] + own
    return jnp.where(jnp.isfinite(log_joints), log_joints, jnp.inf).min()


def _mean_log_joint(cloud: Cloud) -> Array:
    shares = jnp.exp(cloud.log_weights)
    mean = jnp.where(shares > 0, shares * cloud.log_densities, 0).sum()
    return jnp.where(cloud.is_sound, mean, -jnp.inf)


def update(
    key: keys.Key, setup: Setup, state: State, data: PyTree, design: PyTree, restart: Array
) -> State:
    """With one more round. `restart` discards the particles, and tempers from the prior.

    A surprising datum may point to a mode that the particles have left. The filter then starts
    again from the prior, which can find it.
    """
    predict_key, fresh_key, absorb_key = keys.split(key, 3)
    before, index = state, state.num_rounds
    given = History(data, design)
    record = jax.tree.map(lambda x, rows: jnp.asarray(x).astype(rows.dtype), given, state.history)
    history, design = trees.set_row(state.history, index, record), record.designs
    floor = _least_expected(predict_key, setup, state, design) - _SURPRISE

    def attempt(carry: tuple[Array, Cloud, Array]) -> tuple[Array, Cloud, Array]:
        number, kept, _ = carry
        is_afresh = number > 0
        start = jax.lax.cond(is_afresh, lambda: fresh_cloud(fresh_key, setup), lambda: state.cloud)
        first = jnp.where(is_afresh, 0, index)
        found = absorbed(keys.derive(absorb_key, number), setup, history, start, first, index + 1)
        cloud = trees.select(_mean_log_joint(found) > _mean_log_joint(kept) - _LOST, found, kept)
        is_expected = ~is_afresh & (_mean_log_joint(cloud) > floor)
        return jnp.where(is_expected, 2, number + 1), cloud, is_afresh & ~restart

    nothing = state.cloud._replace(is_sound=jnp.array(False))
    _, cloud, is_surprising = jax.lax.while_loop(
        lambda carry: carry[0] < 2, attempt, (restart.astype(jnp.int32), nothing, jnp.array(False))
    )
    point = setup.space.encode(design).astype(state.recent.dtype)
    after = state._replace(
        particles=decoded(setup, cloud.latents),
        cloud=cloud,
        history=history,
        recent=jnp.concatenate([point[None], state.recent[:-1]]),
        num_rounds=index + 1,
        num_surprises=state.num_surprises + is_surprising.astype(jnp.int32),
    )
    # A NaN, or a fraction where counts belong, does not survive the cast.
    is_intact = (trees.flatten(given) == trees.flatten(record)).all()
    is_sound = cloud.is_sound & is_intact & (index < trees.length(history))
    return trees.select(is_sound, after, before._replace(num_refused=before.num_refused + 1))
