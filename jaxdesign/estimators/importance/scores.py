"""The estimator of every criterion, wherever a likelihood can be had.

Each simulated outcome's posterior is a weighted sample: draws of the belief while they cover it,
and otherwise proposals at its modes too. The gain about a part of theta is the gain about all of
it, less that about the rest given that part.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import mapped, piece, summed
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance import criteria, gradients, posteriors, proposals
from jaxdesign.estimators.importance.posteriors import Block, Gains, Likelihoods, Posteriors, Sums
from jaxdesign.estimators.importance.sizing import Need, Sizes
from jaxdesign.estimators.importance.standardisation import StandardBelief
from jaxdesign.estimators.terms import Differentiation, Outcomes, Scores, Term, mean_target
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion

# The belief's share in an emulated posterior, so that one outcome that it botches costs few nats.
_DISTRUST = 0.005


@piece("source", "is_report", effort="none")
def _gain_scores(
    at_truth: Array, gains: Gains, given: Gains | None, *, source: str, is_report: bool
) -> Scores:
    if given is not None:
        gains = criteria.gain_about_part(gains, given, is_bound=is_report)
    values, bound_gap = gains.averaged, gains.bound_gap
    if is_report and source != "given":
        values = gains.at_truth  # only the truth tests a likelihood
        if source == "emulated":
            values = jnp.logaddexp(values + math.log1p(-_DISTRUST), math.log(_DISTRUST))
        bound_gap = gains.averaged - values
    return Scores(jnp.where(jnp.isfinite(at_truth), values, jnp.nan), bound_gap, gains.degeneracy)


@piece("is_tested")
def _criterion_scores(
    criterion: Criterion,
    model: Model,
    outcomes: Outcomes,
    key: keys.Key,
    at_truth: Array,
    whole: Posteriors,
    *,
    is_tested: bool,
) -> Scores:
    problem = (criterion, model, keys.derive(key, -1), outcomes)
    judge, shares = criteria.judgement(*problem, whole, is_tested)
    scores = judge(shares)
    is_possible = jnp.isfinite(at_truth)
    if not criterion.trusts_truths:
        is_possible = whole.log_likelihoods[1:].max(axis=0) > posteriors.NOTHING / 2
    return scores._replace(values=trees.select(is_possible, scores.values, jnp.nan))


class WeightedDraws(Term):
    """The pure part. `ImportanceSampling` adds the choice of its sizes."""

    _static: ClassVar[tuple[str, ...]] = ("sizes", "need", "source", "marker", "worth", "num_held")
    is_in_pieces = True

    criterion: Criterion
    model: Model  # with the likelihood
    source: str  # of that
    need: Need
    sizes: Sizes
    standard: StandardBelief | None  # if it proposes
    num_held: int | None  # of the coordinates, if a nuisance follows them
    # If the belief is a finite sample: an entry that tells its draws apart, and their number.
    marker: int | None
    worth: float

    @property
    def is_tested(self) -> bool:
        """Whether it scores an emulator's posteriors by the thetas that made the real data."""
        return self.source == "emulated" and self.need.is_report

    def for_round(self, key: keys.Key, outcomes: Outcomes, earlier: PyTree, count: Array) -> Self:
        mean = functools.partial(mean_target, self.criterion, self.model, outcomes.belief)
        return self._replace(criterion=self.criterion.given(mean))

    def _blocks(
        self, key: keys.Key, outcomes: Outcomes, likelihoods: Likelihoods, first: int, count: int
    ) -> tuple[Callable[[Array], Block], int]:
        """A function from an index to a block of these draws of the belief, and their number."""
        belief, size = outcomes.belief, posteriors.block_size(count, outcomes.data)
        if outcomes.batch_index is not None:
            belief = belief.for_batch(outcomes.batch_index)

        def block(index: Array) -> Block:
            rows = (outcomes.thetas, first + index * size, np.int32(first + count))
            return posteriors.shared_block(
                likelihoods, belief, key, *rows, size=size, marker=self.marker
            )

        return block, -(-count // size)

    def _shared(
        self, key: keys.Key, outcomes: Outcomes, likelihoods: Likelihoods, first: int, count: int
    ) -> list[Block]:
        if not count:
            return []
        block, number = self._blocks(key, outcomes, likelihoods, first, count)
        return mapped(block, posteriors.indices_below(number))

    @property
    def _shared_worth(self) -> float:
        """Draws of a finite sample are worth no more than it is."""
        return 1 / (1 / self.sizes.num_shared + 1 / self.worth)

    def _likelihoods(self, outcomes: Outcomes) -> Likelihoods:
        design, data = outcomes.design, outcomes.data
        if not self.criterion.trusts_truths:  # whose likelihood may then be zero
            nothing = np.zeros(len(outcomes.subkeys), trees.real_dtype())
            return Likelihoods(self.model, design, data, nothing)
        at_truth = programs.paired(self.model, design, data, outcomes.thetas)
        return Likelihoods(self.model, design, data, at_truth)

    def _posteriors(
        self, key: keys.Key, outcomes: Outcomes, likelihoods: Likelihoods
    ) -> tuple[Posteriors, Posteriors | None]:
        """Of all of theta, and of any nuisance given the rest."""
        sizes, count = self.sizes, self.sizes.num_shared
        shared = self._shared(key, outcomes, likelihoods, 0, count)
        if self.standard is None:
            worth = self._shared_worth
            draws = [posteriors.evenly_weighted(x, math.log(worth / count)) for x in shared]
            return Posteriors(outcomes.thetas, [], draws, -math.log(worth), worth), None
        scouts = self._shared(key, outcomes, likelihoods, count, sizes.num_scouts)
        problem = (self.standard, likelihoods, outcomes.subkeys, outcomes.thetas)
        whole = proposals.proposed(*problem, (shared, scouts), sizes)
        if self.num_held is None:
            return whole, None
        return whole, proposals.proposed_given(*problem, self.num_held, sizes)

    def _nested_gains(self, key: keys.Key, outcomes: Outcomes, likelihoods: Likelihoods) -> Gains:
        """A block at a time, so that any number of draws fits in memory."""
        count, worth = self.sizes.num_shared, self._shared_worth
        block, number = self._blocks(key, outcomes, likelihoods, 0, count)

        def sums(index: Array) -> Sums:
            return posteriors.evenly_weighted(block(index), math.log(worth / count)).sums

        return posteriors.gains_of(summed(sums, posteriors.merged, number), -math.log(worth), worth)

    def _of_gains(
        self, likelihoods: Likelihoods, whole: Gains, given: Gains | None = None
    ) -> Scores:
        options = {"source": self.source, "is_report": self.need.is_report}
        return _gain_scores(likelihoods.at_truth, whole, given, **options)

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        likelihoods = self._likelihoods(outcomes)
        if self.need.is_gain and self.standard is None:
            return self._of_gains(likelihoods, self._nested_gains(key, outcomes, likelihoods))
        whole, given = self._posteriors(key, outcomes, likelihoods)
        if self.need.is_gain:
            return self._of_gains(likelihoods, whole.gains(), given and given.gains())
        problem = (self.criterion, self.model, outcomes, key)
        return _criterion_scores(*problem, likelihoods.at_truth, whole, is_tested=self.is_tested)

    def surrogate(
        self, key: keys.Key, outcomes: Outcomes, how: Differentiation
    ) -> tuple[Scores, Array]:
        design, data = jax.lax.stop_gradient((outcomes.design, outcomes.data))
        fixed = outcomes._replace(design=design, data=data)
        likelihoods = self._likelihoods(fixed)
        whole, given = self._posteriors(key, fixed, likelihoods)
        if self.need.is_gain:
            scores = self._of_gains(likelihoods, whole.gains(), given and given.gains())
            if gradients.sums_over_shared(whole, how):
                return scores, gradients.shared_surrogate(self.model, outcomes, whole)
            influence = gradients.of_gain(outcomes.subkeys, whole, given, how)
        else:
            problem = (self.criterion, self.model)
            rest = (outcomes, key, likelihoods.at_truth, whole)
            scores = _criterion_scores(*problem, *rest, is_tested=self.is_tested)
            judgement = criteria.judgement(*problem, keys.derive(key, -1), fixed, whole)
            influence = gradients.of_criterion(outcomes.subkeys, whole, *judgement)
        # The values move only through their targets, such as a prediction's own noise.
        return scores, scores.values + gradients.surrogate(self.model, outcomes, influence, how)
