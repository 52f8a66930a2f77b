"""The utility of a candidate design, from a few draws of the particles that all candidates share.

The information gain is contrastive (Foster et al. 2020), or an exact sum where the outcomes are
few. For a part of theta, the particles that are nearest in that part stand for the nuisance.
"""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.estimators.failures import marked
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.nested import contrast
from jaxdesign.estimators.nested.reweighting import judged
from jaxdesign.estimators.terms import Scores, targets_of
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion, Plain, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.information import Information

_NUM_NEIGHBOURS = 64
_NEIGHBOURHOOD = 4096  # particles, among which neighbours are sought
_FARTHEST = 1e6  # nats between a draw and its nearest rival, beyond which all gaps count alike


class Sizes(NamedTuple):
    outer: int  # simulated experiments
    inner: int  # thetas that each is set against; the outer ones come first


class Draws(NamedTuple):
    subkeys: keys.Key
    outer: PyTree
    inner: PyTree
    neighbours: PyTree = None  # with axes (outer, neighbour)
    earlier: PyTree = None  # for each outer draw, a root of the information in the rounds so far


class Experiment(NamedTuple):
    """A model at one design. Log likelihoods are of the data of the outer draws."""

    model: Model
    design: PyTree

    def data(self, draws: Draws) -> PyTree:
        return self.model.draw_data_rows(draws.subkeys, draws.outer, self.design)

    def paired(self, data: PyTree, thetas: PyTree) -> Array:
        return over_rows(lambda y, theta: self.model.log_prob(y, theta, self.design), data, thetas)

    def crossed(self, data: PyTree, thetas: PyTree) -> Array:
        """With axes (theta, data)."""
        return self.model.log_prob_table(data, thetas, self.design)


def _diagonal(table: Array) -> Array:
    return jnp.eye(table.shape[0], table.shape[1], dtype=bool)


class Gain(Struct, abc.ABC):
    """One summand of a utility."""

    label = "Monte Carlo"
    is_bound = False  # whether it errs low, by at most its bound_gap

    def draws(self, key: keys.Key, model: Model, sample: PyTree, sizes: Sizes) -> Draws:
        """`sample` is equally weighted, and any run of its rows is spread over the particles."""
        return Draws(
            subkeys=keys.derive(key, jnp.arange(sizes.outer)),
            outer=trees.take(sample, slice(sizes.outer)),
            inner=trees.take(sample, slice(sizes.inner)),
        )

    def with_history(self, draws: Draws, model: Model, designs: PyTree, count: Array) -> Draws:
        """For a criterion that does not get the first `count` designs through the particles."""
        return draws

    def num_simulations(self, sizes: Sizes) -> int:
        return sizes.outer

    @abc.abstractmethod
    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        """For each replicate. NaN marks one that failed."""


class Mean(Gain):
    def __init__(self, utility: Plain) -> None:
        self.utility = utility

    def draws(self, key: keys.Key, model: Model, sample: PyTree, sizes: Sizes) -> Draws:
        return super().draws(key, model, sample, Sizes(sizes.inner, sizes.inner))

    def num_simulations(self, sizes: Sizes) -> int:
        return sizes.inner if self.utility.reads_data else 0

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        data = experiment.data(draws)
        values = jax.vmap(self.utility.value, (0, 0, None))(data, draws.outer, experiment.design)
        return Scores(marked(values, data if self.utility.reads_data else None))


class OfMatrix(Gain):
    def __init__(self, term: Classical) -> None:
        self.term = term

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.term.label

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        one = jax.vmap(self.term.inverted, (0, None, 0, None, 0))
        rows = (draws.subkeys, experiment.model, draws.outer, experiment.design, draws.earlier)
        return Scores(one(*rows).value)

    def with_history(self, draws: Draws, model: Model, designs: PyTree, count: Array) -> Draws:
        def root(key: keys.Key, theta: PyTree) -> Array:
            def add(index: Array, known: Array) -> Array:
                new = self.term.matrix.root(key, model, theta, trees.take(designs, index))
                return jnp.linalg.qr(jnp.vstack([known, new]), mode="r")

            return jax.lax.fori_loop(
                jnp.zeros_like(count), count, add, jnp.zeros((trees.size(theta),) * 2)
            )

        return draws._replace(earlier=jax.vmap(root)(draws.subkeys, draws.outer))


class Judged(Gain):
    label = "particles reweighted by the likelihood"

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        count = len(draws.subkeys)
        subkeys = keys.derive(draws.subkeys[0], jnp.arange(trees.length(draws.inner)))
        targets = targets_of(
            self.criterion, experiment.model, subkeys, draws.inner, experiment.design
        )
        data = experiment.data(draws)
        logs = experiment.crossed(data, draws.inner).T
        # A replicate's own theta would make its posterior look too good.
        is_rival = ~_diagonal(logs) & (logs < jnp.inf)
        shares = weights.normalise(jnp.where(is_rival, logs, -1e30))
        scores = jax.vmap(
            lambda row, truth: judged(self.criterion, targets, row, truth, experiment.design)
        )(shares, targets[:count])
        return scores._replace(values=marked(scores.values, data))


def _contrasted(own: Array, rivals: Array, has_own: bool) -> Scores:
    """`rivals` has axes (theta, replicate). If it `has_own` thetas, they are on its diagonal."""
    gaps = rivals - own[None]
    if has_own:
        gaps = jnp.where(_diagonal(gaps), -jnp.inf, gaps)
    count = len(rivals) - 1 if has_own else len(rivals)
    logs = contrast.clipped(gaps)
    ratios = jnp.exp(logs)
    total = ratios.sum(axis=0)
    bounds = contrast.bounds(total, count)
    nearest = -jnp.where(gaps > -_FARTHEST, gaps, -_FARTHEST).max(axis=0)
    return Scores(
        values=bounds.values + (ratios * logs).sum(axis=0) / (1 + total),
        bound_gap=jnp.maximum(bounds.bound_gap, nearest - math.log(count)),
        collapse=bounds.collapse,
    )


def headroom(bound_gap: ArrayLike) -> Array:
    """Roughly what a contrastive bound misses, which still ranks designs where it saturates.

    A small gap is halved. A large one is the squared distance to the nearest rival in posterior
    sds, whose logarithm grows with the gain (Kozachenko and Leonenko 1987).
    """
    return jnp.log1p(bound_gap) / 2


class Contrast(Gain):
    label = "nested Monte Carlo"
    is_bound = True

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        data = experiment.data(draws)
        own = experiment.paired(data, draws.outer)
        scores = _contrasted(own, experiment.crossed(data, draws.inner), has_own=True)
        return scores._replace(values=marked(scores.values, (own, data)))


def _with_neighbours(
    key: keys.Key, model: Model, part: Criterion, sample: PyTree, count: int
) -> Draws:
    sample = trees.take(sample, slice(_NEIGHBOURHOOD))
    targets = over_rows(lambda theta: part.target(model, key, theta, None), sample)
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-30)
    anchors = jnp.argsort(targets[:, 0])[(2 * jnp.arange(count) + 1) * len(targets) // (2 * count)]
    distances = ((targets.T[:, anchors, None] - targets.T[:, None]) ** 2).sum(axis=0)
    # Ties, which a label gives, are broken differently for each anchor.
    distances = distances + 1e-9 * keys.uniform(key, distances.shape)
    distances = distances.at[jnp.arange(count), anchors].set(jnp.inf)
    nearest = jax.lax.top_k(-distances, _NUM_NEIGHBOURS)[1]
    return Draws(
        subkeys=keys.derive(key, jnp.arange(count)),
        outer=trees.take(sample, anchors),
        inner=None,
        neighbours=trees.take(sample, nearest),
    )


class PartContrast(Gain):
    """The gain about all of theta, less that about the nuisance. Their biases tend to cancel."""

    label = "nested Monte Carlo on the nearest particles"

    def __init__(self, part: Criterion) -> None:
        self.part = part

    def draws(self, key: keys.Key, model: Model, sample: PyTree, sizes: Sizes) -> Draws:
        near = _with_neighbours(key, model, self.part, sample, sizes.outer)
        return near._replace(inner=trees.take(sample, slice(-sizes.inner, None)))

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        data = experiment.data(draws)
        thetas = jax.tree.map(
            lambda x, y: jnp.hstack([x[:, None], y]).reshape(-1, *x.shape[1:]),
            draws.outer,
            draws.neighbours,
        )
        repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, _NUM_NEIGHBOURS + 1, axis=0), data)
        logs = experiment.paired(repeated, thetas).reshape(-1, _NUM_NEIGHBOURS + 1)
        own, near = logs[:, 0], logs[:, 1:]
        whole = _contrasted(own, experiment.crossed(data, draws.inner), has_own=False)
        given = _contrasted(own, near.T, has_own=False)
        values = whole.values + headroom(whole.bound_gap) - given.values - headroom(given.bound_gap)
        return Scores(marked(values, (own, data)), collapse=whole.collapse)


def _entropy(chances: Array) -> Array:
    """Over the first axis."""
    return -(chances * jnp.log(jnp.maximum(chances, 1e-30))).sum(axis=0)


class Listed(Gain):
    """The entropy of the outcome, less its entropy given theta."""

    label = "a sum over every outcome"

    def __init__(self, outcomes: PyTree) -> None:
        self.outcomes = outcomes

    def draws(self, key: keys.Key, model: Model, sample: PyTree, sizes: Sizes) -> Draws:
        # A theta costs only a column of the table here, so it can afford more of them.
        return Draws(
            key[None], None, trees.take(sample, slice(max(8 * sizes.outer, 2 * sizes.inner)))
        )

    def num_simulations(self, sizes: Sizes) -> int:
        return 0

    def _chances(self, experiment: Experiment, thetas: PyTree) -> Array:
        """With axes (outcome, theta)."""

        def column(theta: PyTree) -> Array:
            return jax.vmap(experiment.model.log_prob, (0, None, None))(
                self.outcomes, theta, experiment.design
            )

        return jnp.exp(over_rows(column, thetas).T)

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        chances = self._chances(experiment, draws.inner)
        marginal = jnp.maximum(jnp.nanmean(chances, axis=1, keepdims=True), 1e-30)
        return Scores(-(chances * jnp.log(marginal)).sum(axis=0) - _entropy(chances))


class PartListed(Listed):
    label = "a sum over every outcome, on the nearest particles"

    def __init__(self, outcomes: PyTree, part: Criterion) -> None:
        super().__init__(outcomes)
        self.part = part

    def draws(self, key: keys.Key, model: Model, sample: PyTree, sizes: Sizes) -> Draws:
        return _with_neighbours(key, model, self.part, sample, sizes.outer)

    def scores(self, experiment: Experiment, draws: Draws) -> Scores:
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws.neighbours)
        chances = self._chances(experiment, flat)
        halves = chances.reshape(len(chances), -1, _NUM_NEIGHBOURS // 2, 2).mean(axis=2)
        given = halves.mean(axis=2)
        # The jackknife removes the entropy that a mean of so few neighbours loses.
        entropy = 2 * _entropy(given) - _entropy(halves).mean(axis=1)
        marginal = jnp.maximum(jnp.nanmean(given, axis=1, keepdims=True), 1e-30)
        return Scores(-(given * jnp.log(marginal)).sum(axis=0) - entropy)


def gain_of(part: Utility, traits: Any, outcomes: PyTree | None) -> Gain:
    if isinstance(part, Plain):
        return Mean(part)
    assert isinstance(part, Criterion)
    if isinstance(part, Fisher):
        return OfMatrix(Classical.build(part._replace(checks_rank=False), traits))
    if isinstance(part, Information) and traits.nuisances(part) == ():
        return Contrast() if outcomes is None else Listed(outcomes)
    if part.is_in_nats:
        return PartContrast(part) if outcomes is None else PartListed(outcomes, part)
    return Judged(part)
