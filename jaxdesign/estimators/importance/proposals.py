"""Posteriors that are too narrow for draws of the belief: a proposal for each outcome.

The proposal mixes t distributions at the modes that Newton's method finds with the belief itself,
which covers far modes. Each mode has its own values of theta's discrete entries.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import computed_once, over_rows
from jaxdesign.core.compilation import mapped, piece
from jaxdesign.core.modes import Modes
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance import mode_search
from jaxdesign.estimators.importance.mode_search import Points, Start, Weighed, weighed
from jaxdesign.estimators.importance.posteriors import (
    NOTHING,
    Block,
    Draws,
    Likelihoods,
    Posteriors,
    indices_below,
    joined,
    systematic,
)
from jaxdesign.estimators.importance.sizing import MOST_STARTS, Sizes, own_block
from jaxdesign.estimators.importance.standardisation import StandardBelief

_EVEN_SHARE = 0.15  # of a proposal's mass, which its modes share whatever their densities
_BROAD_DEGREES = 30  # of the t distribution that stands for a nuisance's belief


def _t_draws(subkeys: keys.Key, count: int, size: int, degrees: int) -> Array:
    """With axes (outcome, coordinate, draw)."""
    normals = jax.vmap(lambda key: keys.normal(key, (size + degrees, count)))(subkeys)
    normals = computed_once(normals)
    return normals[:, :size] * jax.lax.rsqrt((normals[:, size:] ** 2).mean(axis=1, keepdims=True))


def _t_log_density(radii: Array, size: int, degrees: int) -> Array:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
    constant -= size / 2 * math.log(degrees * math.pi)
    return constant - (degrees + size) / 2 * jnp.log(1 + radii / degrees)


class ModeMixture(NamedTuple):
    """With axes (mode, outcome). Rows beyond `num_modes` are padding, for sharing programs."""

    modes: Modes
    labels: Array
    shares: Array
    num_modes: Array

    @classmethod
    def of(cls, modes: list[Modes], starts: list[Start], capacity: int) -> "ModeMixture":
        def stacked(*leaves: Array) -> Array:
            padding = [(0, capacity - len(leaves))] + [(0, 0)] * leaves[0].ndim
            return jnp.pad(jnp.stack(leaves), padding)

        masses = [jnp.maximum(x.log_densities, NOTHING) + x.shapes.log_volumes for x in modes]
        shares = (1 - _EVEN_SHARE) * jax.nn.softmax(jnp.stack(masses), axis=0)
        rows = zip(modes, (start.labels for start in starts), shares + _EVEN_SHARE / len(modes))
        return cls._make([*jax.tree.map(stacked, *rows), len(modes)])

    @property
    def _size(self) -> int:
        return self.modes.centres.shape[2]

    @property
    def _degrees(self) -> int:
        """Tails heavy enough for a skewed posterior, that waste few draws in many dimensions."""
        return 2 + self._size

    def draws(self, subkeys: keys.Key, count: int) -> Points:
        picks = jnp.minimum(
            systematic(keys.derive(subkeys, 0), self.shares, count), self.num_modes - 1
        )
        noise = _t_draws(keys.derive(subkeys, 1), count, self._size, self._degrees)

        def fill(mode: Array, reals: Array) -> Array:
            at_mode = self.modes.centres[mode][..., None] + self.modes.shapes.roots[mode] @ noise
            return jnp.where((mode == picks.T)[:, None], at_mode, reals)

        reals = jnp.moveaxis(jax.lax.fori_loop(0, self.num_modes, fill, noise), 2, 0)
        return Points(reals, jnp.take_along_axis(self.labels, picks[..., None], axis=0))

    def log_density(self, points: Points) -> Array:
        """Points that the outcomes share have one column."""
        centres, whiteners = self.modes.centres, self.modes.shapes.whiteners
        log_scales = jnp.log(self.shares) - self.modes.shapes.log_volumes

        def whitened(mode: Array) -> Array:
            """With axes (draw, coordinate, outcome)."""
            if points.reals.shape[1] > 1:
                offsets = jnp.moveaxis(points.reals - centres[mode], 0, 2)
                return (whiteners[mode] @ offsets).T
            # One large product is much quicker than a small one for each outcome.
            white = jnp.einsum(
                "sj,ijn->sin", points.reals[:, 0], jnp.moveaxis(whiteners[mode], 0, 2)
            )
            shifts = (whiteners[mode] * centres[mode][:, None]).sum(axis=2).T
            return white - shifts

        def add(mode: Array, total: Array) -> Array:
            # XLA does not vectorise a loop that writes where it reads, so the total is copied.
            table = jnp.concatenate([total[:, None], whitened(mode)], axis=1)
            parts = computed_once((table, log_scales[mode], self.labels[mode]))
            table, log_scale, labels = parts
            total, *white = jnp.unstack(table, axis=1)
            radii = sum(column**2 for column in white)
            logs = _t_log_density(radii, self._size, self._degrees) + log_scale
            is_same = (labels == points.labels).all(axis=2)
            return _log_add(total, jnp.where(is_same & (logs > NOTHING), logs, NOTHING))

        nothing = jnp.full((len(points.reals), centres.shape[1]), NOTHING, centres.dtype)
        return jax.lax.fori_loop(0, self.num_modes, add, nothing)


def _log_add(first: Array, second: Array) -> Array:
    """`jnp.logaddexp` takes several times as long, to compile and to run."""
    return jnp.maximum(first, second) + jnp.log(1 + jnp.exp(-jnp.abs(first - second)))


class _Balance(NamedTuple):
    """The weights of the balance heuristic (Veach and Guibas 1995)."""

    log_num_own: Array
    log_num_shared: Array
    log_truth_weight: Array = 0.0

    def log_weights(self, log_proposal: Array, log_belief: Array) -> Array:
        total = _log_add(self.log_num_own + log_proposal - log_belief, self.log_num_shared)
        return -total - self.log_truth_weight


Located = tuple[Points, Array]  # with the belief's log density


@piece(effort="none")
def _located(
    belief: StandardBelief, truths: PyTree, shared: list[Array]
) -> tuple[Start, Array, list[Located]]:
    """The truths as starts, with their log densities; and each block of shared thetas."""
    rows = [trees.flatten_rows(truths), *shared]
    found = jax.lax.stop_gradient(over_rows(belief.locate, jnp.concatenate(rows)))
    ends = [sum(map(len, rows[:count])) for count in range(1, len(rows))]
    (reals, labels, log_density), *blocks = zip(*(jnp.split(column, ends) for column in found))
    located = [(Points(x[:, None], y[:, None]), logs[:, None]) for x, y, logs in blocks]
    return Start(rows[0][:, :0], reals, labels), log_density, located


@piece("capacity", effort="none")
def _mixture(modes: list[Modes], starts: list[Start], *, capacity: int) -> ModeMixture:
    return ModeMixture.of(modes, starts, capacity)


@piece(effort="none")
def _balance(mixture: ModeMixture, truth: Start, log_density: Array, counts: _Balance) -> _Balance:
    log_proposal = mixture.log_density(Points(truth.reals[None], truth.labels[None]))[0]
    of_truth = counts.log_weights(log_proposal, log_density)
    # Rounding can put a truth outside the support, where only the belief could have drawn it.
    return counts._replace(
        log_truth_weight=jnp.where(of_truth > -jnp.inf, of_truth, -counts.log_num_shared)
    )


@piece("size")
def _own_points(
    mixture: ModeMixture, start: Start, subkeys: keys.Key, index: Array, *, size: int
) -> tuple[Points, Array]:
    """With the mixture's log density."""
    own_keys = keys.derive(keys.derive(subkeys, -3 - start.held.shape[1]), index)
    points = mixture.draws(own_keys, size)
    return start.completed(points), mixture.log_density(points)


@piece(effort="none")
def _own_draws(balance: _Balance, blocks: list[tuple[Weighed, Array]]) -> Draws:
    found, log_proposal = joined(blocks)
    log_weights = balance.log_weights(log_proposal, found.log_densities)
    return Draws.of(found.thetas, found.log_likelihoods, log_weights)


@piece()
def _shared_draws(mixture: ModeMixture, balance: _Balance, block: Block, located: Located) -> Draws:
    return Draws.of(*block, balance.log_weights(mixture.log_density(located[0]), located[1]))


def proposed(
    belief: StandardBelief,
    likelihoods: Likelihoods,
    subkeys: keys.Key,
    truths: PyTree,
    blocks: tuple[list[Block], list[Block]],
    sizes: Sizes,
) -> Posteriors:
    """The first `blocks` count in the sum. The others only choose the starts."""
    (shared, scouts), size = blocks, own_block(belief.dimension)
    truth, log_density, located = _located(belief, truths, [block.thetas for block in shared])
    starts = mode_search.best_starts(belief, scouts, count=sizes.num_starts) if scouts else [truth]
    modes = mode_search.searched(belief, likelihoods, starts, sizes)
    mixture = _mixture(modes, starts, capacity=MOST_STARTS + belief.num_labelled_starts)
    indices = indices_below(max(round(sizes.num_own / size), 1))
    counts = _Balance(math.log(size * len(indices)), math.log(sizes.num_shared))
    balance = _balance(mixture, truth, log_density, counts)

    def own(index: Array) -> tuple[Weighed, Array]:
        points, log_proposal = _own_points(mixture, truth, subkeys, index, size=size)
        return weighed(belief, likelihoods, points), log_proposal

    return Posteriors(
        truths,
        own=[_own_draws(balance, mapped(own, indices))],
        shared=mapped(lambda pair: _shared_draws(mixture, balance, *pair), [*zip(shared, located)]),
        log_truth_weight=balance.log_truth_weight,
        num_draws=float(size * len(indices) + sizes.num_shared),
    )


@piece("num_held", effort="none")
def _holding(truth: Start, *, num_held: int) -> Start:
    return Start(truth.reals[:, :num_held], truth.reals[:, num_held:], truth.labels)


@piece("size")
def _broad_points(start: Start, subkeys: keys.Key, index: Array, *, size: int) -> Points:
    own_keys = keys.derive(keys.derive(subkeys, -2), index)
    reals = _t_draws(own_keys, size, start.reals.shape[1], _BROAD_DEGREES)
    return start.completed(Points(jnp.moveaxis(reals, 2, 0), start.labels))


@piece(effort="none")
def _best_of(start: Start, points: Points, found: Weighed) -> Start:
    best = (found.log_likelihoods + found.log_densities).argmax(axis=0)
    return start._replace(reals=points.reals[best, jnp.arange(len(best)), start.held.shape[1] :])


@piece(effort="none")
def _conditional_draws(
    mixture: ModeMixture, truth: Start, log_density: Array, blocks: list[tuple[Points, Weighed]]
) -> tuple[Draws, Array]:
    """From as many broad draws as near ones; and the truth's log weight."""
    points, found = joined(blocks)
    reals = jnp.concatenate([truth.reals[None], points.reals[..., truth.held.shape[1] :]])
    near = mixture.log_density(Points(reals, truth.labels[None]))
    broad = _t_log_density((reals**2).sum(axis=2), reals.shape[2], _BROAD_DEGREES)
    log_densities = jnp.concatenate([log_density[None], found.log_densities])
    log_weights = jnp.maximum(log_densities - _log_add(near, broad), NOTHING)
    # Given the held coordinates the belief has its own constant, which the same draws find.
    log_weights -= jax.nn.logsumexp(log_weights[1:], axis=0)
    of_truth = jnp.clip(log_weights[0], -1e3, 0)
    return Draws.of(found.thetas, found.log_likelihoods, log_weights[1:] - of_truth), of_truth


def proposed_given(
    belief: StandardBelief,
    likelihoods: Likelihoods,
    subkeys: keys.Key,
    truths: PyTree,
    num_held: int,
    sizes: Sizes,
) -> Posteriors:
    """Of the later coordinates, given the truth's labels and its first `num_held`."""
    point, log_density, _ = _located(belief, truths, [])
    start = truth = _holding(point, num_held=num_held)
    size = own_block(belief.dimension)
    count = math.ceil(sizes.num_own / size)

    def with_weights(points: Points) -> tuple[Points, Weighed]:
        return points, weighed(belief, likelihoods, points)

    # Draws that chose the start may not count in the sum as well.
    broad = mapped(
        lambda index: with_weights(_broad_points(truth, subkeys, index, size=size)),
        indices_below(count + bool(sizes.num_starts)),
    )
    if sizes.num_starts:
        start = _best_of(truth, *broad.pop())
    mixture = _mixture(
        mode_search.searched(belief, likelihoods, [start], sizes), [truth], capacity=1
    )
    near = mapped(
        lambda index: with_weights(_own_points(mixture, truth, subkeys, index, size=size)[0]),
        indices_below(count),
    )
    draws, of_truth = _conditional_draws(mixture, truth, log_density, broad + near)
    return Posteriors(truths, [draws], [], of_truth, float(2 * size * count))
