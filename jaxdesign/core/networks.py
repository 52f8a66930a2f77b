"""What all the small networks share: their layers, and training by Adam (Kingma and Ba 2015)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdesign.core import trees
from jaxdesign.core.struct import Array

_LEARNING_RATE = 8e-3
_WARMUP_STEPS = 50


def layer(generator: np.random.Generator, num_inputs: int, *outputs: int) -> np.ndarray:
    """First weights, which keep the size of their inputs."""
    return generator.normal(size=(num_inputs, *outputs)) / (num_inputs + 1) ** 0.5


def residual(hidden: Array, weights: Array, bias: Any = 0) -> Array:
    """A second layer that only corrects the first (He et al. 2016)."""
    return hidden + jax.nn.silu(hidden @ weights + bias)


def weight_penalty(network: dict[str, Array], precision: Any) -> Array:
    """That of a normal prior. Biases are spared, as a network with none sits at a saddle."""
    squares = sum((part**2).sum() for name, part in network.items() if "bias" not in name)
    return precision * squares / 2


def _optimiser() -> Any:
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
        shapes = jax.eval_shape(_optimiser().init, flat)
        return cls(network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), np.int32(0))

    def descended(self, slope: Any, rate: Array) -> "TrainState":
        # As one vector, the update is a few kernels and not a few for each layer.
        flat, unravel = ravel_pytree(slope)
        direction, moments = _optimiser().update(
            jnp.where(jnp.isfinite(flat), flat, 0), self.moments
        )
        size = _LEARNING_RATE * rate * jnp.minimum((self.age + 1) / _WARMUP_STEPS, 1)
        network = jax.tree.map(
            lambda x, step: (x - size * step).astype(x.dtype), self.network, unravel(direction)
        )
        return TrainState(network, moments, self.age + 1)
