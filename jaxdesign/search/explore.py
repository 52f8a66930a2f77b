"""The first look at the whole space, and the stages that prepare the scorer."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.errors import design_doubt
from jaxdesign.estimators import assembly
from jaxdesign.estimators.choice import choose_gradient
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.likelihoods.emulator.simulations import around, covering
from jaxdesign.results.plan import ESTIMATOR
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.tournament import ranked
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_FEW_SIMULATIONS = (
    "with so few simulations, another design may have a utility about {:.2g} higher. Give it more."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explore(Stage):
    """Rank a scatter of designs, and keep the best ones that lie apart."""

    name = "explore"
    most_designs: int = 96
    after_table: int = 4  # times fewer, if the table has looked everywhere already
    jobs_each: int = 4
    num_kept: int = 32
    radius: float = 0.1  # of each range; nearer designs are taken to share a mode
    least_designs: int = 12  # with fewer, the design is doubted

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        most = self.most_designs // (self.after_table if candidates.num_optima else 1)
        space, jobs = scorer.space, min(scorer.jobs_left, self.jobs_each * most)
        count = min(jobs // 3 if jobs > 100 else jobs, most)
        coded = points.distinct(space, candidates.coded[: max(count, 2)])
        ranking = ranked(key, scorer, coded, jobs, keep=max(len(coded) // 9, 2))
        coded = coded[ranking.order]
        scorer.ledger.log(utility=ranking.best, leader=coded[0])
        # Peaks come first, so that the slopes of one mode do not crowd out the others.
        places = points.stretched(space, coded[:256])
        on_slope = [
            (np.abs(places[:row] - x).max(axis=1) < self.radius).any()
            for row, x in enumerate(places)
        ]
        order = np.argsort(on_slope, kind="stable")
        found = candidates.replace(
            coded=coded[order[points.separated(places[order], self.num_kept, self.radius)]],
            value=ranking.best,
            note=f"{len(coded)} designs",
        )
        # A short look may see only good designs, where an earlier stage saw a poor one.
        if len(coded) > 1 and np.ptp(ranking.means) >= candidates.spread:
            found = found.replace(worst=coded[-1], spread=float(np.ptp(ranking.means)))
        if not candidates.num_optima and len(coded) < min(
            self.least_designs, len(points.distinct(space, candidates.coded[:64]))
        ):
            found = found.doubting(
                design_doubt("the budget allowed only a few designs to be compared. Raise it.")
            )
        return found, scorer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learn(Stage):
    """Train the scorer's networks on designs from all over the space, or near the leaders."""

    name = "learn"
    radius: float | None = None  # of each range
    training_share: float = 0.3  # of the simulations that are left
    num_designs: int = 8192
    num_leaders: int = 4
    is_last: bool = False
    most_error: float = 0.05  # of the utility; if a fit's noise may cost more, it is doubted

    def _coded(self, generator: np.random.Generator, coded: np.ndarray, space: Space) -> np.ndarray:
        anywhere = covering(space, generator, self.num_designs)
        if self.radius is None:
            return anywhere
        near = around(space, generator, coded[: self.num_leaders], self.num_designs, self.radius)
        # One in eight goes anywhere, in case an earlier fit has overlooked a better region.
        return generator.permutation(np.vstack([near, anywhere[::7]]))

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        designs = scorer.space.decode(
            self._coded(keys.generator(key), candidates.coded, scorer.space)
        )
        scorer = scorer.trained(key, designs, self.training_share)
        error = sum(abs(f) * term.search_error for f, term in zip(scorer.factors, scorer.terms))
        if self.is_last and error > self.most_error * candidates.scale(scorer):
            candidates = candidates.doubting(design_doubt(_FEW_SIMULATIONS.format(error)))
        return candidates, scorer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sharpen(Stage):
    """Make the estimator sharp enough for the leader, and find which gradient it has."""

    name = ESTIMATOR
    wants_gradient: bool = False

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        leader, before = scorer.space.decode(candidates.coded[:1]), scorer.ledger.num_simulations
        sharper = assembly.sharpened(scorer, leader)
        if self.wants_gradient:
            sharper = sharper.replace(gradient=choose_gradient(sharper.terms, scorer.traits)[0])
        note = changes_between(scorer, sharper)
        if not note and scorer.ledger.num_simulations > before:
            note = "its accuracy was checked at the best design so far"
        return candidates.replace(note=note), sharper


def changes_between(before: Scorer, after: Scorer) -> str:
    if before.label == after.label:
        return ""
    return f"turned to {after.label}, because the posterior is much narrower than the belief"
