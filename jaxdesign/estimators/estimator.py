"""The estimator: a utility's terms, bound to a model and a belief, in pure JAX."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import compilation, keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, piece
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.estimators import failures
from jaxdesign.estimators.terms import (
    Differentiation,
    Gradient,
    Outcomes,
    Scores,
    Term,
    shielded,
)
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

WIDEST_GAP = 16.0  # nats between the bounds, beyond which the upper one says nothing


class Batch(NamedTuple):
    """The replicates of one batch at one design, summarised. Means are over those that worked."""

    mean: PyTree
    bound_gap: PyTree  # for each term
    degeneracy: PyTree  # for each term
    worst: PyTree
    best: PyTree
    failed: PyTree  # a fraction
    culprit: PyTree  # a theta that failed, if any did


class Truths(NamedTuple):
    """What a batch draws before it knows the design."""

    shared_key: keys.Key
    subkeys: keys.Key
    thetas: PyTree
    data_keys: keys.Key


@piece("count", effort="none")
def _truths(belief: Belief, key: keys.Key, *, count: int) -> Truths:
    own_key, shared_key, theta_key = keys.split(key, 3)
    thetas = belief.draws_at(theta_key, jnp.arange(count))
    subkeys = batch_keys(own_key, count)
    return Truths(shared_key, subkeys, thetas, keys.derive(subkeys, 1))


def _data(model: Model, truths: Truths, design: PyTree) -> PyTree:
    if compilation.is_tracing():
        return model.draw_data_rows(truths.data_keys, truths.thetas, design)
    designs = trees.repeated(design, len(truths.subkeys))  # as the pilots' program takes them
    simulator = model._replace(log_likelihood=None)
    return programs.simulated(simulator, truths.data_keys, truths.thetas, designs)


@piece()
def _scores(term: Term, key: keys.Key, outcomes: Outcomes) -> Scores:
    return term.scores(key, outcomes)


@piece(effort="none")
def _mean_spreads(spreads: Array) -> Array:
    return jnp.nanmean(spreads, axis=0)


def _summed(factors: list[float], offset: float, parts: list[Scores], data: PyTree) -> Scores:
    values = offset + sum(factor * part.values for factor, part in zip(factors, parts))
    zeros = jnp.zeros(trees.length(values))
    return Scores(
        values=failures.marked(values, data),
        bound_gap=jnp.stack([zeros + part.bound_gap for part in parts], axis=1),
        degeneracy=jnp.stack([zeros + part.degeneracy for part in parts], axis=1),
    )


def summary(scores: Scores, thetas: PyTree) -> Batch:
    worked = jnp.isfinite(scores.values)
    count = jnp.maximum(worked.sum(), 1).astype(scores.values.dtype)
    # Summing differences keeps the digits that a large offset would round away.
    origin = jnp.where(worked.any(), scores.values[jnp.argmax(worked)], 0)

    def mean(array: PyTree) -> Array:
        return trees.select(worked, array, 0.0).sum(axis=0) / count

    return Batch(
        mean=origin + mean(scores.values - origin),
        bound_gap=mean(jnp.minimum(scores.bound_gap, WIDEST_GAP)),
        degeneracy=mean(scores.degeneracy),
        worst=jnp.where(worked, scores.values, jnp.inf).min(),
        best=jnp.where(worked, scores.values, -jnp.inf).max(),
        failed=(~worked).astype(origin.dtype).mean(),
        culprit=trees.take(thetas, jnp.argmin(worked)),
    )


@piece(effort="none")
def _summarised(
    factors: list[float], offset: float, parts: list[Scores], data: PyTree, thetas: PyTree
) -> Batch:
    return summary(_summed(factors, offset, parts, data), thetas)


def _have_atoms(data: PyTree) -> Array:
    """Whether some reading takes single values with positive chance, as counts and limits do."""
    rows = jnp.sort(trees.flatten_rows(data), axis=0)
    # Rounding can make two real readings equal, but hardly three.
    is_varied, is_repeated = rows[0] < rows[-1], (rows[2:] == rows[:-2]).any(axis=0)
    return (is_varied & is_repeated).any() | (is_varied.any() & (rows % 1 == 0).all())


class Estimator(Struct):
    """A weighted sum of terms, computed in batches of replicates."""

    _static = ("batch_size", "may_fail")

    def __init__(
        self,
        model: Model,
        belief: Belief,
        terms: Sequence[Term],
        factors: Sequence[float],
        batch_size: int,
        *,
        offset: float = 0.0,
        may_fail: bool = False,
        truths: Belief | None = None,
    ) -> None:
        self.model, self.belief, self.batch_size = model, belief, batch_size
        self.terms, self.factors, self.offset = list(terms), list(factors), offset
        self.may_fail = may_fail
        self.truths = truths  # of the replicates, if `belief` only analyses their data

    @property
    def reads_data(self) -> bool:
        return any(term.reads_data for term in self.terms)

    @property
    def is_in_pieces(self) -> bool:
        return any(term.is_in_pieces for term in self.terms)

    def simulations(self, count: int) -> int:
        """How many it takes to score `count` replicates at one design."""
        own = sum(term.simulations(count) for term in self.terms)
        return own + count if self.reads_data else own

    def with_fixed_counts(self) -> Self:
        return self._replace(terms=[term.with_fixed_counts() for term in self.terms])

    def draw_truths(self, key: keys.Key, index: Array) -> Truths:
        return _truths((self.truths or self.belief).for_batch(index), key, count=self.batch_size)

    def outcomes(self, truths: Truths, design: PyTree, index: Array, data: PyTree) -> Outcomes:
        """The data are simulated, unless they are given or not needed."""
        if data is None and self.reads_data:
            data = _data(self.model, truths, design)
        return Outcomes(self.model, self.belief, design, truths.subkeys, truths.thetas, data, index)

    def _parts(self, key: keys.Key, outcomes: Outcomes) -> list[Scores]:
        return [
            term.scores(key, outcomes) if term.is_in_pieces else _scores(term, key, outcomes)
            for term in self.terms
        ]

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        """NaN marks a replicate whose data or utility were not finite."""
        data = outcomes.data if self.reads_data else None
        return _summed(self.factors, self.offset, self._parts(key, outcomes), data)

    def batch(self, truths: Truths, design: PyTree, index: Array, data: PyTree = None) -> Batch:
        outcomes = self.outcomes(truths, design, index, data)
        parts = self._parts(truths.shared_key, outcomes)
        return _summarised(self.factors, self.offset, parts, outcomes.data, truths.thetas)

    def replicates(self, truths: Truths, design: PyTree, index: Array, data: PyTree) -> Scores:
        """The first term's score for each of these data, which may be a vector."""
        return self._parts(truths.shared_key, self.outcomes(truths, design, index, data))[0]

    def spreads(self, truths: Truths, design: PyTree, index: Array, data: PyTree = None) -> Array:
        """The first term's posterior sds, averaged over one batch."""
        outcomes = self.outcomes(truths, design, index, data)
        return _mean_spreads(self.terms[0].spreads(truths.shared_key, outcomes))

    def _moving_data(self, truths: Truths, design: PyTree, gradient: Gradient | None) -> PyTree:
        if gradient == "score":
            return jax.lax.stop_gradient(_data(self.model, truths, jax.lax.stop_gradient(design)))
        if not self.may_fail:
            return _data(self.model, truths, design)
        designs = shielded(trees.repeated(jax.tree.map(jnp.asarray, design), self.batch_size))
        rows = (truths.data_keys, truths.thetas, designs)
        return shielded(over_rows(self.model.draw_data, *rows))

    def surrogate(
        self, truths: Truths, design: PyTree, index: Array, gradient: Gradient | None
    ) -> tuple[Array, Batch]:
        """A number whose gradient is the utility's, and the same as `batch`.

        Where no pilot could choose the `gradient` the data do, and it reaches the belief too.
        """
        data = None
        reaches_belief = gradient is None and self.belief.has_density
        how = Differentiation(gradient == "score", reaches_belief, self.may_fail)
        if reaches_belief:  # through its density, so not through its draws as well
            truths = jax.lax.stop_gradient(truths)
        worked = jnp.ones(self.batch_size, bool)
        if self.reads_data:
            data = self._moving_data(truths, design, gradient)
            if gradient is None and self.model.log_likelihood is not None:
                how = how._replace(holds_data=_have_atoms(jax.lax.stop_gradient(data)))
                data = trees.select(how.holds_data, jax.lax.stop_gradient(data), data)
            worked = trees.finite_rows(data)
        if self.may_fail and self.reads_data:  # a failed row borrows another, and is left out
            borrowed = jnp.where(worked, jnp.arange(len(worked)), jnp.argmax(worked))
            data, thetas = trees.take((data, truths.thetas), borrowed)
            outcomes = self.outcomes(truths._replace(thetas=thetas), design, index, data)
        else:
            outcomes = self.outcomes(truths, design, index, data)
        parts, surrogates = zip(
            *(t.surrogate(truths.shared_key, outcomes, how) for t in self.terms)
        )
        scores = jax.lax.stop_gradient(_summed(self.factors, self.offset, list(parts), None))
        scores = scores._replace(values=jnp.where(worked, scores.values, jnp.nan))
        total = sum(factor * part for factor, part in zip(self.factors, surrogates))
        return jnp.where(jnp.isnan(scores.values), 0, total).mean(), summary(scores, truths.thetas)
