"""Building a scorer for a problem, and making it sharp enough for some designs."""

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.caveats import warnings_for
from jaxdesign.estimators.choice import choose_estimator
from jaxdesign.estimators.fitted.divergence import divergence
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.scoring import USUAL_BATCH, Scorer
from jaxdesign.estimators.terms import Term
from jaxdesign.estimators.traits import Traits
from jaxdesign.utilities.information import Information

TRAINING_DRAWS = 2**19
_MOST_SHARPENINGS = 9
_LEAST_JOBS = 6  # that must be affordable with a sharper term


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


def build_scorer(traits: Traits) -> Scorer:
    if traits.has_fisher and not traits.has_likelihood and traits.problem.model.subjects is None:
        traits = traits.with_likelihood_given()
    chosen = [
        (factor, choice.term.build(part, traits), choice.reason)
        for factor, part in traits.problem.utility.summands()
        for choice in [choose_estimator(part, traits)]
    ]
    factors, terms, reasons = zip(*chosen)
    offset, error = _offset(traits)
    return Scorer(
        traits,
        terms,
        factors=factors,
        reasons=reasons,
        offset=offset,
        offset_error=error,
        doubts=tuple(warnings_for(traits, any(term.uses_likelihood for term in terms))),
    )


def _sharper(term: Term, degeneracy: float) -> Term | None:
    if isinstance(term, ImportanceSampling) and degeneracy > term.most_degeneracy:
        return term.sharper(degeneracy)
    return None


def sharpened(scorer: Scorer, designs: PyTree) -> Scorer:
    """The cheapest scorer, from this one on, whose terms are not degenerate at these designs."""

    def can_pay(scorer: Scorer) -> bool:
        return min(scorer.jobs_in_budget, scorer.for_report().jobs_in_budget) >= _LEAST_JOBS

    count = 3 if scorer.traits.job_size >= USUAL_BATCH else 1
    probes = trees.take(
        designs, np.unique(np.linspace(0, trees.length(designs) - 1, count).round().astype(int))
    )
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
