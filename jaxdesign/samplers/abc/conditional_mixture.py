"""A normal mixture of summaries and theta, conditioned on the data (Bonassi, You and West 2011)."""

import jax
import jax.numpy as jnp

from jaxdesign.core import gaussians, keys
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.samplers.abc.source import Source


def num_components(rows: int, dimension: int) -> int:
    return max(1, min(12, 64 // dimension, rows // (10 * (dimension + 1) ** 2)))


@program("count")
def draw(
    key: keys.Key, source: Source, latents: Array, summaries: Array, observed: Array, *, count: int
) -> tuple[PyTree, Array]:
    """Draws of the conditional, and whether each is in the prior's support."""
    pairs = jnp.concatenate([summaries, latents], axis=1)
    joint = gaussians.fit(pairs, jnp.ones(len(pairs)), num_components(*pairs.shape), 60)
    drawn = jax.vmap(joint.given(observed).sample)(batch_keys(key, count))
    return jax.vmap(source.coordinates.decode)(drawn), jax.vmap(source.supports)(drawn)
