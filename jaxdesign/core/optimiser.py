"""The state of a network in training, under Adam (Kingma and Ba 2015)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdesign.core import trees
from jaxdesign.core.struct import Array

_LEARNING_RATE = 8e-3
_WARMUP_STEPS = 50


def optimiser() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam(b2=0.99))


class TrainState(NamedTuple):
    network: dict[str, Any]
    moments: Any
    age: Any  # in steps

    @classmethod
    def of(cls, network: dict[str, np.ndarray]) -> "TrainState":
        network = {name: part.astype(trees.real_dtype()) for name, part in network.items()}
        # Made on the host, as each eager JAX operation would compile. Adam's state starts at zero.
        flat = np.concatenate([part.ravel() for part in network.values()])
        shapes = jax.eval_shape(optimiser().init, flat)
        return cls(network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), np.int32(0))

    def descended(self, slope: Any, rate: Array) -> "TrainState":
        # As one vector, the update is a few kernels and not a few for each layer.
        flat, unravel = ravel_pytree(slope)
        direction, moments = optimiser().update(
            jnp.where(jnp.isfinite(flat), flat, 0), self.moments
        )
        size = _LEARNING_RATE * rate * jnp.minimum((self.age + 1) / _WARMUP_STEPS, 1)
        network = jax.tree.map(
            lambda x, step: (x - size * step).astype(x.dtype), self.network, unravel(direction)
        )
        return TrainState(network, moments, self.age + 1)
