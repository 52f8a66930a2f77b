"""NumPyro's masks, which change only a density. Here a masked entry is not read at all."""

import sys
from typing import Any

import jax.numpy as jnp

from jaxdesign.core.struct import Array


def layers(distribution: Any) -> list[Any]:
    """A distribution, and those that it wraps."""
    base = getattr(distribution, "base_dist", None)
    return [distribution] if base is None else [distribution, *layers(base)]


def masks_of(distribution: Any) -> list[tuple[Any, int]]:
    """Each with the number of trailing axes that share one of its entries."""
    masked = getattr(sys.modules.get("numpyro.distributions"), "MaskedDistribution", ())
    return [(x._mask, x.event_dim) for x in layers(distribution) if isinstance(x, masked)]


def read_entries(distribution: Any, value: Array) -> Array:
    """For each entry of the value, whether it counts in the density."""
    is_read = jnp.ones(jnp.shape(value), bool)
    for mask, event_rank in masks_of(distribution):
        is_read = is_read & jnp.reshape(mask, jnp.shape(mask) + (1,) * event_rank).astype(bool)
    return is_read


def blanked(distribution: Any, value: Array) -> Array:
    """NumPyro draws a masked entry all the same, and that draw would carry information."""
    if not masks_of(distribution):
        return value
    return jnp.where(read_entries(distribution, value), value, jnp.zeros_like(value))


def made_feasible(distribution: Any, value: Array) -> Array:
    """With masked entries inside the support, which a blank need not be."""
    if not masks_of(distribution):
        return value
    feasible = distribution.support.feasible_like(value)
    return jnp.where(read_entries(distribution, value), value, feasible)
