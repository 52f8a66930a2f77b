"""Refitting a learned likelihood where the particles now are (Papamakarios et al. 2019).

A fit over the whole prior has small errors, which a narrowing posterior would magnify. So at ever
longer intervals the network is trained near the particles, and all the data are weighed again.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.abc.source import Source
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.fitted import training
from jaxdesign.live.filter import State, log_likelihoods
from jaxdesign.live.setup import Setup
from jaxdesign.models.prior import Unweighted

_STEPS = 300
_FIRST_RATE = 0.3  # of the usual one, falling to zero
_PRIOR_SHARE = 0.2  # of the draws, so that the fit keeps its far regions
_WIDENING = 1.5  # at most, in differences of two particles
_NUM_DESIGNS = 64  # half from the history, and half from anywhere


class _Surroundings(Unweighted):
    def __init__(self, source: Source, latents: Array) -> None:
        self.source, self.latents = source, latents

    def draw_theta(self, key: keys.Key) -> PyTree:
        picks = keys.index(keys.derive(key, 0), len(self.latents), (3,))
        centre, first, second = self.latents[picks]
        coin, level = keys.uniform(keys.derive(key, 1), (2,))
        near = centre + _WIDENING * level * (first - second)
        near = jnp.where(self.source.supports(near), near, centre)
        far = self.source.draw(keys.derive(key, 2))[0]
        return trees.select(coin < _PRIOR_SHARE, far, self.source.coordinates.decode(near))


def is_due(num_rounds: Array) -> Array:
    """After rounds 2, 4, 8 and so on, by which the posterior has narrowed again."""
    return (num_rounds >= 2) & (num_rounds & (num_rounds - 1) == 0)


def refitted(key: keys.Key, setup: Setup, state: State) -> State:
    pick_key, past_key, bank_key, step_key = keys.split(key, 4)
    cloud, half = state.cloud, (_NUM_DESIGNS // 2,)
    even = cloud.latents[weights.resample(pick_key, cloud.log_weights, setup.num_particles)]
    past = trees.take(state.history.designs, keys.index(past_key, state.num_rounds, half))
    others = setup.space.decode(trees.take(setup.bank, keys.index(bank_key, len(setup.bank), half)))
    designs = jax.tree.map(lambda *parts: jnp.concatenate(parts), past, others)
    belief, learner = _Surroundings(setup.source, even), setup.likelihood

    def step(index: Array, train_state: training.TrainState) -> training.TrainState:
        rate, subkey = _FIRST_RATE * (1 - index / _STEPS), keys.derive(step_key, index)
        return training.stepped(learner, train_state, setup.model, belief, subkey, designs, rate)  # type: ignore[arg-type]

    train_state = jax.lax.fori_loop(0, _STEPS, step, state.train_state)
    log_densities = over_rows(setup.source.log_density, cloud.latents) + log_likelihoods(
        setup.with_train_state(train_state),
        state.history,
        state.particles,
        jnp.zeros_like(state.num_rounds),
        state.num_rounds,
    )
    is_alive = cloud.log_weights > -jnp.inf
    logs = jnp.where(is_alive, cloud.log_weights + log_densities - cloud.log_densities, -jnp.inf)
    cloud = cloud._replace(log_weights=jax.nn.log_softmax(logs), log_densities=log_densities)
    return state._replace(cloud=cloud, train_state=train_state)
