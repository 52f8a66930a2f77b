"""Training the learned terms across a set of designs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.run import Run
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.learned import Learned

LEARNING_RATE = 6e-3
_TABLE = 2048
_DESIGNS_PER_STEP = 16
_DRAWS_PER_DESIGN = 16
_STEPS_PER_CALL = 250


def network_optimiser() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam())


def descend(network: Any, moments: Any, slope: Any, rate: Array) -> tuple[Any, Any]:
    slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), slope)
    direction, moments = network_optimiser().update(slope, moments)
    return jax.tree.map(lambda x, step: x - rate * step, network, direction), moments


def blank_moments(optimiser: Any, stacked: PyTree) -> PyTree:
    """An Optax state for each row, made on the host. All the states in use start at zero."""
    shapes = jax.eval_shape(jax.vmap(optimiser.init), stacked)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@program()
def _train(
    estimator: Estimator, state: Any, key: keys.Key, designs: PyTree, span: Array, total: Array
) -> Any:
    def loss(network: Any, subkey: keys.Key) -> Array:
        design_key, batch_key = keys.split(subkey, 2)
        picks = keys.index(design_key, _TABLE, (_DESIGNS_PER_STEP,))
        subkeys = keys.derive(batch_key, jnp.arange(_DESIGNS_PER_STEP))
        batch = jax.vmap(estimator.with_network(network).batch)
        return batch(subkeys, trees.take(designs, picks), picks)[1].mean()

    def step(index: Array, state: Any) -> Any:
        rate = LEARNING_RATE * jnp.minimum((index + 1) / 50, 1) * (1 - index / total)
        subkeys = keys.derive(keys.derive(key, index), jnp.arange(trees.length(state[0])))
        slopes = jax.vmap(jax.grad(loss))(state[0], subkeys)
        return jax.vmap(descend, (0, 0, 0, None))(state[0], state[1], slopes, rate)

    return jax.lax.fori_loop(span[0], span[1], step, state)


def trained(
    key: keys.Key, estimator: Estimator, designs: PyTree, run: Run, budget: float, count: int
) -> Estimator:
    """The estimator with `count` independent networks, each shared by all the `designs`."""
    generator = keys.generator(key)
    learners = [term for term in estimator.terms if isinstance(term, Learned)]
    if not learners:
        return estimator
    networks = [trees.stack([t.initial_network(generator) for _ in range(count)]) for t in learners]
    student = Estimator(
        estimator.model, estimator.belief, learners, [1] * len(learners), _DRAWS_PER_DESIGN
    )
    student = student.with_networks(networks).for_ascent()
    per_step = count * _DESIGNS_PER_STEP * student.simulations()
    total = max(int(budget // per_step), 1)
    table = trees.take(designs, np.arange(_TABLE) % trees.length(designs))

    def advance(state: Any, call: int) -> tuple[Any, None, int]:
        span = np.array(
            [call * _STEPS_PER_CALL, min((call + 1) * _STEPS_PER_CALL, total)], np.int32
        )
        state = _train(student, state, key, table, span, np.int32(total))
        return state, None, per_step * (span[1] - span[0])

    run.stage("learning")
    state = (networks, blank_moments(network_optimiser(), networks))
    (networks, _), _ = run.loop(
        state, advance, lambda _, done: len(done) * _STEPS_PER_CALL >= total
    )
    remaining = iter(networks)
    return estimator.with_networks(
        [next(remaining) if isinstance(term, Learned) else None for term in estimator.terms]
    )
