"""Choosing how to compute each summand of a utility, from a problem's traits."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxdesign.estimators.fitted.forecast import Forecast
from jaxdesign.estimators.fitted.kernel_reweighting import KernelReweighted
from jaxdesign.estimators.fitted.learned import Learned
from jaxdesign.estimators.fitted.mixture import Mixture
from jaxdesign.estimators.fitted.tabled import Tabled
from jaxdesign.estimators.importance.exact_sum import ExactSum
from jaxdesign.estimators.importance.marginal_entropy import MarginalEntropy
from jaxdesign.estimators.importance.neighbours import NearestNeighbours
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.information.first_order import count_subject_normals
from jaxdesign.estimators.information.laplace import FirstOrderGain
from jaxdesign.estimators.terms import Direct, Gradient, Term
from jaxdesign.estimators.traits import Traits
from jaxdesign.utilities.base import Criterion, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.information import Information

_ASKED_FOR: dict[str, type[Term]] = {
    "mixture": Mixture,
    "abc": KernelReweighted,
    "marginal_entropy": MarginalEntropy,
}
_MOST_FAILURES = 0.05  # of the draws; a gradient does not see a design that fails more often


_SOURCES = {
    "given": "the model has a likelihood",
    "read": (
        "the simulator adds or multiplies independent noise, from which its likelihood follows"
    ),
    "emulated": (
        "a network that was trained on the simulations (the emulator) predicts unseen ones well"
    ),
}


class Choice(NamedTuple):
    term: type[Term]
    reason: str


def _learned(traits: Traits, because: str) -> Choice:
    if traits.purpose == "search" and not traits.has_ample_simulations:
        return Choice(Forecast, f"{because}, and simulations are few")
    return Choice(Learned, because)


def _can_integrate(part: Criterion, traits: Traits) -> bool:
    """Whether whatever a gain is not about can be integrated out."""
    if not isinstance(part, Information):
        return True
    nuisances = traits.nuisances(part)
    if nuisances is None:
        return False
    return not nuisances or traits.standard_belief(nuisances) is not None


def _is_about_part(part: Criterion, traits: Traits) -> bool:
    return isinstance(part, Information) and traits.nuisances(part) != ()


def choose_estimator(part: Utility, traits: Traits) -> Choice:
    if not isinstance(part, Criterion):
        return Choice(Direct, "the utility is a function of each draw")
    is_round = traits.purpose == "round"  # which has a likelihood, and no time for another method
    if traits.problem.model.table is not None:
        return Choice(Tabled, "the simulations are stored")
    if part.method == "learned" and not is_round:
        return _learned(traits, "it was asked for")
    if part.method in _ASKED_FOR and not is_round:
        return Choice(_ASKED_FOR[part.method], "it was asked for")
    if isinstance(part, Fisher):
        return Choice(Classical, "the criterion is a function of that matrix")
    if not (part.options or _is_about_part(part, traits)) and ExactSum.serves(part, traits):
        return Choice(ExactSum, "the outcomes are few")
    if is_round:
        term = NearestNeighbours if _is_about_part(part, traits) else ImportanceSampling
        return Choice(term, "a round must be quick")
    is_gain = isinstance(part, Information)
    if part.options and not traits.has_likelihood:
        return _learned(traits, "there is no likelihood")
    if part.options and _is_about_part(part, traits):
        return _learned(traits, "the gain is about a part of theta")
    if not _can_integrate(part, traits):
        return _learned(traits, "the rest of theta cannot be integrated out")
    if (
        is_gain
        and traits.purpose in ("search", "windows")
        and count_subject_normals(traits)
        and traits.coordinates().dimension
    ):
        return Choice(FirstOrderGain, "the subjects are independent, with normal random effects")
    if part.simulates_target and traits.exact_likelihood is None:
        return _learned(traits, "there is no likelihood")
    if traits.likelihood is None:
        return _learned(traits, traits.why_no_likelihood)
    return Choice(ImportanceSampling, _SOURCES[traits.likelihood.source])


def choose_gradient(terms: Sequence[Term], traits: Traits) -> tuple[Gradient | None, str]:
    """The kind of gradient that is right, if any is, and why."""
    failures = traits.ledger.failures
    if not all(term.is_smooth for term in terms):
        return None, "this utility has no useful derivative"
    if failures.num_failed > _MOST_FAILURES * failures.num_scored:
        return None, "many draws fail"
    if not any(term.reads_data for term in terms):
        return "pathwise", "the utility moves smoothly with the design"
    is_sampled = [isinstance(term, ImportanceSampling) for term in terms if term.reads_data]
    if any(is_sampled) and traits.exact_likelihood is None:
        assert traits.emulation is not None
        if all(is_sampled) and traits.emulation.emulator.law.is_smooth:
            return "pathwise", "the emulator's data move smoothly with the design"
        if all(is_sampled):
            return "score", "the emulator's likelihood is smooth in the design"
        return None, "the simulator has no derivative that all of the utility can use"
    if traits.purpose == "search" and all(isinstance(t, ImportanceSampling) for t in terms):
        # The search checks each round by its values, so a jump that these miss costs time only.
        if traits.noise is not None and traits.is_differentiable("pathwise"):
            return (
                "pathwise",
                "the data are a smooth function of the design and of independent noise",
            )
        if traits.profile.is_discrete and traits.is_differentiable("score"):
            return "score", "the data are discrete, and have a likelihood"
    obstacle = traits.pathwise_obstacle
    if obstacle is None:
        return "pathwise", "the data move smoothly with the design"
    has_score = traits.has_likelihood or all(is_sampled)
    if has_score and traits.score_obstacle is None:
        return "score", f"{obstacle}, but the likelihood is smooth in the design"
    return None, obstacle
