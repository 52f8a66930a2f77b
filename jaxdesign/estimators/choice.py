"""Choosing how to compute each summand of a utility, from a problem's traits. No JAX runs here."""

from typing import NamedTuple

from jaxdesign.estimators.fitted.learned import Learned
from jaxdesign.estimators.fitted.mixture import Mixture
from jaxdesign.estimators.information.classical import Classical, Linearised
from jaxdesign.estimators.information.matrices import count_subject_normals
from jaxdesign.estimators.nested.monte_carlo import MarginalEntropy, Nested
from jaxdesign.estimators.nested.reweighting import KernelReweighted, Reweighted
from jaxdesign.estimators.pooled import Pooled
from jaxdesign.estimators.proposed import Proposed
from jaxdesign.estimators.terms import Direct, Gradient, Term
from jaxdesign.estimators.traits import AMPLE, Traits
from jaxdesign.models.particles import Particles
from jaxdesign.utilities.base import Criterion, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Spreads

_ASKED_FOR: dict[str, type[Term]] = {
    "mixture": Mixture,
    "learned": Learned,
    "abc": KernelReweighted,
    "marginal_entropy": MarginalEntropy,
}
_SHORT_DATA, _FEW_DIMENSIONS = 6, 12  # up to which a mixture fits as well as a network
_LEAST_TO_LEARN = 1000  # simulations in a batch; with fewer, a network cannot be trained either
_HOPELESS = 0.25  # collapse beyond which a fit may do better than a contrastive bound
_MOST_FAILURES = 0.05  # of the draws; a gradient does not see a design that fails more often


class Rung(NamedTuple):
    """One way to compute a summand. A later rung takes over where an earlier one collapses."""

    term: type[Term]
    reason: str
    least_collapse: float = 0.0  # before which it is not tried
    is_last_resort: bool = False  # it must score higher to take over, and is doubted if it does


def _fitted(part: Criterion, traits: Traits, because: str) -> Rung:
    data = traits.profile.summary_size
    if traits.job_size < _LEAST_TO_LEARN:
        return Rung(Mixture, f"{because}, and the budget is too small for a network")
    if traits.purpose == "chain":
        return Rung(Learned, f"{because}, and a fit at each step of a chain would be slow")
    is_short = data <= _SHORT_DATA and data + traits.target_size(part) <= _FEW_DIMENSIONS
    if traits.purpose == "search" and not traits.problem.space.continuous.any():
        is_short = data <= 4 * _SHORT_DATA  # a network generalises badly between discrete designs
    if is_short:
        return Rung(Mixture, f"{because}, and the data are short")
    return Rung(Learned, f"{because}, and the data are long")


def _source(traits: Traits) -> str:
    if traits.has_likelihood:
        return "there is a likelihood"
    if traits.structure.noise is not None:
        return "the simulator's noise only shifts and scales"
    return "the readings are independent given theta"


def _for_information(part: Information, traits: Traits) -> list[Rung]:
    is_whole = traits.is_about_everything(part)
    if not (is_whole or traits.purpose != "chain" and traits.can_propose(part)):
        return [_fitted(part, traits, "the rest of theta cannot be integrated out on its own")]
    if traits.likelihood_kind is None:
        return [_fitted(part, traits, "there is no likelihood")]
    if not is_whole:
        return [Rung(Proposed, f"{_source(traits)}, and a nuisance needs an integral of its own")]
    first = Rung(Nested, _source(traits))
    if part.option("num_inner") or traits.purpose == "chain":
        return [first]
    if traits.can_propose(part):
        return [first, Rung(Proposed, "draws of the belief miss so sharp a posterior")]
    if part.method != "auto" or traits.job_size < _LEAST_TO_LEARN:
        return [first]
    return [first, Rung(Mixture, "the bound saturates and theta is not real", _HOPELESS, True)]


def _should_pool(part: Criterion, traits: Traits) -> bool:
    """Whether one model of the posterior across all designs is the best use of few simulations."""
    parts = [other for _, other in traits.problem.utility.summands()]
    return (
        traits.purpose == "search"
        and traits.affordable < AMPLE
        and not traits.has_likelihood
        and sum(isinstance(other, Criterion) for other in parts) == 1
        and part.method == "auto"
        and not part.options
        and not part.simulates_target
        and not part.num_classes(traits.belief.template())
    )


def _should_linearise(part: Criterion, traits: Traits) -> bool:
    return (
        traits.purpose == "search"
        and isinstance(part, Information)
        and not part.options
        and count_subject_normals(traits) is not None
        and traits.can_propose(part)
    )


def choose_rungs(part: Utility, traits: Traits) -> list[Rung]:
    if not isinstance(part, Criterion):
        return [Rung(Direct, "the utility is a function of each draw")]
    if part.method in _ASKED_FOR:
        return [Rung(_ASKED_FOR[part.method], "it was asked for")]
    if isinstance(part, Fisher):
        return [Rung(Classical, "the criterion is a function of it")]
    if _should_linearise(part, traits):
        return [Rung(Linearised, "the subjects are independent, and smooth in normal effects")]
    if _should_pool(part, traits):
        return [Rung(Pooled, "there is no likelihood, and simulations are few")]
    if isinstance(part, Information):
        return _for_information(part, traits)
    if not traits.has_likelihood:
        return [_fitted(part, traits, "there is no likelihood")]
    first = Rung(Reweighted, "there is a likelihood")
    if part.method != "auto":
        return [first]
    return [first, _fitted(part, traits, "the reweighted draws collapse")]


def choose_for_spreads(traits: Traits) -> tuple[type[Term], Criterion]:
    """A term whose `spreads` are the posterior sds, and the criterion to build it for."""
    whole, spreads = Information(None, "belief", "auto", {}), Spreads(None, "auto", {})
    if isinstance(traits.belief, Particles) and traits.can_propose(whole):
        # A proposal is weighed by a density fitted to the particles, which misses their thin tails.
        return _fitted(spreads, traits, "the belief has no density").term, spreads
    if traits.likelihood_kind and not traits.likelihood_kind.learns and traits.can_propose(whole):
        return Proposed, whole
    if traits.has_likelihood:
        return Reweighted, spreads
    return _fitted(spreads, traits, "there is no likelihood").term, spreads


def choose_gradient(terms: list[Term], traits: Traits) -> tuple[Gradient | None, str]:
    """The kind of gradient that is right, if any is, and why."""
    outcomes = traits.ledger.outcomes
    if not all(term.is_smooth for term in terms):
        return None, "this utility has no useful derivative"
    if outcomes.num_failed > _MOST_FAILURES * outcomes.num_scored:
        return None, "many draws fail"
    if not any(term.reads_data for term in terms):
        return "pathwise", "the information matrix moves smoothly with the design"
    obstacle: str | None = "the readings are binned"
    if all(term.has_pathwise_gradient for term in terms):
        obstacle = traits.pathwise_obstacle
    if obstacle is None:
        return "pathwise", "the data move smoothly with the design"
    has_score = all(term.has_score_gradient(traits.problem.model) for term in terms)
    if has_score and traits.score_obstacle is None:
        return "score", f"{obstacle}, but the likelihood is smooth in the design"
    return None, obstacle
