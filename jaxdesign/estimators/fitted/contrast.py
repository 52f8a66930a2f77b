"""Contrastive bounds on the information gain (Foster et al. 2020).

With S the sum over L inner draws of p(data | theta_l) / p(data | theta_0), the mean of
-log((1 + S) / (L + 1)) is a lower bound and the mean of -log(S / L) an upper one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import hardware, memory, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.terms import Scores

_CLIP = 60.0  # keeps the sum of ratios within float32
_SLABS = 4


def clipped(log_ratios: Array) -> Array:
    """A NaN is a theta at which the model fails, and which therefore cannot explain the data."""
    logs = jnp.where(log_ratios > -_CLIP, log_ratios, -_CLIP)
    return jnp.where(logs < _CLIP, logs, _CLIP)


def ratios(log_ratios: Array) -> Array:
    return jnp.exp(clipped(log_ratios))


def sum_over_inner(table: Callable[[Array], PyTree], count: Any, like: PyTree) -> PyTree:
    """Sum over `count` inner draws, which can change without recompiling.

    Each leaf of `table(indices)` has shape (inner, replicate), and each of `like` (replicate,).
    """
    block = hardware.NARROW.inner_block
    if isinstance(count, int):
        block = min(hardware.steps().inner_block, -(-count // block) * block)

    def add(chunk: Array, totals: PyTree) -> PyTree:
        indices = chunk * block + jnp.arange(block)

        def added(total: Array, terms: Array) -> Array:
            # Adding slabs fuses with the exponential; a reduction would store the table first.
            terms = jnp.where(indices[:, None] < count, terms, 0)
            return total + sum(terms.reshape(_SLABS, *total.shape))

        return jax.tree.map(added, totals, table(indices))

    blank = jax.tree.map(lambda leaf: jnp.zeros((block // _SLABS, len(leaf)), leaf.dtype), like)
    totals = jax.lax.fori_loop(0, -(-count // block), add, blank)
    return jax.tree.map(lambda total: total.sum(axis=0), totals)


def bounds(total: Array, count: Any) -> Scores:
    lower = jnp.log1p(count * 1.0) - jnp.log1p(total)
    upper = jnp.log(count * 1.0) - jnp.log(total)
    return Scores(values=lower, bound_gap=upper - lower, degeneracy=1 / (1 + total))


def checked_bank(count: int, traits: Any, repeats: int = 1) -> int:
    """The size of an inner sample, if it fits in memory."""
    width = traits.profile.summary_size + trees.size(traits.belief.template()) + 1
    memory.require(
        "Lower num_inner or num_simulations.", on_device=count * (width**2 + 16 * width * repeats)
    )
    return count
