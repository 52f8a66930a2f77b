"""Weighted draws of each outcome's posterior, and the bounds on the gain that they give.

Tables have axes (draw, outcome). Likelihoods and weights are relative to those of the theta that
made the outcome, which keeps them within float32 at any gain.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.compilation import piece
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_CLIP = 60.0  # keeps a sum of ratios within float32
_FARTHEST = 1e6  # nats between a truth and its nearest rival, beyond which all gaps count alike
NOTHING = -1e30  # the log of zero; finite, so that no product or difference is NaN


class Likelihoods(NamedTuple):
    """Of each outcome, as functions of theta. No gradient passes through them."""

    model: Model
    design: PyTree
    data: PyTree
    at_truth: Array  # logs

    def relative(self, logs: Array) -> Array:
        """A NaN is a theta at which the model fails, which therefore cannot explain the data."""
        gaps = jax.lax.stop_gradient(logs) - self.at_truth
        return jnp.where(gaps < jnp.inf, jnp.maximum(gaps, NOTHING), NOTHING)


class Block(NamedTuple):
    """Draws of the belief, which all the outcomes share."""

    thetas: Array  # flat
    log_likelihoods: Array


def block_size(count: int, data: PyTree) -> int:
    """Of `count` draws, how many are held against these data at once."""
    return min(count, memory.rows_per_chunk(trees.size(data), hardware.steps().inner_block))


@piece("size", "marker")
def shared_block(
    likelihoods: Likelihoods,
    belief: Belief,
    key: keys.Key,
    truths: PyTree,
    first: Array,
    end: Array,
    *,
    size: int,
    marker: int | None,
) -> Block:
    """The draws from position `first`. Those from `end` on are padding.

    A draw of a finite sample is no rival to itself. Its entry `marker` tells it from the others.
    """
    model, design, data, at_truth = likelihoods
    positions = first + jnp.arange(size, dtype=jnp.int32)
    thetas = jax.lax.stop_gradient(belief.draws_at(key, len(at_truth) + positions))
    rows, counts = trees.flatten_rows(thetas), (positions < end)[:, None]
    if marker is not None:
        counts &= rows[:, marker, None] != trees.flatten_rows(truths)[:, marker]
    logs = likelihoods.relative(model.log_prob_table(data, thetas, design))
    return Block(rows, jnp.where(counts, logs, NOTHING))


class Sums(NamedTuple):
    """Over some draws, for each outcome: all that the gain needs of them."""

    mass: Array
    weighted_logs: Array  # of the likelihood
    top: Array  # the log of the largest term, which the mass may have lost to underflow

    @classmethod
    def of(cls, log_likelihoods: Array, log_weights: Array = 0.0) -> "Sums":
        logs = log_likelihoods + log_weights
        terms = jnp.where(logs > -_CLIP, jnp.exp(jnp.clip(logs, -_CLIP, _CLIP)), 0)
        return cls(terms.sum(axis=0), (terms * log_likelihoods).sum(axis=0), logs.max(axis=0))

    def merged(self, other: "Sums") -> "Sums":
        mass, weighted_logs = self.mass + other.mass, self.weighted_logs + other.weighted_logs
        return Sums(mass, weighted_logs, jnp.maximum(self.top, other.top))


class Draws(NamedTuple):
    """A block of weighted draws."""

    thetas: Array  # flat, with axes (draw, outcome) or, if the outcomes share them, (draw,)
    log_likelihoods: Array
    log_weights: Array  # the belief's density over the sum of all the proposals'
    sums: Sums

    @classmethod
    def of(cls, thetas: Array, log_likelihoods: Array, log_weights: Array) -> "Draws":
        return cls(thetas, log_likelihoods, log_weights, Sums.of(log_likelihoods, log_weights))


@piece()
def evenly_weighted(block: Block, log_weight: Array) -> Draws:
    return Draws.of(*block, jnp.full((len(block.thetas), 1), log_weight))


class Gains(NamedTuple):
    """Contrastive bounds for each outcome (Foster et al. 2019, 2020)."""

    at_truth: Array  # a lower bound, whatever stands for the likelihood
    averaged: Array  # over which draw was the truth: quieter, but it trusts the likelihood
    bound_gap: Array  # to the upper bound, whose sum leaves out the truth
    degeneracy: Array  # the truth's share of the sum

    @classmethod
    def of(cls, sums: Sums, log_truth_weight: Array, num_draws: Array) -> "Gains":
        extra = jnp.log1p(1 / num_draws)  # the truth is one draw more
        at_truth = extra - log_truth_weight - jnp.log1p(sums.mass)
        log_mass = jnp.maximum(jnp.log(sums.mass), jnp.clip(sums.top, -_FARTHEST, 0))
        return cls(
            at_truth=at_truth,
            averaged=at_truth + sums.weighted_logs / (1 + sums.mass),
            bound_gap=jnp.log1p(sums.mass) - log_mass - extra,
            degeneracy=1 / (1 + sums.mass),
        )


merged, gains_of = piece(effort="none")(Sums.merged), piece(effort="none")(Gains.of)


def missed_gain(bound_gap: Array) -> Array:
    """Roughly what the lower bound misses, which still ranks designs where it saturates.

    A small gap is halved. A large one is the squared distance to the nearest rival in posterior
    sds, whose logarithm grows with the gain (Kozachenko and Leonenko 1987).
    """
    return jnp.log1p(bound_gap) / 2


def indices_below(count: int) -> list[Array]:
    return list(np.arange(count, dtype=np.int32))


def joined(blocks: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *blocks)


class Posteriors(NamedTuple):
    """Its tables' rows are the truth, each outcome's other own draws, and the shared ones."""

    truths: PyTree
    own: list[Draws]
    shared: list[Draws]
    log_truth_weight: Array  # which the others are relative to
    num_draws: Array

    def gains(self) -> Gains:
        sums = [block.sums for block in (*self.own, *self.shared)]
        return gains_of(functools.reduce(merged, sums), self.log_truth_weight, self.num_draws)

    @property
    def own_thetas(self) -> Array:
        return joined([trees.flatten_rows(self.truths)[None], *(x.thetas for x in self.own)])

    @property
    def shared_thetas(self) -> Array:
        return joined([block.thetas for block in self.shared])

    @property
    def log_likelihoods(self) -> Array:
        logs = joined([block.log_likelihoods for block in (*self.own, *self.shared)])
        return jnp.pad(logs, ((1, 0), (0, 0)))

    def shares(self, with_truth: bool, is_usable: Array = True) -> Array:
        """Weights that sum to one for each outcome."""
        logs = joined([x.log_likelihoods + x.log_weights for x in (*self.own, *self.shared)])
        logs = jnp.pad(logs, ((1, 0), (0, 0)), constant_values=0 if with_truth else -jnp.inf)
        return jax.nn.softmax(jnp.where(is_usable, logs, NOTHING), axis=0)

    def thetas_at(self, places: Array) -> Array:
        """Flat, for a table of row numbers."""
        count = len(own := self.own_thetas)
        own = jnp.take_along_axis(own, jnp.minimum(places, count - 1)[..., None], axis=0)
        if not self.shared:
            return own
        shared = self.shared_thetas[jnp.maximum(places - count, 0)]
        return jnp.where((places < count)[..., None], own, shared)


def systematic(subkeys: keys.Key, shares: Array, count: int) -> Array:
    """`count` row numbers for each column of `shares`, by systematic resampling."""
    running = jnp.cumsum(shares, axis=0)
    levels = (jnp.arange(count)[:, None] + jax.vmap(keys.uniform)(subkeys)) / count * running[-1]
    return (running[:-1, None] < levels).sum(axis=0, dtype=jnp.int32)
