"""A utility bound to a model and a belief: the fused terms' sum, in pure JAX."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.estimators import failures
from jaxdesign.estimators.terms import (
    FusedTerm,
    Gradient,
    Scores,
    Training,
    Trial,
    shielded,
    simulate_trial,
)
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief


class Batch(NamedTuple):
    """The replicates of one batch at one design, summarised. Means are over those that worked."""

    mean: PyTree
    bound_gap: PyTree  # for each term
    collapse: PyTree  # for each term
    worst: PyTree
    best: PyTree
    failed: PyTree  # a fraction
    culprit: PyTree  # a theta that failed, if any did


class Estimator(Struct):
    """A weighted sum of terms, computed in batches of replicates."""

    _static = ("batch_size", "may_fail")

    def __init__(
        self,
        model: Model,
        belief: Belief,
        terms: Sequence[FusedTerm],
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
    def learns(self) -> bool:
        return any(term.learns for term in self.terms)

    @property
    def reads_data(self) -> bool:
        return any(term.reads_data for term in self.terms)

    def simulations(self, count: int) -> int:
        """How many it takes to score `count` replicates at one design."""
        own = sum(term.simulations(count) for term in self.terms)
        return own + count if self.reads_data else own

    def trained(self, key: keys.Key, designs: PyTree, ledger: Ledger, schedule: Training) -> Self:
        share = schedule.num_simulations / max(sum(term.learns for term in self.terms), 1)
        schedule = schedule._replace(num_simulations=share)
        terms = [
            t.trained(key, self.model, self.belief, designs, ledger, schedule) for t in self.terms
        ]
        return self._replace(terms=terms)

    def with_fixed_counts(self) -> Self:
        return self._replace(terms=[term.with_fixed_counts() for term in self.terms])

    def _summed(self, parts: Sequence[Scores], trial: Trial) -> Scores:
        values = self.offset + sum(f * part.values for f, part in zip(self.factors, parts))
        zeros = jnp.zeros(trees.length(values))
        return Scores(
            values=failures.marked(values, trial.data if self.reads_data else None),
            bound_gap=jnp.stack([zeros + part.bound_gap for part in parts], axis=1),
            collapse=jnp.stack([zeros + part.collapse for part in parts], axis=1),
        )

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        """NaN marks a replicate whose data or utility were not finite."""
        return self._summed([term.scores(key, trial) for term in self.terms], trial)

    def _draws(self, key: keys.Key, index: Array) -> tuple[keys.Key, keys.Key, PyTree]:
        own_key, shared_key = keys.split(key, 2)
        subkeys = batch_keys(own_key, self.batch_size)
        thetas = over_rows(
            (self.truths or self.belief).for_batch(index).draw_theta, keys.derive(subkeys, 0)
        )
        return shared_key, subkeys, thetas

    def batch(self, key: keys.Key, design: PyTree, index: Array) -> Batch:
        shared_key, subkeys, thetas = self._draws(key, index)
        trial = simulate_trial(self.model, self.belief, design, subkeys, thetas)
        return summary(self.scores(shared_key, trial), thetas)

    def spreads(self, key: keys.Key, design: PyTree, index: Array) -> Array:
        """The first term's posterior sds, averaged over one batch."""
        shared_key, subkeys, thetas = self._draws(key, index)
        trial = simulate_trial(self.model, self.belief, design, subkeys, thetas)
        return jnp.nanmean(self.terms[0].spreads(shared_key, trial), axis=0)

    def climb(
        self, key: keys.Key, design: PyTree, index: Array, gradient: Gradient
    ) -> tuple[Array, Batch]:
        """A number whose gradient in the design is the utility's, and the same as `batch`."""
        shared_key, subkeys, thetas = self._draws(key, index)
        data_keys, may_fail = keys.derive(subkeys, 1), self.may_fail and self.reads_data
        if gradient == "score":
            data = self.model.draw_data_rows(data_keys, thetas, jax.lax.stop_gradient(design))
        elif may_fail:
            designs = shielded(trees.repeated(design, self.batch_size))
            data = shielded(over_rows(self.model.draw_data, data_keys, thetas, designs))
        else:
            data = self.model.draw_data_rows(data_keys, thetas, design)
        if may_fail:  # a failed row borrows another's data, and is left out below
            worked = trees.finite_rows(data)
            data = trees.take(data, jnp.where(worked, jnp.arange(len(worked)), jnp.argmax(worked)))
        trial = Trial(self.model, self.belief, design, subkeys, thetas, data)
        parts, heights = zip(*(term.climb(shared_key, trial, gradient) for term in self.terms))
        scores = jax.lax.stop_gradient(self._summed(parts, trial))
        if may_fail:
            scores = scores._replace(values=jnp.where(worked, scores.values, jnp.nan))
        height = sum(factor * part for factor, part in zip(self.factors, heights))
        return jnp.where(jnp.isnan(scores.values), 0, height).mean(), summary(scores, thetas)


def summary(scores: Scores, thetas: PyTree) -> Batch:
    """In JAX, or on the host."""
    xp = trees.namespace(scores.values)
    worked = xp.isfinite(scores.values)
    count = xp.maximum(worked.sum(), 1).astype(scores.values.dtype)
    # Summing differences keeps the digits that a large offset would round away.
    origin = xp.where(worked.any(), scores.values[xp.argmax(worked)], 0)

    def mean(array: PyTree) -> Array:
        return trees.select(worked, array, 0.0).sum(axis=0) / count

    return Batch(
        mean=origin + mean(scores.values - origin),
        bound_gap=mean(scores.bound_gap),
        collapse=mean(scores.collapse),
        worst=xp.where(worked, scores.values, np.inf).min(),
        best=xp.where(worked, scores.values, -np.inf).max(),
        failed=(~worked).astype(origin.dtype).mean(),
        culprit=trees.take(thetas, xp.argmin(worked)),
    )
