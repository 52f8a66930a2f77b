"""The gain about a part of theta in a live round, where the belief has no density at hand.

For each of some particles, those that are nearest to it in that part are draws of the rest.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.failures import marked
from jaxdesign.estimators.importance.exact_sum import chances_of, safe_log
from jaxdesign.estimators.importance.posteriors import Gains, Sums, missed_gain
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.terms import Outcomes, Scores, simulate_outcomes
from jaxdesign.models.programs import paired
from jaxdesign.utilities.base import Criterion

_NUM_NEIGHBOURS = 64
_NEIGHBOURHOOD = 4096  # particles, among which they are sought


def _entropy(chances: Array) -> Array:
    """Over the first axis."""
    return -(chances * safe_log(chances)).sum(axis=0)


class NearestNeighbours(ImportanceSampling):
    has_bounds = reads_data = False
    outcomes: PyTree  # all that a round can give, or None
    anchors: PyTree  # thetas that are spread evenly along the part
    neighbours: PyTree  # of each anchor in turn

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        return cls(part, traits.likelihood)._replace(outcomes=traits.outcomes)

    @property
    def label(self) -> str:  # type: ignore[override]
        name = "nested Monte Carlo" if self.outcomes is None else "a sum over every outcome,"
        return f"{name} on the nearest particles"

    def simulations(self, batch_size: int) -> int:
        return batch_size if self.outcomes is None else 0

    def for_round(self, key: keys.Key, outcomes: Outcomes, earlier: PyTree, count: Array) -> Self:
        size = len(outcomes.subkeys)
        sample = outcomes.belief.draws_at(key, -1 - jnp.arange(_NEIGHBOURHOOD))
        targets = over_rows(
            lambda theta: self.criterion.target(self.model, key, theta, None), sample
        )
        targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-30)
        rows = jnp.argsort(targets[:, 0])[(2 * jnp.arange(size) + 1) * len(targets) // (2 * size)]
        distances = ((targets.T[:, rows, None] - targets.T[:, None]) ** 2).sum(axis=0)
        # Ties, which a label gives, are broken differently for each anchor.
        distances = distances + 1e-9 * keys.uniform(key, distances.shape)
        distances = distances.at[jnp.arange(size), rows].set(jnp.inf)
        nearest = jax.lax.top_k(-distances, _NUM_NEIGHBOURS)[1].ravel()
        return self._replace(
            anchors=trees.take(sample, rows), neighbours=trees.take(sample, nearest)
        )

    def _summed_exactly(self, design: PyTree) -> Scores:
        chances = chances_of(self.model, self.outcomes, self.neighbours, design)
        halves = chances.reshape(len(chances), -1, _NUM_NEIGHBOURS // 2, 2).mean(axis=2)
        given = halves.mean(axis=2)
        # The jackknife removes the entropy that a mean of so few neighbours loses.
        entropy = 2 * _entropy(given) - _entropy(halves).mean(axis=1)
        marginal = jnp.nanmean(given, axis=1, keepdims=True)
        return Scores(-(given * safe_log(marginal)).sum(axis=0) - entropy)

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        if self.outcomes is not None:
            return self._summed_exactly(outcomes.design)
        model, design = self.model, outcomes.design
        outcomes = simulate_outcomes(model, outcomes.belief, design, outcomes.subkeys, self.anchors)
        likelihoods = self._likelihoods(outcomes)
        repeated = jax.tree.map(lambda x: jnp.repeat(x, _NUM_NEIGHBOURS, axis=0), outcomes.data)
        logs = paired(model, design, repeated, self.neighbours)
        sums = Sums.of(likelihoods.relative(logs.reshape(-1, _NUM_NEIGHBOURS).T))
        given = Gains.of(sums, -jnp.log(_NUM_NEIGHBOURS), _NUM_NEIGHBOURS)
        whole = self._nested_gains(key, outcomes, likelihoods)
        # The two bounds' biases tend to cancel.
        first, second = (gains.averaged + missed_gain(gains.bound_gap) for gains in (whole, given))
        values = marked(first - second, (likelihoods.at_truth, outcomes.data))
        return Scores(values, degeneracy=whole.degeneracy)
