"""Nested Monte Carlo for the information gain, with contrastive bounds (Foster et al. 2020).

With S the sum over L inner draws of p(data | theta_l) / p(data | theta_0), the mean of
-log((1 + S) / (L + 1)) is a lower bound and the mean of -log(S / L) an upper one. The inner draws
come in chunks, shared by the batch, and their number can change without recompiling.
"""

import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators import slopes
from jaxdesign.estimators.terms import Scores, Term, Trial

CHUNK = 256
_GROUP = 4  # inner draws that a replicate's gradient passes through
_SLOTS = CHUNK // _GROUP
_CLIP = 60.0  # keeps the sum of ratios within float32
_POWER_OF_TWO = (0.01342685, 0.05224221, 0.24128033, 0.69304483, 1.0)  # minimax on [0, 1]


@jax.custom_jvp
def _exp(logs: Array) -> Array:
    """To five digits in float32, at a lower cost than XLA's. `logs` must be clipped."""
    if logs.dtype != np.float32:
        return jnp.exp(logs)
    octaves = logs * math.log2(math.e)
    whole = jnp.floor(octaves)
    mantissa = functools.reduce(lambda total, term: total * (octaves - whole) + term, _POWER_OF_TWO)
    bits = jax.lax.bitcast_convert_type(mantissa, np.int32) + (whole.astype(np.int32) << 23)
    return jax.lax.bitcast_convert_type(bits, np.float32)


_exp.defjvps(lambda slope, value, _: slope * value)


def ratios(log_ratios: Array) -> Array:
    # A NaN counts as a draw that explains the data as well as the truth: it cannot add information.
    logs = jnp.where(jnp.isnan(log_ratios), 0, log_ratios)
    logs = jnp.where(logs > -_CLIP, logs, -_CLIP)  # cheaper than clip, which looks for NaN again
    return _exp(jnp.where(logs < _CLIP, logs, _CLIP))


def sum_ratios(
    table: Callable[[Array], Array], count: Array, like: Array, size: int = CHUNK
) -> Array:
    """Sum over `count` inner draws. `table(indices)` has shape (inner, replicate)."""

    def add(chunk: Array, totals: Array) -> Array:
        indices = chunk * size + jnp.arange(size)
        terms = jnp.where(indices[:, None] < count, table(indices), 0)
        # Adding slabs fuses with the exponential, where a reduction would store the table first.
        return totals + sum(terms.reshape(4, -1, len(like)))

    blank = jnp.zeros((size // 4, len(like)), like.dtype)
    return jax.lax.fori_loop(0, -(-count // size), add, blank).sum(axis=0)


def bounds(total: Array, count: Array) -> Scores:
    lower = jnp.log1p(count * 1.0) - jnp.log1p(total)
    return Scores(lower, jnp.log(count * 1.0) - jnp.log(total) - lower, 1 / (1 + total))


class Nested(Term):
    _static = ("differentiable", "label", "is_thorough", "is_paired")

    def __init__(self, pair_nanoseconds: float, label: str = "nested Monte Carlo") -> None:
        self.num_inner = np.int32(CHUNK)
        self.pair_nanoseconds = pair_nanoseconds
        self.noise_entropy: float | None = None  # set in the marginal-entropy form
        self.differentiable, self.label = False, label
        self.is_thorough = False  # a large inner sample is faster in larger chunks
        self.is_paired = False  # whether the gradient may assume additive noise

    def for_ascent(self) -> Self:
        return self._replace(differentiable=True)

    def simulations(self, batch_size: int) -> int:
        return batch_size * (self.differentiable and self.is_paired)

    def nanoseconds(self, batch_size: int) -> float:
        return (batch_size + 30) * int(self.num_inner) * self.pair_nanoseconds

    def _log_ratios(self, key: keys.Key, trial: Trial, own: Array) -> Callable[[Array], Array]:
        # With the replicates along the last axis, the CPU vectorises over them.
        data = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), trial.data)
        across_data = jax.vmap(trial.model.log_prob, (-1, None, None))

        def log_ratios(indices: Array) -> Array:
            thetas = over_rows(trial.belief.draw_theta, keys.derive(key, indices))
            return jax.vmap(across_data, (None, 0, None))(data, thetas, trial.design) - own[None]

        return log_ratios

    def _sum_and_group(self, key: keys.Key, trial: Trial, own: Array) -> tuple[Array, Array]:
        """The sum, and for each replicate the indices of one small group of its inner draws.

        A group picked in proportion to its share of the sum gives an unbiased gradient of the
        sum's logarithm, so the backward pass does not have to visit every pair.
        """
        fixed, fixed_own = jax.lax.stop_gradient((trial, own))
        log_ratios = self._log_ratios(key, fixed, fixed_own)

        def add(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """Each slot keeps the sum of its groups so far, and one of them as a weighted draw."""
            sums, chosen = carry
            indices = chunk * CHUNK + jnp.arange(CHUNK)
            terms = jnp.where(indices[:, None] < self.num_inner, ratios(log_ratios(indices)), 0)
            groups = jax.lax.optimization_barrier(sum(terms.reshape(_GROUP, _SLOTS, len(own))))
            level = keys.uniform(keys.derive(key, -4 - chunk), (1, len(own)))
            is_taken = level * (sums + groups) < groups
            return sums + groups, jnp.where(is_taken, chunk.astype(jnp.int32), chosen)

        shape = (_SLOTS, len(own))
        start = (jnp.zeros(shape, own.dtype), jnp.zeros(shape, jnp.int32))
        sums, chosen = jax.lax.fori_loop(0, -(-self.num_inner // CHUNK), add, start)
        running = jnp.cumsum(sums, axis=0)
        total = running[-1]
        level = keys.uniform(keys.derive(key, -3), own.shape) * total
        slots = (running[:-1] < level[None]).sum(axis=0, dtype=jnp.int32)
        firsts = jnp.take_along_axis(chosen, slots[None], axis=0)[0] * CHUNK + slots
        return total, firsts[:, None] + jnp.arange(0, CHUNK, _SLOTS, dtype=jnp.int32)[None]

    def _sum_with_gradient(self, key: keys.Key, trial: Trial, own: Array) -> Array:
        total, groups = self._sum_and_group(key, trial, own)

        def weigh(data: PyTree, indices: Array, own: Array) -> tuple[PyTree, Array]:
            thetas = jax.vmap(trial.belief.draw_theta)(keys.derive(key, indices))
            logs = jax.vmap(trial.model.log_prob, (None, 0, None))(data, thetas, trial.design)
            return thetas, jnp.where(indices < self.num_inner, ratios(logs - own), 0)

        thetas, members = over_rows(weigh, trial.data, groups, own)
        if self.is_paired:
            slope = slopes.paired(keys.derive(key, -2), trial, thetas, members, total)
        else:
            slope = slopes.plain(members, total)
        return total - (1 + total) * (slope - jax.lax.stop_gradient(slope))

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        at_design = functools.partial(trial.model.log_prob, design=trial.design)
        own = over_rows(at_design, trial.data, trial.thetas)
        if self.differentiable:
            total = self._sum_with_gradient(key, trial, own)
        else:
            log_ratios = self._log_ratios(key, trial, own)
            size = CHUNK * (1 + self.is_thorough * (3 if len(own) <= 128 else 1))
            total = sum_ratios(lambda rows: ratios(log_ratios(rows)), self.num_inner, own, size)
        scores = bounds(total, self.num_inner)
        values = scores.values
        if self.noise_entropy is not None:
            values = values - own - self.noise_entropy
        return scores._replace(values=jnp.where(jnp.isfinite(own), values, jnp.nan))
