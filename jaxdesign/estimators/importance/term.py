"""The default estimator as the host sees it: its sizes, what it costs, and when it is in doubt."""

import math
from typing import Any, ClassVar, Self

from jaxdesign.core import memory, trees
from jaxdesign.estimators.importance.scores import WeightedDraws
from jaxdesign.estimators.importance.sizing import Need, Sizes
from jaxdesign.estimators.terms import loose_bound
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import lost_gain
from jaxdesign.models import programs
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information, information_gain
from jaxdesign.utilities.moments import Spreads

_EMULATED_BATCH = 32  # a network is dear for every pair, so a larger batch would save nothing
_CHECKING_SHARED = 4096  # for the bounds that a fitted density is held against
_UNRELIABLE = 0.05  # degeneracy, for a criterion other than the gain
_CAUTION = 1.4  # on a learned likelihood's loss, which few simulations measure only roughly
_BROKEN_SHARE = 0.25  # of the gain that an emulator may misjudge, before its design is doubted too


class ImportanceSampling(WeightedDraws):
    _host: ClassVar[tuple[str, ...]] = ("traits", "likelihood", "nuisances", "is_fixed", "is_free")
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
        self.standard, self.num_held, self.marker, self.worth = None, None, None, math.inf

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        term = cls(part, traits.likelihood)._replace(traits=traits)
        if traits.purpose == "chain":  # whose target is of the real simulator's data
            term = term._replace(is_free=False)
        if traits.purpose not in ("chain", "round") and traits.sample_marker is not None:
            term = term._replace(marker=traits.sample_marker, worth=traits.sample_size)
        if count := part.option("num_inner"):
            width = 0 if term.need.is_gain else 4 * trees.size(traits.belief.template()) + 16
            memory.require("Lower num_inner.", on_device=count * width)
            return term.with_sizes(Sizes(min(count, 2**30)))._replace(is_fixed=True)
        if term.need.is_gain and (nuisances := traits.nuisances(part)):
            return term._replace(nuisances=nuisances).proposing()
        return term

    @property
    def label(self) -> str:  # type: ignore[override]
        name = "nested Monte Carlo" if self.need.is_gain else "reweighted draws"
        if self.standard is not None:
            name += " with a proposal for each outcome"
        return name + self.likelihood.suffix

    @property
    def kind(self) -> str:  # type: ignore[override]
        if self.need.is_gain:
            return "estimate" if self.uses_likelihood else "lower bound"
        return "lower bound" if self.is_tested and self.criterion.is_proper else "estimate"

    @property
    def has_bounds(self) -> bool:
        """Whether its value plus its `bound_gap` is an upper bound."""
        return self.need.is_gain and self.uses_likelihood

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.source == "given"

    @property
    def is_emulated(self) -> bool:
        return self.source == "emulated"

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.is_smooth and not self.criterion.follows_design

    @property
    def offset_error(self) -> float:  # type: ignore[override]
        return self.standard.error if self.standard and self.need.is_gain else 0.0

    @property
    def most_degeneracy(self) -> float:
        """Beyond which it should be `sharper`."""
        return 1.0 if self.is_fixed else self.need.most_degeneracy(self.sizes)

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
        has_labels = standard.num_labelled_starts > 0
        return self.with_sizes(self.need.proposing(standard.coordinates.dimension, has_labels))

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
        """A copy that uses only the belief's draws, if this one leans on its density."""
        if self.standard is None or self.nuisances or not self.has_bounds:
            return None
        return self.with_sizes(Sizes(_CHECKING_SHARED))

    def sharper(self, degeneracy: float) -> Self | None:
        """A dearer copy with less degeneracy, if there is one."""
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
            is_unreliable = degeneracy > _UNRELIABLE
            return f"it is unreliable, because {cause}. {remedy}" if is_unreliable else None
        if (fit := self.likelihood.fit) is not None:
            # The gap is negative if real data teach more than the emulator thinks: no credit to it.
            lost = lost_gain(fit, value, self.traits.target_size(self.criterion))
            misjudged, bound_gap = abs(bound_gap) + lost, max(bound_gap, 0) + lost
            if loose_bound(0, misjudged, value) and misjudged > _BROKEN_SHARE * value:
                return (
                    f"the emulator is so far off that it may misjudge the gain by {misjudged:.2g} "
                    "nats, and may have misled the search. The design is in doubt too. Raise the "
                    "budget."
                )
        if loose_bound(degeneracy, bound_gap if self.uses_likelihood else 0, value):
            return f"it is a lower bound that understates the gain, because {cause}. {remedy}"
        if loose_bound(0, _CAUTION * bound_gap, value):
            return (
                f"it understates the gain, perhaps by {bound_gap:.2g} nats, because the learned "
                "likelihood is not exact. Raise the budget, or give the model a log_likelihood."
            )
        return None
