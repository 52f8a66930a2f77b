"""The estimator of every criterion, wherever a likelihood can be had.

Each simulated outcome's posterior is a weighted sample: draws of the belief while they cover it,
and otherwise proposals at its modes too. The gain about a part of theta is the gain about all of
it, less that about the rest given that part.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import mapped, piece, summed
from jaxdesign.core.struct import Array
from jaxdesign.estimators.importance import criteria, gradients, posteriors, proposals
from jaxdesign.estimators.importance.posteriors import Block, Gains, Likelihoods, Posteriors, Sums
from jaxdesign.estimators.importance.sizing import Need, Sizes
from jaxdesign.estimators.importance.standardisation import StandardBelief
from jaxdesign.estimators.terms import Differentiation, Outcomes, Scores, Term, loose_bound
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import lost_gain
from jaxdesign.models import programs
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information, information_gain
from jaxdesign.utilities.moments import Spreads

_EMULATED_BATCH = 32  # a network is dear for every pair, so a larger batch would save nothing
_CHECKING_SHARED = 4096  # for the bounds that a fitted density is held against
_UNRELIABLE = 0.05  # degeneracy, for a criterion other than the gain
_CAUTION = 1.4  # on a learned likelihood's loss, which few simulations measure only roughly
_BROKEN_SHARE = 0.25  # of the gain that an emulator may lose, before its design is doubted too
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


@piece()
def _criterion_scores(
    criterion: Criterion,
    model: Model,
    outcomes: Outcomes,
    key: keys.Key,
    at_truth: Array,
    whole: Posteriors,
) -> Scores:
    judge, shares = criteria.judgement(criterion, model, keys.derive(key, -1), outcomes, whole)
    scores = judge(shares)
    return scores._replace(values=trees.select(jnp.isfinite(at_truth), scores.values, jnp.nan))


class ImportanceSampling(Term):
    _static: ClassVar[tuple[str, ...]] = ("sizes", "need", "source", "marker", "worth", "num_held")
    _host: ClassVar[tuple[str, ...]] = ("traits", "likelihood", "nuisances", "is_fixed", "is_free")
    is_in_pieces = True
    traits: Any = None
    likelihood: Likelihood
    nuisances: tuple[int, ...] = ()  # entries of the flat theta that a gain is not about
    is_fixed = False  # whether the user or the caller has set its sizes

    def __init__(self, criterion: Criterion, likelihood: Likelihood) -> None:
        self.criterion, self.likelihood = criterion, likelihood
        self.model, self.source = likelihood.model, likelihood.source
        self.is_free = self.source == "emulated"
        self.need = Need(isinstance(criterion, Information), is_emulated=self.is_free)
        self.sizes = self.need.first
        self.standard: StandardBelief | None = None  # if it proposes
        self.num_held: int | None = None  # of the coordinates, if a nuisance follows them
        # If the belief is a finite sample: an entry that tells its draws apart, and their number.
        self.marker: int | None = None
        self.worth = math.inf

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        term = cls(part, traits.likelihood)._replace(traits=traits)
        if traits.purpose not in ("chain", "round") and traits.sample_marker is not None:
            term = term._replace(marker=traits.sample_marker, worth=traits.sample_size)
        if count := part.option("num_inner"):
            width = 0 if term.need.is_gain else 4 * trees.size(traits.belief.template()) + 16
            memory.require("Lower num_inner.", on_device=count * width)
            return term.with_sizes(Sizes(min(count, 2**30)))._replace(is_fixed=True)
        if term.need.is_gain and (nuisances := traits.nuisances(part)):
            return term._replace(nuisances=nuisances).proposing()
        return term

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
        return _criterion_scores(*problem, likelihoods.at_truth, whole)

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
            scores = _criterion_scores(*problem, outcomes, key, likelihoods.at_truth, whole)
            judgement = criteria.judgement(*problem, keys.derive(key, -1), fixed, whole)
            influence = gradients.of_criterion(outcomes.subkeys, whole, *judgement)
        # The values move only through their targets, such as a prediction's own noise.
        return scores, scores.values + gradients.surrogate(self.model, outcomes, influence, how)

    @property
    def label(self) -> str:  # type: ignore[override]
        name = "nested Monte Carlo" if self.need.is_gain else "reweighted draws"
        if self.standard is not None:
            name += " with a proposal for each outcome"
        return name + self.likelihood.suffix

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "lower bound" if self.need.is_gain and not self.uses_likelihood else "estimate"

    @property
    def has_bounds(self) -> bool:  # type: ignore[override]
        return self.need.is_gain and self.uses_likelihood

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.source == "given"

    @property
    def is_emulated(self) -> bool:  # type: ignore[override]
        return self.source == "emulated"

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.is_smooth and not self.criterion.follows_design

    @property
    def smooths_belief(self) -> bool:  # type: ignore[override]
        return self.standard is not None

    @property
    def offset_error(self) -> float:  # type: ignore[override]
        return self.standard.error if self.standard and self.need.is_gain else 0.0

    @property
    def most_degeneracy(self) -> float:  # type: ignore[override]
        return 1.0 if self.is_fixed else self.need.most_degeneracy(self.sizes)

    def has_score_gradient(self, model: Model) -> bool:
        return True

    def with_sizes(self, sizes: Sizes) -> Self:
        standard = self.standard or (sizes.num_own and self.traits.standard_belief(self.nuisances))
        if not sizes.num_own:
            return self._replace(sizes=sizes, standard=None, num_held=None)
        if not standard:
            raise ValueError("Proposals need a belief with a density.")
        if self.traits and self.traits.purpose == "chain":  # whose replicates must stand alone
            sizes = sizes._replace(shares_curvature=False)
        num_held = sum(entry not in self.nuisances for entry in standard.coordinates.entries.real)
        held = num_held if self.nuisances else None
        return self._replace(sizes=sizes, standard=standard, num_held=held)

    def proposing(self) -> Self:
        standard = self.standard or self.traits.standard_belief(self.nuisances)
        return self.with_sizes(self.need.proposing(standard.coordinates.dimension))

    def for_any_gain(self) -> Self:
        """With proposals, if they can be had."""
        has_density = not self.is_fixed and self.traits.standard_belief(self.nuisances) is not None
        return self.proposing() if has_density else self

    def with_num_inner(self, count: int) -> Self:
        """Any proposal makes a quarter of the draws."""
        own = self.sizes.num_own and math.ceil(count / 4)
        sizes = self.sizes._replace(num_shared=max(count - own, 1), num_own=own)
        return self.with_sizes(sizes)._replace(is_fixed=True)

    def _for_need(self, need: Need) -> Self:
        term = self._replace(need=need)
        if self.standard is not None:
            return term.proposing()
        return term if self.is_fixed else term.with_sizes(max(self.sizes, need.first))

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        return self._replace(likelihood=likelihood, model=likelihood.model)

    def for_report(self) -> Self:
        if self.need.is_report:
            return self
        return self._replace(is_free=False)._for_need(self.need._replace(is_report=True))

    def for_spreads(self) -> Self:
        changes = {"nuisances": (), "is_free": self.is_emulated, "is_fixed": False}
        term = self._replace(criterion=Spreads(None, "auto", {}), **changes)
        if self.nuisances:  # whose coordinates were chosen for them
            term = term._replace(standard=self.traits.standard_belief(()))
        return term._for_need(self.need._replace(is_gain=False))

    def for_gain(self) -> Self:
        if self.need.is_gain:
            return self
        need = self.need._replace(is_gain=True)
        return self._replace(criterion=information_gain(), need=need).with_sizes(need.first)

    def on_own_draws(self) -> Self | None:
        if self.standard is None or self.nuisances or not self.has_bounds:
            return None
        return self.with_sizes(Sizes(_CHECKING_SHARED))

    def sharper(self, degeneracy: float) -> Self | None:
        need, sizes = self.need, self.sizes
        if self.standard is not None:
            larger = need.more_proposed(sizes, self.standard.coordinates.dimension)
            return larger and self.with_sizes(larger)
        if self.traits.standard_belief(()) is not None:
            proposing = self.proposing()
            if not need.is_in_reach(sizes, degeneracy, self.batch_size * proposing._evaluations):
                return proposing
        larger = need.more_shared(sizes)
        return larger and self.with_sizes(larger)

    @property
    def _evaluations(self) -> int:
        """Of the likelihood for one outcome, apart from the draws that all share."""
        if self.standard is None:
            return 1
        dimension = self.standard.coordinates.dimension
        count = self.sizes.evaluations(dimension, self.standard.num_labelled_starts)
        if self.num_held is not None:
            one_start = self.sizes._replace(num_starts=0)
            count += one_start.evaluations(dimension - self.num_held, 0)
            count += self.sizes.num_own
        return count

    @property
    def batch_size(self) -> int:
        width = trees.size(self.model.prior.template())
        elements = self._evaluations * width // max(self.sizes.num_steps, 1)
        if not self.need.is_gain:
            elements += self.sizes.num_shared
        return memory.rows_per_chunk(
            elements, _EMULATED_BATCH if self.is_emulated else programs.BLOCK
        )

    @property
    def num_compared(self) -> int:
        return self.sizes.num_shared + self.sizes.num_scouts

    @property
    def elements_per_replicate(self) -> int:
        if self.need.is_gain and self.standard is None:
            return super().elements_per_replicate
        return 4 * self.num_compared

    def simulations(self, batch_size: int) -> int:
        if self.is_emulated:
            return 0
        thetas = batch_size * self._evaluations + self.num_compared
        return thetas * (self.likelihood.simulations_per_theta + self.criterion.simulates_target)

    def stored(self) -> Any:
        return tuple(self.sizes)

    def restored(self, stored: Any) -> Self:
        if not isinstance(stored, tuple | list) or len(stored) != len(self.sizes):
            raise ValueError("The stored sizes are of another version.")
        return self.with_sizes(Sizes(*stored))

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        cause = "the posteriors are too far from normal for all their modes to be found"
        remedy = (
            "Ask about fewer parameters, or transform them so that the posterior is nearer to "
            "normal."
        )
        if self.standard is None:
            cause = (
                "the inner sample is too small: each simulated outcome is compared with only "
                f"{self.sizes.num_shared:,} draws of the belief"
            )
        if self.is_fixed:
            remedy = "Raise num_inner, or leave it out."
        if not self.need.is_gain:
            return (
                f"it is unreliable, because {cause}. {remedy}" if degeneracy > _UNRELIABLE else None
            )
        if loose_bound(degeneracy, bound_gap if self.uses_likelihood else 0, value):
            return f"it is a lower bound that understates the gain, because {cause}. {remedy}"
        if (fit := self.likelihood.fit) is not None:
            bound_gap += lost_gain(fit, value, self.traits.target_size(self.criterion))
            if loose_bound(0, bound_gap, value) and bound_gap > _BROKEN_SHARE * value:
                return (
                    f"the emulator is so far off that the gain may be {bound_gap:.2g} nats higher, "
                    "or it may have misled the search. The design is in doubt too. Raise the "
                    "budget."
                )
        if loose_bound(0, _CAUTION * bound_gap, value):
            return (
                f"it understates the gain, perhaps by {bound_gap:.2g} nats, because the learned "
                "likelihood is not exact. Raise the budget, or give the model a log_likelihood."
            )
        return None
