"""Where the outcomes are few enough to list, a sum over them takes the place of simulation."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.criteria import of_classes
from jaxdesign.estimators.importance.sizing import Need, Sizes
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.terms import Differentiation, Outcomes, Scores, targets_of
from jaxdesign.models.model import Model
from jaxdesign.models.programs import ModelCalls
from jaxdesign.utilities.base import Criterion

_MOST_OUTCOMES = 32  # beyond which drawing outcomes is cheaper than listing them
_MOST_UNLISTED = 1e-3  # the chance of an outcome that the list lacks
_PILOT_DRAWS = 4096
_SEARCH_DRAWS, _REPORT_DRAWS = 1024, 8192  # of the belief


def every_outcome(model: Model, traits: Any) -> PyTree | None:
    """All that the experiment can give, if they are few and the likelihood sums to one on them."""
    space, rows = traits.problem.space, np.arange(_PILOT_DRAWS)
    traits.ledger.spend(len(rows))
    calls, thetas = ModelCalls(model, space.template()), trees.take(traits.thetas, rows)
    designs = trees.take(space.decode(traits.coded), rows % len(traits.coded))
    data = calls.simulate(keys.derive(keys.PILOT, rows), thetas, designs)
    distinct = trees.first_of_each(trees.flatten_rows(data))
    if len(distinct) > _MOST_OUTCOMES or not trees.finite_rows(data).all():
        return None
    outcomes = trees.take(data, distinct)
    logs = calls.grouped(
        trees.repeated(outcomes, len(rows)), trees.take(thetas, rows[:, None]), designs
    )
    return outcomes if (np.abs(np.exp(logs).sum(axis=2) - 1) < _MOST_UNLISTED).all() else None


def chances_of(model: Model, outcomes: PyTree, thetas: PyTree, design: PyTree) -> Array:
    """With axes (outcome, theta)."""

    def column(theta: PyTree) -> Array:
        return jax.vmap(model.log_prob, (0, None, None))(outcomes, theta, design)

    return jnp.exp(over_rows(column, thetas).T)


def safe_log(chances: Array) -> Array:
    return jnp.log(jnp.maximum(chances, 1e-30))


class ExactSum(ImportanceSampling):
    """Each replicate is a theta, which scores its mean over the outcomes.

    Its `degeneracy` is the chance of an outcome that the list lacks, at the design that is scored.
    """

    _static = (*ImportanceSampling._static, "is_pooled")
    _host = (*ImportanceSampling._host, "is_smooth")
    label = "a sum over every outcome"
    is_in_pieces = reads_data = has_bounds = is_smooth = False
    most_degeneracy = _MOST_UNLISTED
    batch_size = _SEARCH_DRAWS
    outcomes: PyTree
    is_pooled: bool  # whether the replicates are among the draws of each posterior

    @staticmethod
    def serves(part: Criterion, traits: Any) -> bool:
        is_of_draws = part.is_smooth or part.num_classes(traits.belief.template())
        return bool(is_of_draws) and not part.simulates_target and traits.outcomes is not None

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        return cls(part, traits.likelihood)._replace(
            traits=traits,
            outcomes=traits.outcomes,
            sizes=Sizes(_SEARCH_DRAWS),
            is_pooled=traits.purpose != "chain" and traits.truths is None,
            is_smooth=part.is_smooth and traits.is_differentiable("score"),
        )

    def _for_need(self, need: Need) -> Self:
        draws = _REPORT_DRAWS if need.is_report else _SEARCH_DRAWS
        return self._replace(need=need, sizes=Sizes(draws))

    def for_any_gain(self) -> Self:
        return self

    def sharper(self, degeneracy: float) -> Any:
        term = ImportanceSampling.build(self.criterion, self.traits)
        return term.for_report() if self.need.is_report else term

    def simulations(self, batch_size: int) -> int:
        return batch_size

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        if degeneracy <= _MOST_UNLISTED:
            return None
        return (
            f"it leaves out outcomes with a chance of {degeneracy:.2g}, which no pilot saw. Give "
            "the utility a num_inner, so that they are simulated."
        )

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        count, thetas, belief = len(outcomes.subkeys), outcomes.thetas, outcomes.belief
        first = 0 if self.is_pooled else count
        if (extra := self.sizes.num_shared + first - count) > 0:
            more = jax.lax.stop_gradient(belief.draws_at(key, count + jnp.arange(extra)))
            thetas = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), thetas, more)
        found = chances_of(self.model, self.outcomes, thetas, outcomes.design)
        works = jnp.isfinite(found).all(axis=0)
        found = jnp.where(works, found, 0)
        chances, thetas = found[:, :count], trees.take(thetas, slice(first, None))
        prior = works[first:] / works[first:].sum()
        joint = found[:, first:] * prior
        if self.need.is_gain:
            values = (chances * (safe_log(chances) - safe_log(joint.sum(axis=1))[:, None])).sum(0)
        else:
            judged = self._judged(key, thetas, prior, joint + 1e-30 * prior, outcomes.design)
            values = jnp.tensordot(chances, judged, (0, 0))
        unlisted = jnp.abs(1 - chances.sum(axis=0))
        return Scores(trees.select(works[:count], values, jnp.nan), degeneracy=unlisted)

    def _judged(
        self, key: keys.Key, thetas: PyTree, prior: Array, joint: Array, design: PyTree
    ) -> Array:
        """Each outcome's posterior."""
        subkeys = keys.derive(key, jnp.arange(len(prior)))
        points = targets_of(self.criterion, self.model, subkeys, thetas, design)
        if num_classes := self.criterion.num_classes(trees.take(thetas, 0)):
            is_member = points[:, 0] == jnp.arange(num_classes)[:, None]
            return of_classes(self.criterion, is_member @ joint.T, is_member @ prior + 1e-30)
        is_usable = trees.finite_rows(points)
        points = trees.select(is_usable, points, points[jnp.argmax(is_usable)])

        def one(masses: Array) -> Array:
            return self.criterion.judge(
                points, masses / masses.sum(), jnp.ones(()), points[0], design
            )

        return jax.vmap(one)(joint * is_usable)

    def surrogate(
        self, key: keys.Key, outcomes: Outcomes, how: Differentiation
    ) -> tuple[Scores, Array]:
        scores = self.scores(key, outcomes)
        return scores, scores.values
