"""The utility as a function of the information matrix, if the model has one that can be used."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.information import roots as sources
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.information.laplace import FirstOrderGain, NormalCriterion, grams
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.traits import Traits
from jaxdesign.models.model import is_of_rivals
from jaxdesign.models.programs import ModelCalls
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.classical import Fisher

MOST_THETAS = 256
_MOST_VALUES, _MOST_CHANGES = 8, 128  # of a reading; and over all the readings, as each is a datum
_PROBE_THETAS = {False: 8, True: 64}  # for exact roots and for noisy ones
_CONSTANT = 0.01  # of a root: one that changes less with theta needs only one
_RIDGE = 1e-10  # of a typical design's information, which stands in for the prior under `fisher`


class Linearisation(NamedTuple):
    table: RunTable
    criterion: NormalCriterion
    prior: np.ndarray  # its precision, for each theta
    part: Criterion
    factor: float

    def with_thetas(self, count: int) -> "Linearisation":
        return self._replace(
            table=self.table.with_thetas(count),
            criterion=self.criterion.with_thetas(count),
            prior=self.prior[:count],
        )

    def utilities(self, units: np.ndarray) -> np.ndarray | None:
        """Of whole designs, with axes (design, theta), up to a constant; if they follow."""
        space = self.table.roots.traits.problem.space
        values = self.criterion.each(self.prior + grams(self.table.at(space.decode(units))))
        own = self.part.of_normal_form(values)
        return None if own is None else self.factor * own


def _few_values(traits: Traits) -> np.ndarray | None:
    """Those that a reading can take, if they can be listed."""
    if traits.problem.model.summary is not None:
        return None
    values = np.unique(traits.pilot.summaries)
    is_few = len(values) <= min(_MOST_VALUES, _MOST_CHANGES / traits.profile.data_size + 1)
    return values if is_few and len(values) > 1 and np.isfinite(values).all() else None


def _roots(scorer: Scorer, term: object) -> tuple[sources.Roots, Criterion] | None:
    traits = scorer.traits
    rows = trees.flatten_rows(traits.thetas)
    if isinstance(term, FirstOrderGain):
        return term.roots, term.part
    if isinstance(term, Classical):
        if is_of_rivals(traits.belief.template()) or term.part.earlier:
            return None
        stencils = sources.scaled_stencils(rows, MOST_THETAS)
        is_whole = any(x.dtype.kind != "f" for x in trees.named_leaves(traits.thetas, "").values())
        if traits.noise is None or traits.noise.draws is None or is_whole:
            return sources.MatrixRoots(traits, stencils, term), term.part
        return sources.ReadingSlopes(traits, stencils, traits.noise), term.part
    if not isinstance(term, ImportanceSampling) or not traits.coordinates().dimension:
        return None
    stencils = sources.standard_stencils(traits.coordinates(), rows[:MOST_THETAS])
    if (fit := term.likelihood.fit) is not None:
        if fit.emulator.is_markov:
            return None
        return sources.EmulatorScores(traits, stencils, fit.emulator), term.criterion
    noise, calls = traits.noise, ModelCalls(term.model, traits.problem.space.template())
    if noise is not None and noise.draws is not None:
        return sources.ReadingSlopes(traits, stencils, noise), term.criterion
    if noise is None and (values := _few_values(traits)) is not None:
        listed = sources.ListedChances(traits, stencils, calls, term.likelihood, values)
        return listed, term.criterion
    kind = sources.ScoreSpread if noise is None else sources.ScoreShift
    return kind(traits, stencils, calls, term.likelihood), term.criterion


def linearised(scorer: Scorer) -> Linearisation | None:
    """Of the utility's first criterion. None if its information is too noisy or too dear."""
    pairs = [(f, _roots(scorer, term)) for f, term in zip(scorer.factors, scorer.terms) if f > 0]
    factor, found = next(((f, found) for f, found in pairs if found), (0.0, None))
    if found is None:
        return None
    roots, part = found
    few = roots.with_thetas(_PROBE_THETAS[roots.is_noisy])
    if scorer.ledger.affords(few.simulations) < 200 * len(few.stencils):
        return None
    table = RunTable.probed(few)
    if table.is_whole and not roots.serves_whole:
        return None
    designs = scorer.space.decode(scorer.traits.units[:8:4])
    typical = grams(table.at(designs)).sum(axis=0)
    criterion = NormalCriterion.of(part, scorer.traits, roots.stencils)
    parts = [typical] if criterion.slopes is None else [typical, grams(criterion.slopes)]
    is_constant = all(
        np.linalg.norm(x - x[0], axis=(1, 2)).max() <= _CONSTANT * np.linalg.norm(x[0])
        for x in parts
    )
    prior = np.tile(np.eye(roots.size), (len(roots.stencils), 1, 1))
    if isinstance(part, Fisher):
        sizes = np.median(np.diagonal(typical, axis1=1, axis2=2), axis=0)
        prior = _RIDGE * prior * np.where(sizes > 0, sizes, 1)
    whole = Linearisation(dataclasses.replace(table, roots=roots), criterion, prior, part, factor)
    return whole.with_thetas(1) if is_constant else whole
