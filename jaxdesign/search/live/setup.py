"""What is settled before the first round: a likelihood, coordinates, and where to look."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdesign.beliefs.conflict import prior_tails
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.errors import check_count
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Struct
from jaxdesign.estimators.caveats import warnings_for
from jaxdesign.estimators.choice import choose_estimator
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.importance.exact_sum import ExactSum
from jaxdesign.estimators.importance.sizing import Sizes
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.terms import Direct, Term
from jaxdesign.estimators.traits import Traits, inspect
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import fit_emulator, smoothing_doubts
from jaxdesign.likelihoods.emulator.training import examined
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief
from jaxdesign.models.profile import profile_of
from jaxdesign.problem import Problem
from jaxdesign.samplers.abc.source import source_of
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space
from jaxdesign.utilities.base import Criterion, Utility
from jaxdesign.utilities.classical import Fisher

_BANK = 1024  # feasible designs, from which each round draws its first candidates
# The designs of a finite space that are all scored: usually, and if outcomes are listed too.
_MOST_LISTED, _MOST_SUMMED = 256, 1024
_MOST_READINGS = 64  # that a likelihood is learned for; a round pays for each


def obstacle(problem: Problem) -> str | None:
    """Why no likelihood can be had for quick rounds, and the remedy."""
    if problem.model.log_likelihood is not None:
        return None
    if problem.model.subjects is not None and problem.model.subjects.has_likelihood:
        return "each round is a cohort, whose effects must be sampled too. Call jd.posterior"
    profile = profile_of(problem.model, problem.space.template())
    if profile.summary_size > _MOST_READINGS:
        return (
            f"a round gives more than {_MOST_READINGS} numbers. Give the model a shorter summary "
            "or a log_likelihood"
        )
    return None


def checked_particles(problem: Problem, num_particles: int) -> int:
    count, model = check_count("num_particles", num_particles, 2), problem.model
    width = 32 * trees.size(model.prior.template())
    width += profile_of(model, problem.space.template()).data_size
    memory.require("Lower num_particles.", on_device=count * width)
    return count


def emulator_budget(model: Model, space: Space) -> int:
    return profile_of(model, space.template()).defaults.campaign_simulations


def _emulated(traits: Traits) -> Likelihood:
    fit = fit_emulator(traits.problem.model, traits.first_batch)
    assert fit is not None  # as there is no `obstacle`
    return Likelihood.emulated(traits.problem.model, examined(fit, traits.first_batch))


class RoundSizes(NamedTuple):
    outer: int  # simulated experiments
    inner: int  # thetas that each is set against


SEARCHING, RACING = RoundSizes(128, 128), RoundSizes(128, 512)


def _term(part: Utility, traits: Traits) -> Term:
    if isinstance(part, Fisher):
        part = part._replace(checks_rank=False)  # as the first rounds are singular by nature
    elif isinstance(part, Criterion):
        part = part._replace(options=())
    term = choose_estimator(part, traits).term.build(part, traits)
    # Each round hands it the model, whose emulator may have been fitted again.
    return term._replace(model=None) if isinstance(term, ImportanceSampling) else term


def _every_design(problem: Problem, bank: np.ndarray, most: int) -> np.ndarray | None:
    space = problem.space
    if space.continuous.any():
        return None
    many = np.concatenate([bank, points.scatter(space, keys.generator(keys.PILOT), 8 * _BANK)])
    designs = trees.flatten_rows(space.decode(points.ordered(space, many)))
    distinct = trees.first_of_each(designs)
    return points.ordered(space, many[distinct]) if len(distinct) <= most else None


class Setup(Struct):
    """Everything that the rounds share. Making it runs the pilots, and any training."""

    _static = ("num_particles", "is_listed")
    _host = ("doubts", "names", "likelihood", "tails")

    def __init__(self, problem: Problem, num_particles: int, ledger: Ledger) -> None:
        space = problem.space
        bank = points.everywhere(space, keys.generator(keys.PILOT), _BANK)
        corners = points.corners(space, keys.generator(keys.PILOT), bank[::8])
        known = [points.feasible(space, space.naive()[None]), corners]
        bank = np.concatenate([*known, bank])[:_BANK]
        bank = keys.generator(keys.PILOT).permutation(bank)
        affordable = None if problem.model.log_likelihood else emulator_budget(problem.model, space)
        traits = inspect(keys.PILOT, problem, bank[:64], ledger, "search", affordable=affordable)
        self.likelihood = traits.exact_likelihood or _emulated(traits)
        self.model, self.space, self.num_particles = self.likelihood.model, space, num_particles
        self.doubts = warnings_for(traits, traits.has_likelihood)
        self.doubts += smoothing_doubts(self.likelihood.fit) if self.likelihood.fit else []
        self.tails = prior_tails(problem.model.prior)
        self.source = source_of(problem.model.prior, problem.belief)
        given = problem._replace(model=self.model)
        traits = dataclasses.replace(traits, problem=given, coded=bank, purpose="round")
        self.factors, parts = map(list, zip(*problem.utility.summands()))
        self.terms = [_term(part, traits) for part in parts]
        most = _MOST_LISTED if traits.outcomes is None else _MOST_SUMMED
        listed = _every_design(problem, bank, most)
        self.is_listed = listed is not None
        self.bank = (bank if listed is None else listed).astype(trees.real_dtype())
        self.names = problem.names.get("design")

    def estimator(self, belief: Belief, sizes: RoundSizes) -> Estimator:
        """The one that every caller uses, at a round's sizes."""

        def sized(term: Term) -> Term:
            if not isinstance(term, ImportanceSampling):
                return term
            term = term._replace(model=self.model)
            return term if isinstance(term, ExactSum) else term.with_sizes(Sizes(sizes.inner))

        # A replicate with no inner sample of its own is cheap, so there can be more of them.
        counts = [
            term.batch_size if isinstance(term, ExactSum) else sizes.outer
            for term in self.terms
            if not isinstance(term, Direct)
        ]
        terms = [sized(term) for term in self.terms]
        return Estimator(self.model, belief, terms, self.factors, min(counts, default=sizes.inner))

    @property
    def summarises(self) -> bool:
        """Whether the rounds' data are the model's summary, which is all that an emulator knows."""
        return self.likelihood.fit is not None and self.likelihood.simulator.summary is not None
