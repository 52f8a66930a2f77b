"""A utility bound to a model and a belief: all that a search needs to know of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.estimators.terms import Scores, Term, Trial, simulate_trial
from jaxdesign.model import Model
from jaxdesign.prior import Belief


class Batch(NamedTuple):
    """The replicates of one batch at one design, summarised. Means are over those that worked."""

    mean: Array
    slack: Array
    collapse: Array
    worst: Array
    best: Array
    failed: Array  # a fraction
    culprit: PyTree  # a theta that failed, if any did

    def filled(self, floor: Array) -> Array:
        """The mean when every failed draw scores `floor`."""
        xp = trees.namespace(self.mean, floor)
        return xp.where(self.failed > 0, self.mean + self.failed * (floor - self.mean), self.mean)


class Estimator(Struct):
    _static = ("batch_size",)

    def __init__(
        self, model: Model, belief: Belief, terms: Sequence[Term], factors: Any, batch_size: int
    ) -> None:
        self.model, self.belief, self.batch_size = model, belief, batch_size
        self.terms, self.factors = list(terms), list(factors)
        self.offset = 0.0

    @property
    def networks(self) -> list[Any]:
        """For each term, None or a stack of its networks. The first of a stack is in use."""
        return [term.networks for term in self.terms]

    @property
    def learns(self) -> bool:
        return bool(jax.tree.leaves(self.networks))

    def with_networks(self, networks: list[Any]) -> Self:
        pairs = zip(self.terms, networks)
        return self._replace(terms=[t if n is None else t._replace(networks=n) for t, n in pairs])

    def with_network(self, network: list[Any]) -> Self:
        return self.with_networks(jax.tree.map(lambda leaf: leaf[None], network))

    def for_ascent(self) -> Self:
        return self._replace(terms=[term.for_ascent() for term in self.terms])

    def simulations(self, count: int | None = None) -> int:
        """How many it takes to score `count` replicates at one design; by default, a batch."""
        count = self.batch_size if count is None else count
        return count + sum(term.simulations(count) for term in self.terms)

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        """NaN marks a replicate whose data or utility were not finite."""
        parts = [term.scores(key, trial) for term in self.terms]
        values: Array = self.offset + sum(f * part.values for f, part in zip(self.factors, parts))
        worked = trees.finite_rows(trial.data) & jnp.isfinite(values)
        zeros = jnp.zeros(values.shape)
        return Scores(
            jnp.where(worked, values, jnp.nan),
            zeros + sum(factor * part.slack for factor, part in zip(self.factors, parts)),
            jnp.stack([zeros + part.collapse for part in parts], axis=1),
            zeros + sum(part.loss for part in parts),
        )

    def batch(self, key: keys.Key, design: PyTree, index: Array) -> tuple[Batch, Array]:
        """The summary of a batch, and its training loss."""
        own_key, shared_key = keys.split(key, 2)
        subkeys = batch_keys(own_key, self.batch_size)
        thetas = over_rows(self.belief.for_batch(index).draw_theta, keys.derive(subkeys, 0))
        scores = self.scores(
            shared_key, simulate_trial(self.model, self.belief, design, subkeys, thetas)
        )
        worked = ~jnp.isnan(scores.values)
        count = jnp.maximum(worked.sum(), 1).astype(scores.values.dtype)
        best = jnp.where(worked, scores.values, -jnp.inf).max()
        # Summing differences keeps the digits that a large offset would round away.
        origin = jax.lax.stop_gradient(
            jnp.where(worked.any(), scores.values[jnp.argmax(worked)], 0)
        )

        def mean(array: Array) -> Array:
            return trees.select(worked, array, 0.0).sum(axis=0) / count

        summary = Batch(
            origin + mean(scores.values - origin),
            mean(scores.slack),
            mean(scores.collapse),
            jnp.where(worked, scores.values, jnp.inf).min(),
            best,
            (~worked).astype(best.dtype).mean(),
            trees.take(thetas, jnp.argmin(worked)),
        )
        return summary, mean(scores.loss)
