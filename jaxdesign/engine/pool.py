"""The search for a slow simulator: each simulation has its own design, and all serve one model.

A round simulates one large batch, refits the model, and smooths each simulation's utility over the
designs. The next batch goes near the peaks of plausible surfaces (Thompson 1933).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw, design_doubt, value_doubt
from jaxdesign.core.ledger import Cost, Outcomes
from jaxdesign.core.struct import PyTree
from jaxdesign.engine.finals import FLAT, Standing
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.engine.surface import Surface, fit_surface
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.pooled import Rows
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import simulate_trial
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space


class _Draws(NamedTuple):
    rows: Rows
    others: Array  # what the utility's other terms add
    thetas: PyTree


@program("index")
def _simulate(estimator: Estimator, subkeys: keys.Key, designs: PyTree, *, index: int) -> _Draws:
    def one(key: keys.Key, design: PyTree) -> _Draws:
        trial = simulate_trial(estimator.model, estimator.belief, design, key[None])
        pairs = enumerate(zip(estimator.factors, estimator.terms))
        others = sum(f * term.scores(key, trial).values for i, (f, term) in pairs if i != index)
        pooled: Any = estimator.terms[index]
        rows = pooled.encoded(trial)
        return trees.take(_Draws(rows, others + 0.0 * rows.usable, trial.thetas), 0)

    return jax.vmap(one)(subkeys, designs)


def _simulated(scorer: Scorer, key: keys.Key, units: np.ndarray, index: int) -> _Draws:
    """One simulation at each design, in one call, which a checkpoint keeps."""
    estimator, subkeys = scorer.estimator, keys.derive(key, np.arange(len(units)))
    designs = scorer.space.decode(units)

    def compute() -> list[Any]:
        rows, others, thetas = _simulate(estimator, subkeys, designs, index=index)
        return [rows.runs, rows.targets, rows.truths, rows.usable, others, jax.tree.leaves(thetas)]

    runs, targets, truths, usable, others, leaves = scorer.ledger.once(compute)
    scorer.ledger.spend(estimator.simulations(len(units)))
    thetas = jax.tree.unflatten(jax.tree.structure(estimator.belief.template()), leaves)
    return _Draws(Rows(runs, targets, truths, designs, usable), others, thetas)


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


def _around(
    space: Space, generator: np.random.Generator, peaks: np.ndarray, count: int, radius: float
) -> np.ndarray:
    centres = peaks[np.arange(count) % len(peaks)]
    steps = radius * points.reach(space, centres, centres) * generator.normal(size=centres.shape)
    moved = np.clip(centres + steps, 0, 1)
    if not space.continuous.all():  # half of them, as a small step may change nothing
        moved[::2] = [space.exchange(generator, unit) for unit in moved[::2]]
    moved = np.where(points.allowed(space, space.decode(moved))[:, None], moved, centres)
    return points.ordered(space, moved)


def _outcomes(bank: _Draws, values: np.ndarray) -> Outcomes:
    failed, example = np.flatnonzero(np.isnan(values).any(axis=1)), ""
    if len(failed):
        example = describe_draw(*trees.take((bank.thetas, bank.rows.designs), failed[0]))
    if len(failed) == len(values):
        raise all_failed(example)
    return Outcomes(len(values), len(failed), float(np.nanmin(values)), example)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pool(Stage):
    name = "pool"
    changes_terms = True
    radii: tuple[float, ...] = (0.2, 0.15, 0.1, 0.08)  # of each range, in each later round
    last_radius: float = 0.05  # of the candidates that are judged and never simulated
    num_peaks: int = 16
    num_candidates: int = 2048
    num_surfaces: int = 256  # drawn to judge the winner
    caution: float = 1.0  # standard errors
    most_regret: float = 0.05  # of the utility; if more is expected, the design is doubted
    most_flattery: float = 0.05  # of the utility; with more, the fit is short of simulations

    def _concluded(
        self,
        generator: np.random.Generator,
        candidates: Candidates,
        scorer: Scorer,
        outlook: _Outlook,
        units: np.ndarray,
    ) -> Candidates:
        """The best of `units` on the surface, unless it fails to beat the even design."""
        space = scorer.space
        even = points.feasible(space, space.naive()[None])
        units = np.concatenate([even, units])
        places = points.stretched(space, units)
        means, draws = outlook.mean(places), outlook.draws(generator, places, self.num_surfaces)
        # The highest mean is often where the surface extrapolates, so its error counts against it.
        errors = (draws - draws.mean(axis=0)).std(axis=1)
        peak = int((means - self.caution * errors).argmax())
        winner, note = peak, "its peak beats the even design"
        if len(even) and means[winner] - means[0] <= (draws[winner] - draws[0]).std() / 2:
            winner, note = 0, "nothing beat the even design"
        rows = list(dict.fromkeys([winner, peak, 0]))
        gaps, span = draws[winner] - draws, float(np.ptp(means))
        is_flat = bool(span <= 2 * gaps[means.argmin()].std())
        standing = Standing(
            means[winner] - means[rows], gaps[rows].std(axis=1), np.array(rows) == winner, is_flat
        )
        candidates = candidates.replace(
            units=units[rows],
            value=float(means[winner]),
            spread=span,
            standing=tuple(standing),
            note=note,
        )
        scorer.ledger.log(utility=candidates.value, leader=units[winner])
        regret = -gaps.min(axis=0).mean()
        if is_flat:
            return candidates.doubting(FLAT)
        if regret > self.most_regret * candidates.scale(scorer):
            return candidates.doubting(
                design_doubt(
                    f"with so few simulations, another may be about {regret:.2g} better. "
                    "Raise the budget."
                )
            )
        return candidates

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        space, ledger, estimator = scorer.space, scorer.ledger, scorer.estimator
        generator = keys.generator(key)
        index = next(place for place, term in enumerate(estimator.terms) if term.pools)
        pooled: Any = estimator.terms[index]
        factor, num_rounds = estimator.factors[index], len(self.radii) + 1
        size = ledger.affords(Cost(estimator.simulations(1))) // num_rounds
        scatter = [
            points.everywhere(space, generator, size),
            points.scatter(space, generator, size),
        ]
        batch = points.ordered(space, generator.permutation(np.concatenate(scatter))[:size])
        units, pieces, stretches = batch[:0], [], []
        for number, radius in enumerate([*self.radii, self.last_radius]):
            draw_key, fit_key = keys.split(keys.derive(key, number), 2)
            pieces.append(_simulated(scorer, draw_key, batch, index))
            stretches.append(points.stretched(space, batch))
            bank, places = trees.concatenate(pieces), np.concatenate(stretches)
            units = np.concatenate([units, batch])
            pooled, appraisal = pooled.refitted(fit_key, bank.rows, num_rounds * size)
            values = estimator.offset + bank.others[:, None] + factor * appraisal.promised
            values = np.where(bank.rows.usable[:, None] & np.isfinite(values), values, np.nan)
            ledger.outcomes = _outcomes(bank, values)
            surprises = np.where(np.isnan(values[:, 0]), 0, factor * appraisal.surprise)
            outlook = _Outlook(
                fit_surface(generator, places, np.nan_to_num(values, nan=ledger.outcomes.worst)),
                fit_surface(generator, places, surprises[:, None]),
            )
            rows = generator.permutation(len(units))[: self.num_candidates]
            peaks = units[
                rows[outlook.draws(generator, places[rows], self.num_peaks).argmax(axis=0)]
            ]
            means = outlook.mean(places[rows])
            ledger.log(utility=means.max(), leader=units[rows[means.argmax()]])
            batch = _around(space, generator, peaks, size, radius)
        near = _around(space, generator, peaks, self.num_candidates // 2, self.last_radius)
        candidates = self._concluded(
            generator, candidates, scorer, outlook, np.concatenate([units[rows], near])
        )
        if abs(factor) * appraisal.flattery > self.most_flattery * candidates.scale(scorer):
            candidates = candidates.doubting(
                value_doubt(
                    "the posterior was fitted to so few simulations that it understates the "
                    "utility. Raise the budget."
                )
            )
        terms = [pooled if term.pools else term for term in estimator.terms]
        return candidates, scorer.replace(estimator=estimator._replace(terms=terms))
