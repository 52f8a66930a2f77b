"""Building a scorer from the chosen rungs, and climbing them where its terms collapse."""

import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.errors import value_doubt
from jaxdesign.core.memory import power_of_two
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.choice import choose_rungs
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.fitted.divergence import divergence
from jaxdesign.estimators.likelihoods.base import Exact
from jaxdesign.estimators.nested.monte_carlo import Nested
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import Direct, Term, Training
from jaxdesign.estimators.traits import Traits
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import Plain
from jaxdesign.utilities.information import Information

USUAL_BATCH = 256
TRAINING_DRAWS = 2**19
_PROBED_DRAWS = 256  # at each design
_MOST_SHARPENINGS = 8
_LEAST_JOBS = 6  # that must be affordable with a sharper term


def with_terms(scorer: Scorer, terms: list[Term]) -> Scorer:
    """The scorer with other terms, and the size of batch that suits them."""
    traits = scorer.traits
    size = min((term.batch_size for term in terms if term.batch_size), default=USUAL_BATCH)
    size = memory.rows_per_chunk(16 * traits.profile.data_size, size)
    size = power_of_two(traits.most_replicates, 1, size)
    estimator = scorer.estimator._replace(terms=terms, may_fail=traits.may_fail)
    while size > 32 and estimator.simulations(size) > traits.job_size > estimator.simulations(32):
        size //= 2
    return scorer.replace(estimator=estimator._replace(batch_size=size))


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
    factors, parts = zip(*traits.problem.utility.summands())
    rungs = tuple(tuple(choose_rungs(part, traits)) for part in parts)
    terms = [ladder[0].term.build(part, traits) for ladder, part in zip(rungs, parts)]
    offset, error = _offset(traits)
    error += sum(abs(factor) * term.offset_error for factor, term in zip(factors, terms))
    estimator = Estimator(
        traits.problem.model, traits.belief, terms, factors, USUAL_BATCH, offset=offset
    )
    doubts = traits.warnings(any(term.uses_likelihood for term in terms))
    return with_terms(
        Scorer(estimator, traits, rungs, offset_error=error, doubts=tuple(doubts)), terms
    )


def for_report(scorer: Scorer) -> Scorer:
    return with_terms(
        scorer.replace(gradient=None), [t.for_report() for t in scorer.estimator.terms]
    )


def guide_of(scorer: Scorer) -> Scorer | None:
    """A scorer of the terms' cheap stand-ins, if they all have one and it differs."""
    guides = [term.guide() for term in scorer.estimator.terms]
    terms = [guide for guide in guides if guide is not None]
    if len(terms) < len(guides) or all(
        new is old for new, old in zip(terms, scorer.estimator.terms)
    ):
        return None
    return with_terms(scorer.replace(is_guide=True), terms)


def _probe(scorer: Scorer, designs: PyTree) -> tuple[float, np.ndarray]:
    """The mean utility over a few designs, and each term's worst collapse."""
    size = scorer.estimator.batch_size
    is_ample = scorer.traits.job_size >= USUAL_BATCH
    picks = np.unique(
        np.linspace(0, trees.length(designs) - 1, 3 if is_ample else 1).round().astype(int)
    )
    count = max(min(_PROBED_DRAWS // size, 2), 1) if is_ample else 1
    batch = scorer.batches(keys.PILOT, trees.take(designs, picks), count)
    return batch.mean.mean(), batch.collapse.mean(axis=1).max(axis=0)


def _swapped(scorer: Scorer, index: int, term: Term) -> Scorer:
    terms = scorer.estimator.terms
    return with_terms(scorer, [*terms[:index], term, *terms[index + 1 :]])


def _next_rung(scorer: Scorer, index: int, designs: PyTree, is_report: bool) -> Scorer | None:
    traits, rung = scorer.traits, scorer.rungs[index][1]
    term = rung.term.build(traits.problem.utility.summands()[index][1], traits)
    term = term.inheriting(scorer.estimator.terms[index])
    rungs = (*scorer.rungs[:index], scorer.rungs[index][1:], *scorer.rungs[index + 1 :])
    moved = _swapped(scorer.replace(rungs=rungs), index, term.for_report() if is_report else term)
    if moved.estimator.learns and not scorer.estimator.learns:
        everywhere = trees.concatenate([designs, traits.problem.space.decode(traits.units)])
        with scorer.ledger.within(0.3):
            moved = moved.trained(keys.PILOT, everywhere, Training(TRAINING_DRAWS))
    if not rung.is_last_resort:
        return moved
    # Both err on the low side here, so the higher is the better.
    if _probe(for_report(moved), designs)[0] <= _probe(scorer, designs)[0]:
        return None
    doubt = value_doubt(
        "the contrastive bound saturated, and the fit that replaced it may understate the gain by "
        "any amount. Ask about fewer parameters, or give all of them real values."
    )
    return moved.replace(doubts=(*moved.doubts, doubt))


def _sharper(
    scorer: Scorer, collapse: np.ndarray, designs: PyTree, is_report: bool
) -> Scorer | None:
    for index, (term, ladder) in enumerate(zip(scorer.estimator.terms, scorer.rungs)):
        if collapse[index] <= term.most_collapse:
            continue
        if (sharper := term.sharper()) is not None:
            return _swapped(scorer, index, sharper)
        if len(ladder) > 1 and collapse[index] > ladder[1].least_collapse:
            return _next_rung(scorer, index, designs, is_report)
    return None


def sharpened(scorer: Scorer, designs: PyTree, is_report: bool) -> Scorer:
    """The cheapest scorer, from this one on, whose terms do not collapse at these designs."""

    def can_pay(scorer: Scorer) -> bool:
        return scorer.ledger.affords(scorer.cost._replace(nanoseconds=0)) >= _LEAST_JOBS

    for _ in range(_MOST_SHARPENINGS):
        pairs = zip(scorer.estimator.terms, scorer.rungs)
        if not can_pay(scorer) or not any(term.sharper() or ladder[1:] for term, ladder in pairs):
            break
        sharper = _sharper(scorer, _probe(scorer, designs)[1], designs, is_report)
        if sharper is None or not can_pay(sharper):
            break
        scorer = sharper
    return scorer


def plain_estimator(problem: Problem) -> Estimator | None:
    """The estimator of a utility that needs no pilot, as when the problem is being traced."""
    terms: list[Term] = []
    for _, part in problem.utility.summands():
        if isinstance(part, Plain):
            terms.append(Direct(part))
        elif not trees.is_traced(problem):
            return None
        elif (
            isinstance(part, Information)
            and part.is_about_everything
            and part.method in ("auto", "likelihood")
            and part.relative_to == "belief"
            and problem.model.log_likelihood is not None
            and not problem.belief.is_weighted
        ):
            terms.append(Nested(Exact(), part.option("num_inner", 1024)))
        else:
            raise TypeError(
                "This utility is set up by pilot runs, which need a problem with concrete arrays. "
                "Build the kernel outside jit and vmap, and call its init and step inside."
            )
    factors = [factor for factor, _ in problem.utility.summands()]
    return Estimator(problem.model, problem.belief, terms, factors, USUAL_BATCH)
