"""Rejection ABC (Pritchard et al. 1999): keep the prior draws whose simulations come nearest."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.models.model import Model
from jaxdesign.samplers.abc import cloud
from jaxdesign.samplers.abc.cloud import Info, Settings, State


def step(key: keys.Key, state: State, settings: Settings) -> tuple[State, Info]:
    """Offer a batch of new draws. Within the tolerance, the earliest are kept, not the nearest."""
    comparison, count = settings.comparison, len(state.latents)
    subkeys = batch_keys(key, settings.batch_size)
    thetas, latents = over_rows(comparison.source.draw, keys.derive(subkeys, 0))
    found = over_rows(comparison.distance, keys.derive(subkeys, 1), thetas)
    both = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        (state.position, state.latents, state.distances[:, 0]),
        (thetas, latents, found),
    )
    least = settings.least if settings.tolerances is None else settings.tolerances[-1]
    ranks = jnp.where(jnp.isnan(both[2]), jnp.inf, jnp.maximum(both[2], least))
    nearness, picks = jax.lax.top_k(-ranks, count)
    thetas, latents, distances = trees.take(both, picks)
    tolerance = -nearness.min()
    log_weights = jnp.where(jnp.isnan(distances), -jnp.inf, jnp.zeros(count))
    moved = State(thetas, log_weights, tolerance, latents, distances[:, None], state.step + 1)
    failed = jnp.isnan(found).sum(dtype=jnp.int32)
    ess = jnp.exp(log_weights).sum()
    return moved, Info(
        tolerance, (found <= tolerance).mean(), ess, jnp.int32(len(found)), failed, jnp.array(True)
    )


def rejection(
    model: Model,
    observed: Any,
    *,
    tolerance: float | None = None,
    num_particles: int = 1000,
    distance: Any = None,
) -> Any:
    """Rejection ABC as a BlackJAX `SamplingAlgorithm`.

    As in every ABC kernel, `init(None, key)` draws the particles from the prior, `state.position`
    is a batch of thetas with `state.log_weights`, and distances are in the summaries' own units.
    Each step simulates a new batch, and `state.tolerance` falls until it reaches `tolerance`.

    Args:
        model: A `Model`.
        observed: One `Observed`, or a list of them.
        tolerance: The one to reach.
        num_particles: The size of the sample.
        distance: `distance(simulated, observed)` compares the model's summaries. By default it is
            their root-mean-square difference.
    """
    return cloud.as_kernel(step, "rejection", model, observed, distance, num_particles, tolerance)
