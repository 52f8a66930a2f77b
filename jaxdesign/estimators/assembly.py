"""Building a scorer for a problem, and making it sharp enough for some designs."""

import dataclasses
import math

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.errors import value_doubt
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.caveats import warnings_for
from jaxdesign.estimators.choice import choose_estimator
from jaxdesign.estimators.fitted.divergence import divergence
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.scoring import USUAL_BATCH, Scorer
from jaxdesign.estimators.terms import Term
from jaxdesign.estimators.traits import Traits
from jaxdesign.likelihoods.base import with_emulator
from jaxdesign.likelihoods.emulator.fitting import of_halves, smoothing_doubts
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.utilities.base import Criterion, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.information import Information

_MOST_SHARPENINGS = 9
_LEAST_JOBS = 6  # that must be affordable with a sharper term
_NUM_PROBES, _GAUGING_BATCHES = 3, 4  # designs that stand for many; and batches at each
_MOST_ERROR = 0.1  # of a criterion's scale, which is a twentieth of a design's efficiency
_ROUGH_MATRIX = value_doubt(
    "it is an emulator's information, and emulators from other simulations differ by about {:.2g}. "
    "Raise the budget, or give the model a log_likelihood."
)


def _offset(traits: Traits) -> tuple[float, float]:
    """What `relative_to="prior"` adds, and its error."""
    problem, total, error = traits.problem, 0.0, 0.0
    if problem.belief is problem.model.prior:
        return total, error
    for factor, part in problem.utility.summands():
        if isinstance(part, Information) and part.relative_to == "prior":
            value, spread = divergence(part, problem.model, traits.belief)
            total, error = total + factor * value, error + abs(factor) * spread
    return total, error


def _given(part: Utility, traits: Traits) -> Utility:
    return (
        part.given(lambda: traits.belief_targets(part).mean(axis=0))
        if isinstance(part, Criterion)
        else part
    )


def build_scorer(traits: Traits) -> Scorer:
    if traits.has_fisher and not traits.has_likelihood and traits.problem.model.subjects is None:
        traits = traits.with_likelihood_given()
    chosen = [
        (factor, choice.term.build(_given(part, traits), traits), choice.reason)
        for factor, part in traits.problem.utility.summands()
        for choice in [choose_estimator(part, traits)]
    ]
    factors, terms, reasons = zip(*chosen)
    offset, error = _offset(traits)
    doubts = warnings_for(traits, any(term.uses_likelihood for term in terms))
    fits = [term.likelihood.fit for term in terms if isinstance(term, ImportanceSampling)]
    doubts += next((smoothing_doubts(fit) for fit in fits if fit), [])
    return Scorer(
        traits,
        terms,
        factors=factors,
        reasons=reasons,
        offset=offset,
        offset_error=error,
        doubts=tuple(doubts),
    )


def with_emulator_error(scorer: Scorer, designs: PyTree) -> Scorer:
    """`fisher` takes an emulator at its word, so its error is the scatter of other emulators'."""
    traits = scorer.traits
    if traits.replaced is None:
        return scorer
    batch, fit = traits.replaced
    probes = trees.take(designs, _spaced(trees.length(designs), _NUM_PROBES))

    def values(emulator: Emulator) -> np.ndarray:
        problem = traits.problem._replace(model=with_emulator(traits.problem.model, emulator))
        other = scorer.replace(traits=dataclasses.replace(traits, problem=problem))
        return other.filled(other.batches(keys.PILOT, probes, _GAUGING_BATCHES)).mean(axis=1)

    own, *others = map(values, [fit.emulator, *of_halves(fit.emulator, batch)])
    errors = np.sqrt(((others - own) ** 2).mean(axis=0))
    scorer = scorer.replace(offset_error=math.hypot(scorer.offset_error, errors.max()))
    summands = traits.problem.utility.summands()
    factor, part = next((factor, part) for factor, part in summands if isinstance(part, Fisher))
    scales = [part.scale(value / factor, math.inf, traits.target_size(part)) for value in own]
    if (errors <= _MOST_ERROR * abs(factor) * np.array(scales)).all():
        return scorer
    return scorer.replace(doubts=(*scorer.doubts, _ROUGH_MATRIX.format(errors.max())))


def _spaced(length: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, count).round().astype(int))


def _sharper(term: Term, degeneracy: float) -> Term | None:
    if isinstance(term, ImportanceSampling) and degeneracy > term.most_degeneracy:
        return term.sharper(degeneracy)
    return None


def sharpened(scorer: Scorer, designs: PyTree) -> Scorer:
    """The cheapest scorer, from this one on, whose terms are not degenerate at these designs."""

    def can_pay(scorer: Scorer) -> bool:
        return min(scorer.jobs_in_budget, scorer.for_report().jobs_in_budget) >= _LEAST_JOBS

    count = _NUM_PROBES if scorer.traits.job_size >= USUAL_BATCH else 1
    probes = trees.take(designs, _spaced(trees.length(designs), count))
    for _ in range(_MOST_SHARPENINGS):
        if not can_pay(scorer) or all(term.is_fixed for term in scorer.samplers):
            break
        degeneracies = scorer.batches(keys.PILOT, probes, 1).degeneracy.max(axis=(0, 1))
        terms = [_sharper(term, degeneracy) for term, degeneracy in zip(scorer.terms, degeneracies)]
        sharper = scorer.with_terms(new or old for new, old in zip(terms, scorer.terms))
        if not any(terms) or not can_pay(sharper):
            break
        scorer = sharper
    return scorer
