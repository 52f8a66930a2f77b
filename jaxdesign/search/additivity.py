"""Whether a simulator's noise is additive: the design moves the data alike under every key."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.spaces.base import Space

_NUM_PROBES = 256
SIMULATIONS = 2 * _NUM_PROBES


@program()
def _speeds(estimator: Estimator, space: Space, units: Array) -> Array:
    """At each design, the gradient of a random blend of the data, under two keys for the noise."""

    def probe(key: keys.Key, unit: Array) -> Array:
        theta = estimator.belief.draw_theta(keys.derive(key, 2))

        def blend(unit: Array, noise_key: keys.Key) -> Array:
            data = trees.flatten(estimator.model.draw_data(noise_key, theta, space.decode(unit)))
            return data @ keys.normal(keys.derive(key, 3), data.shape)

        return jax.vmap(jax.grad(blend), (None, 0))(unit, keys.derive(key, jnp.arange(2)))

    return jax.vmap(probe)(keys.derive(keys.PILOT, jnp.arange(len(units))), units)


def holds(estimator: Estimator, space: Space, units: np.ndarray) -> bool:
    """The simulator must be differentiable, and `units` feasible."""
    data = estimator.model.data_template(estimator.belief.template(), space.template())
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(data)):
        return False
    probed = units[np.arange(_NUM_PROBES) % len(units)].astype(trees.real_dtype())
    speeds = _speeds(estimator, space, probed)
    return bool(np.allclose(speeds[:, 0], speeds[:, 1], rtol=1e-6, atol=0))
