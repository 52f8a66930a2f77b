"""Weights kept as logs, and resampling that never picks a particle of weight zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.struct import Array
from jaxdesign.core.trees import namespace

SCHEMES = ("systematic", "multinomial")


def normalise(log_weights: Array) -> Array:
    """Linear weights that sum to one along the last axis; all zero if every weight is."""
    xp = namespace(log_weights)
    top = log_weights.max(axis=-1, keepdims=True)
    weights = xp.exp(log_weights - xp.where(xp.isfinite(top), top, 0))
    return weights / xp.maximum(weights.sum(axis=-1, keepdims=True), 1)


def effective_size(log_weights: Array) -> Array:
    weights = normalise(log_weights)
    xp = namespace(weights)
    return weights.sum(axis=-1) / xp.maximum((weights**2).sum(axis=-1), 1e-30)


def retained_fraction(log_weights: Array, log_increments: Array) -> Array:
    """The conditional ESS of Zhou, Johansen and Aston (2016), as a fraction."""
    log_sum = jax.nn.logsumexp
    first = log_sum(log_weights + log_increments, axis=-1)
    second = log_sum(log_weights + 2 * log_increments, axis=-1)
    return jnp.nan_to_num(jnp.exp(2 * first - second - log_sum(log_weights, axis=-1)))


def largest_step(retains: Callable[[Array], Array], limit: Array) -> Array:
    """The largest step up to `limit` that `retains` accepts, by bisection on the log scale."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        fine = retains(limit * jnp.exp(middle))
        return jnp.where(fine, middle, low), jnp.where(fine, high, middle)

    low, _ = jax.lax.fori_loop(0, 16, halve, (jnp.full((), -50.0), jnp.zeros(())))
    return jnp.where(retains(limit), limit, limit * jnp.exp(low))


def resample(key: keys.Key, log_weights: Array, count: int, scheme: str = "systematic") -> Array:
    """Indices drawn in proportion to the weights."""
    if scheme == "systematic":
        levels = (jnp.arange(count) + keys.uniform(key)) / count
    else:
        levels = keys.uniform(key, (count,))
    weights = normalise(log_weights)
    cumulative = jnp.cumsum(weights)
    picks = jnp.searchsorted(cumulative, levels * cumulative[-1], side="right")
    # Rounding in the sum can land on a dead particle: take the live one before it.
    alive = weights > 0
    nearest = jax.lax.cummax(jnp.where(alive, jnp.arange(len(weights)), jnp.argmax(alive)))
    return nearest[jnp.minimum(picks, len(weights) - 1)]


def alias_table(log_weights: Array) -> tuple[Array, Array]:
    """Walker's (1977) table for drawing in constant time, built without a loop.

    Light cells are topped up by heavy ones in order, so cumulative deficits and surpluses say
    who fills whom, and how far a heavy cell overdraws before the next one takes over.
    """
    xp = namespace(log_weights)
    count = len(log_weights)
    cells = xp.arange(count)
    share = count * normalise(log_weights.astype(float) if xp is np else log_weights)
    heavy = share > 1
    needed = xp.cumsum(xp.maximum(1 - share, 0))
    offered = xp.cumsum(xp.maximum(share - 1, 0))
    start = xp.where(heavy, offered, xp.concatenate([xp.zeros(1), needed[:-1]]))
    donor = xp.minimum(xp.searchsorted(offered, start, side="right"), count - 1)
    last_heavy = xp.max(xp.where(heavy, cells, xp.argmax(share)))
    donor = xp.where(heavy[donor], donor, last_heavy)
    overdrawn = needed[xp.minimum(xp.searchsorted(needed, offered), count - 1)] - offered
    return xp.where(heavy, 1 - xp.clip(overdrawn, 0, 1), share), donor.astype(np.int32)


def alias_draw(key: keys.Key, table: tuple[Array, Array]) -> Array:
    keep, donor = map(jnp.asarray, table)
    bits = keys.bits(key)
    cell = (bits[0] % np.uint32(len(keep))).astype(jnp.int32)
    level = (bits[1] >> np.uint32(8)).astype(keep.dtype) / 2**24
    return jnp.where(level < keep[cell], cell, donor[cell])


def metropolis(level: Array, proposed: Array, current: Array, correction: Array = 0.0) -> Array:
    """The accept test, given uniform `level`s. NaN is refused, and a dead state is left at once."""
    return proposed + correction - jnp.log1p(-level) > current


def systematic(generator: np.random.Generator | None, shares: np.ndarray, count: int) -> np.ndarray:
    """On the host: `count` columns for each row of shares. Without a generator, evenly spaced."""
    running, rows = np.cumsum(shares, axis=1, dtype=float), np.arange(len(shares))[:, None]
    offsets = 0.5 if generator is None else generator.random((len(shares), 1))
    levels = (np.arange(count) + offsets) / count
    places = np.searchsorted((running / running[:, -1:] + rows).ravel(), levels + rows)
    return np.clip(places - rows * shares.shape[1], 0, shares.shape[1] - 1)
