"""The estimator of a problem whose arrays are being traced, so that no pilot can read them."""

import functools

import jax
import jax.numpy as jnp

from jaxdesign.beliefs.entries import Entries
from jaxdesign.core import keys, tracing, trees
from jaxdesign.core.struct import Array
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.importance.sizing import Sizes
from jaxdesign.estimators.importance.standardisation import StandardBelief, Standardisation
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.scoring import USUAL_BATCH
from jaxdesign.estimators.terms import Direct, Term, mean_target
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.models.prior import Belief
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import Criterion, Plain, Utility
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.information import Information

_BELIEF_DRAWS = 4096
_NUM_SHARED = 1024  # where no proposal is made


def is_traced(problem: Problem) -> bool:
    """Whether it holds a tracer, if only in the closure of one of its functions."""

    def one_draw(key: keys.Key) -> Array:
        model, theta = problem.model, problem.belief.weighted_draw(key)
        design = trees.zeros_like(problem.space.template())
        data = model.draw_data(key, theta[0], design)
        log_likelihood = model.log_likelihood and model.log_prob(data, theta[0], design)
        return theta, data, log_likelihood, problem.utility.exercise(model, data, theta[0], design)

    return trees.is_traced(problem) or tracing.closes_over_tracer(one_draw, keys.PILOT)


def _obstacle(part: Criterion, problem: Problem, may_propose: bool) -> str | None:
    if problem.model.log_likelihood is None:
        return "the model has no log_likelihood"
    if problem.belief.is_weighted:
        return "the belief is weighted"
    if not problem.belief.has_density and may_propose:
        return "the belief has no density"
    if isinstance(part, Fisher):
        return "the utility is fisher()"
    if part.method not in ("auto", "likelihood"):
        return f'the utility has method="{part.method}"'
    if part.analysis != "belief" or getattr(part, "relative_to", "belief") != "belief":
        return "the utility refers to the prior"
    if isinstance(part, Information) and not part.is_about_everything:
        like = problem.belief.template()
        if part.function or part.options or not problem.belief.has_density:
            return "the gain is about a function of theta, or about a part with no density"
        if not set(part.nuisances(like) or ()) <= set(Entries.by_type(like).real):
            return "the gain leaves out a discrete parameter"
    return None


def _standard_belief(belief: Belief, nuisances: tuple[int, ...]) -> StandardBelief | None:
    thetas = jax.lax.stop_gradient(belief.draws_at(keys.PILOT, jnp.arange(_BELIEF_DRAWS)))
    coordinates = Standardisation(thetas, nuisances)
    if not coordinates.dimension:
        return None
    num_labels = 2 ** len(coordinates.entries.discrete)
    standard = StandardBelief(belief, coordinates, num_labels)
    return standard.normalised_in_trace(trees.flatten_rows(thetas))


def _term(part: Utility, problem: Problem, may_propose: bool) -> Term:
    if isinstance(part, Plain):
        return Direct(part)
    assert isinstance(part, Criterion)
    if why := _obstacle(part, problem, may_propose):
        raise TypeError(
            f"This needs pilot runs, because {why}, and pilots need a problem with concrete "
            "arrays. Build it outside jit, vmap and grad, and call what it returns inside."
        )
    part = part.given(functools.partial(mean_target, part, problem.model, problem.belief))
    term = ImportanceSampling(part, Likelihood("given", problem.model, problem.model))
    like = problem.belief.template()
    nuisances = part.nuisances(like) if isinstance(part, Information) else ()
    if (may_propose or nuisances) and problem.belief.has_density and not part.options:
        standard = _standard_belief(problem.belief, nuisances or ())
        if standard is not None:
            return term._replace(standard=standard, nuisances=nuisances).for_report()
    return term.with_sizes(Sizes(part.option("num_inner", _NUM_SHARED)))


def estimator_without_pilots(problem: Problem, may_propose: bool) -> Estimator:
    factors, parts = zip(*problem.utility.summands())
    terms = [_term(part, problem, may_propose) for part in parts]
    standards = [term.standard for term in terms if isinstance(term, ImportanceSampling)]
    constants: Array = sum(standard.log_constant for standard in standards if standard)
    return Estimator(
        problem.model,
        problem.belief,
        terms,
        factors,
        USUAL_BATCH,
        # A density whose constant could not be found gives NaN, and not a wrong number.
        offset=0.0 * constants,
        may_fail=profile_of(problem.model, problem.space.template()).has_loops,
    )
