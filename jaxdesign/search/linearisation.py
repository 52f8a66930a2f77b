"""The utility as a function of the information matrix, if the model has one that can be used."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.information.laplace import FirstOrderGain, NormalCriterion, grams
from jaxdesign.estimators.information.mean_and_scale import MeanAndScale
from jaxdesign.estimators.information.score_variance import ScoreVariance
from jaxdesign.estimators.information.sensitivities import (
    Sensitivities,
    scaled_stencils,
    standard_stencils,
)
from jaxdesign.estimators.information.separation import Separation
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.traits import Traits
from jaxdesign.models.model import is_of_rivals
from jaxdesign.search.table_exchange import TableCriterion
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.classical import Fisher
from jaxdesign.utilities.decisions import Assurance
from jaxdesign.utilities.information import Discrimination

MOST_THETAS = 256
_PROBE_THETAS = {False: 8, True: 64}  # for exact roots and for noisy ones
_CONSTANT = 0.01  # of a root: one that changes less with theta needs only one
_RIDGE = 1e-10  # of a typical design's information, which stands in for the prior under `fisher`


class Linearisation(NamedTuple):
    table: RunTable
    criterion: TableCriterion
    prior: np.ndarray  # its precision, for each theta
    part: Criterion

    def with_thetas(self, count: int) -> "Linearisation":
        return self._replace(
            table=self.table.with_thetas(count),
            criterion=self.criterion.with_thetas(count),
            prior=self.prior[:count],
        )

    def as_whole(self) -> "Linearisation":
        """Without the assumption that the runs add up."""
        rank = min(self.table.rank * self.table.num_slots, self.table.roots.size)
        return self._replace(table=RunTable.whole(self.table.roots, rank))

    def dependent_designs(self, best: np.ndarray) -> np.ndarray:
        table = self.table.with_thetas(_PROBE_THETAS[self.table.roots.is_noisy])
        return table.dependent_designs(best) if len(best) else best

    @property
    def is_of_utility(self) -> bool:
        """Whether the criterion would rank designs as the utility does, were all things normal."""
        is_of_label = isinstance(self.part, Assurance | Discrimination)
        return is_of_label or self.part.of_normal_form(np.zeros(())) is not None


def _steering(traits: Traits, term: ImportanceSampling) -> Sensitivities | None:
    emulator = term.likelihood.fit and term.likelihood.fit.emulator
    if not traits.coordinates().dimension or (emulator and emulator.is_markov):
        return None
    rows = trees.flatten_rows(traits.thetas)[:MOST_THETAS]
    stencils = standard_stencils(traits.coordinates(), rows)
    if of_rivals := isinstance(term.criterion, Discrimination):
        stencils = Separation(traits).stencils(traits, MOST_THETAS)
    if emulator is None and (smooth := MeanAndScale.build(traits, is_steering=True)):
        simulations = smooth.num_evaluations(stencils.shape[1])
        return Sensitivities(traits, smooth, traits.problem.model, stencils, simulations)
    # The centre of a stencil of rivals belongs to only one of them.
    matrix = ScoreVariance.steering(traits, emulator)._replace(is_one_sided=not of_rivals)
    matrix = matrix.settled(traits, term.model)
    of_likelihood = (stencils.shape[1] // 2 + 1) * term.likelihood.simulations_per_theta
    simulations = 0 if emulator else matrix.num_draws + of_likelihood
    return Sensitivities(traits, matrix, term.model, stencils, simulations)


def _sensitivities(
    traits: Traits, term: object, first: int
) -> tuple[Sensitivities, Criterion] | None:
    if isinstance(term, ImportanceSampling):
        found = _steering(traits, term)
        return None if found is None else (found, term.criterion)
    if isinstance(term, FirstOrderGain):
        stencils = term.stencils
    elif isinstance(term, Classical) and not term.part.earlier:
        stencils = scaled_stencils(trees.flatten_rows(traits.thetas)[first:], MOST_THETAS)
    else:
        return None
    if is_of_rivals(traits.belief.template()):
        return None
    matrix, model = term.matrix.for_table(), traits.problem.model
    if traits.replaced and not (emulator := traits.replaced[1].emulator).is_markov:
        matrix = ScoreVariance.steering(traits, emulator).settled(traits)
    return Sensitivities(traits, matrix, model, stencils, matrix.simulations), term.part


def _criterion(part: Criterion, traits: Traits, stencils: np.ndarray) -> TableCriterion:
    if isinstance(part, Discrimination):
        return Separation(traits)
    return NormalCriterion.of(part, traits, stencils)


def linearised(scorer: Scorer, first_theta: int = 0) -> Linearisation | None:
    """Of the utility's first criterion. None if its information is too noisy or too dear.

    `fisher` takes the pilots' thetas from `first_theta` on.
    """
    gaining = (term for factor, term in zip(scorer.factors, scorer.terms) if factor > 0)
    found = next(
        filter(None, (_sensitivities(scorer.traits, x, first_theta) for x in gaining)), None
    )
    if found is None:
        return None
    roots, part = found
    few = roots.with_thetas(_PROBE_THETAS[roots.is_noisy])
    if scorer.ledger.affords(few.simulations) < 200 * len(few.stencils):
        return None
    table = RunTable.probed(few)
    if table.is_whole and not roots.matrix.serves_whole:
        return None
    designs = scorer.space.decode(scorer.traits.coded[:8:4])
    typical = grams(table.at(designs)).sum(axis=0)
    criterion = _criterion(part, scorer.traits, roots.stencils)
    parts = [typical] if criterion.slopes is None else [typical, grams(criterion.slopes)]
    is_constant = all(
        np.linalg.norm(x - x[0], axis=(1, 2)).max() <= _CONSTANT * np.linalg.norm(x[0])
        for x in parts
    )
    prior = np.tile(np.eye(roots.size), (len(roots.stencils), 1, 1))
    if isinstance(part, Fisher):
        sizes = np.median(np.diagonal(typical, axis1=1, axis2=2), axis=0)
        prior = _RIDGE * prior * np.where(sizes > 0, sizes, 1)
    whole = Linearisation(dataclasses.replace(table, roots=roots), criterion, prior, part)
    return whole.with_thetas(1) if is_constant else whole
