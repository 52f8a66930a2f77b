"""The search for a slow simulator: each simulation has its own design, and all serve one model.

A round simulates one large batch, refits the model, and smooths each simulation's utility over the
designs. The next batch goes near the peaks of plausible surfaces (Thompson 1933).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw, design_doubt, value_doubt
from jaxdesign.core.ledger import Failures
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.fitted.pooled import Pooled, Rows
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import Outcomes
from jaxdesign.likelihoods.emulator.simulations import (
    Simulations,
    around,
    as_first_asked,
    simulated,
)
from jaxdesign.models import programs
from jaxdesign.search.finals import FLAT, Standing
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.surface import Surface, fit_surface
from jaxdesign.spaces import points


class _Draws(NamedTuple):
    rows: Rows
    others: Array  # what the utility's other terms add
    thetas: PyTree


@program("index")
def _encoded(
    estimator: Estimator, subkeys: keys.Key, rows: tuple[PyTree, ...], *, index: int
) -> _Draws:
    def one(key: keys.Key, row: tuple[PyTree, ...]) -> _Draws:
        thetas, designs, data = jax.tree.map(lambda leaf: leaf[None], row)
        outcomes = Outcomes(
            estimator.model, estimator.belief, trees.take(designs, 0), key[None], thetas, data
        )
        pairs = enumerate(zip(estimator.factors, estimator.terms))
        others = sum(f * term.scores(key, outcomes).values for i, (f, term) in pairs if i != index)
        pooled: Any = estimator.terms[index]
        found = pooled.encoded(outcomes)
        return trees.take(_Draws(found, others + 0.0 * found.usable, thetas), 0)

    return jax.vmap(one)(subkeys, rows)


def _draws(scorer: Scorer, key: keys.Key, simulations: Simulations, index: int) -> _Draws:
    subkeys = keys.derive(key, np.arange(len(simulations.readings)))
    call = functools.partial(_encoded, scorer.estimator, index=index)
    return programs.in_blocks(call, 256, subkeys, simulations[:3])


class _Outlook(NamedTuple):
    """What is known of the utility of every design."""

    promised: Surface  # with a column for each member of the model
    surprise: Surface

    def mean(self, places: np.ndarray) -> np.ndarray:
        return self.promised.means(places).mean(axis=1) + self.surprise.means(places)[:, 0]

    def draws(self, generator: np.random.Generator, places: np.ndarray, count: int) -> np.ndarray:
        """With axes (design, draw)."""
        members = self.promised.means(places)
        offsets = members - members.mean(axis=1, keepdims=True)
        # The members share most of their data, so their spread is scaled as a jackknife's is.
        disagreement = offsets @ generator.normal(size=(members.shape[1], count))
        errors = sum(surface.errors(places, generator, count) for surface in self)
        return self.mean(places)[:, None] + disagreement + errors


def _failures(bank: _Draws, values: np.ndarray, floor: float | None) -> Failures:
    """The first batch covers the whole space, so it is the pilot that fixes the floor."""
    failed, example = np.flatnonzero(np.isnan(values).any(axis=1)), ""
    if len(failed):
        example = describe_draw(*trees.take((bank.thetas, bank.rows.designs), failed[0]))
    if len(failed) == len(values):
        raise all_failed(example)
    return Failures(
        len(values), len(failed), example, float(np.nanmin(values)) if floor is None else floor
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pool(Stage):
    name = "pool"
    radii: tuple[float, ...] = (0.15, 0.1, 0.08)  # of each range, in each later round
    last_radius: float = 0.05  # of the candidates that are judged and never simulated
    num_peaks: int = 16
    num_candidates: int = 2048
    num_surfaces: int = 256  # drawn to judge the winner
    caution: float = 1.0  # standard errors
    most_regret: float = 0.05  # of the utility; if more is expected, the design is doubted
    most_optimism: float = 0.05  # of the utility; with more, the fit is short of simulations

    def _concluded(
        self,
        generator: np.random.Generator,
        candidates: Candidates,
        scorer: Scorer,
        outlook: _Outlook,
        coded: np.ndarray,
    ) -> Candidates:
        """The best of `coded` on the surface, unless it fails to beat the even design."""
        space = scorer.space
        even = points.feasible(space, space.naive()[None])
        coded = np.concatenate([even, coded])
        places = points.stretched(space, coded)
        means, draws = outlook.mean(places), outlook.draws(generator, places, self.num_surfaces)
        # The highest mean is often where the surface extrapolates, so its error counts against it.
        errors = (draws - draws.mean(axis=0)).std(axis=1)
        peak = int((means - self.caution * errors).argmax())
        winner, note = peak, "the best design found beats an evenly spread one"
        if len(even) and means[winner] - means[0] <= (draws[winner] - draws[0]).std() / 2:
            winner, note = 0, "nothing beat an evenly spread design"
        rows = list(dict.fromkeys([winner, peak, 0]))
        gaps, span = draws[winner] - draws, float(np.ptp(means))
        is_flat = bool(span <= 2 * gaps[means.argmin()].std())
        standing = Standing(
            means[winner] - means[rows], gaps[rows].std(axis=1), np.array(rows) == winner, is_flat
        )
        candidates = candidates.replace(
            coded=coded[rows],
            value=float(means[winner]),
            spread=span,
            standing=tuple(standing),
            note=note,
        )
        scorer.ledger.log(utility=candidates.value, leader=coded[winner])
        regret = -gaps.min(axis=0).mean()
        if is_flat:
            return candidates.doubting(FLAT)
        if regret > self.most_regret * candidates.scale(scorer):
            return candidates.doubting(
                design_doubt(
                    "with so few simulations, another design may have a utility about "
                    f"{regret:.2g} higher. Raise the budget."
                )
            )
        return candidates

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        space, ledger, estimator = scorer.space, scorer.ledger, scorer.estimator
        generator = keys.generator(key)
        index = next(
            place for place, term in enumerate(estimator.terms) if isinstance(term, Pooled)
        )
        pooled: Any = estimator.terms[index]
        factor, traits = estimator.factors[index], scorer.traits
        # The simulations that showed an emulator to be unfit serve here too, if their thetas are
        # a fair sample of the belief.
        earlier = traits.first_batch.simulations
        fresh = trees.take(earlier, ~earlier.is_extreme)
        batch = np.array([space.encode(design) for design in trees.rows_of(fresh.designs)], float)
        size = traits.spare_simulations // len(self.radii)
        coded, pieces, stretches, capacity = batch[:0], [], [], len(batch) + size * len(self.radii)
        for number, radius in enumerate([*self.radii, self.last_radius]):
            theta_key, draw_key, fit_key = keys.split(keys.derive(key, number), 3)
            if number:
                thetas = programs.draws(traits.belief, theta_key, size)
                inputs = (draw_key, thetas, batch)
                draw_key, thetas, batch = as_first_asked(
                    f"pool {number}", inputs, traits.calls, ledger
                )
                fresh = simulated(draw_key, traits.calls, thetas, space.decode(batch), ledger)
            pieces.append(_draws(scorer, fit_key, fresh, index))
            stretches.append(points.stretched(space, batch))
            bank, places = trees.concatenate(pieces), np.concatenate(stretches)
            coded = np.concatenate([coded, batch])
            pooled, appraisal = pooled.refitted(fit_key, bank.rows, max(capacity, len(coded)))
            values = estimator.offset + bank.others[:, None] + factor * appraisal.promised
            values = np.where(bank.rows.usable[:, None] & np.isfinite(values), values, np.nan)
            ledger.failures = _failures(bank, values, ledger.failures.floor if number else None)
            surprises = np.where(np.isnan(values[:, 0]), 0, factor * appraisal.surprise)
            outlook = _Outlook(
                fit_surface(
                    generator, places, np.nan_to_num(values, nan=ledger.failures.floor or 0)
                ),
                fit_surface(generator, places, surprises[:, None]),
            )
            rows = generator.permutation(len(coded))[: self.num_candidates]
            peaks = coded[
                rows[outlook.draws(generator, places[rows], self.num_peaks).argmax(axis=0)]
            ]
            means = outlook.mean(places[rows])
            ledger.log(utility=means.max(), leader=coded[rows[means.argmax()]])
            batch = around(space, generator, peaks, size, radius)
        near = around(space, generator, peaks, self.num_candidates // 2, self.last_radius)
        candidates = self._concluded(
            generator, candidates, scorer, outlook, np.concatenate([coded[rows], near])
        )
        if abs(factor) * appraisal.optimism > self.most_optimism * candidates.scale(scorer):
            candidates = candidates.doubting(
                value_doubt(
                    "the posterior was fitted to so few simulations that it understates the "
                    "utility. Raise the budget."
                )
            )
        return candidates, scorer.with_terms(
            pooled if isinstance(t, Pooled) else t for t in scorer.terms
        )
