"""The first look at the whole space, and the stages that prepare the scorer."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.errors import design_doubt
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.engine.tournament import tournament
from jaxdesign.estimators import assembly
from jaxdesign.estimators.choice import choose_gradient
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import Training
from jaxdesign.results.plan import ESTIMATOR
from jaxdesign.spaces import points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explore(Stage):
    """Rank a scatter of designs, and keep the best ones that lie apart."""

    name = "explore"
    most_designs: int = 96
    jobs_each: int = 4
    num_kept: int = 32
    radius: float = 0.1  # of each range; nearer designs are taken to share a mode
    least_designs: int = 12  # with fewer, the design is doubted

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        space, jobs = scorer.space, min(scorer.jobs_left, self.jobs_each * self.most_designs)
        count = min(jobs // 3 if jobs > 100 else jobs, self.most_designs)
        units = points.distinct(space, candidates.units[: max(count, 2)])
        ranking = tournament(key, scorer, units, jobs, keep=max(len(units) // 9, 2))
        units = units[ranking.order]
        scorer.ledger.log(utility=ranking.best, leader=units[0])
        # Peaks come first, so that the slopes of one mode do not crowd out the others.
        places = points.stretched(space, units[:256])
        on_slope = [
            (np.abs(places[:row] - x).max(axis=1) < self.radius).any()
            for row, x in enumerate(places)
        ]
        order = np.argsort(on_slope, kind="stable")
        found = candidates.replace(
            units=units[order[points.separated(places[order], self.num_kept, self.radius)]],
            value=ranking.best,
            worst=units[-1] if len(units) > 1 else None,
            spread=float(np.ptp(ranking.means)),
            note=f"{len(units)} designs",
        )
        if len(units) < min(self.least_designs, len(points.distinct(space, candidates.units[:64]))):
            found = found.doubting(
                design_doubt("the budget allowed only a few designs to be compared. Raise it.")
            )
        return found, scorer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learn(Stage):
    """Train the scorer's networks on the candidates's designs, or around its leaders."""

    name = "learn"
    schedule: Training = Training(assembly.TRAINING_DRAWS)
    num_leaders: int | None = None
    reach: float = 0.1  # of each range, around a leader

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        space, generator, units = scorer.space, keys.generator(key), candidates.units
        if self.num_leaders is None:
            # The best designs are often at corners, where a scatter has none.
            units = np.concatenate(
                [units[:384], points.feasible(space, points.cornered(generator, units[-128:]))]
            )
        else:
            leaders = units[: self.num_leaders]
            near = [
                points.neighbours(space, generator, x, 448 // len(leaders), self.reach, 0.5)
                for x in leaders
            ]
            units = np.concatenate([*near, scorer.traits.units])
        return candidates.replace(note=""), scorer.trained(key, space.decode(units), self.schedule)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sharpen(Stage):
    """Make the estimator sharp enough for the leader, and find which gradient it has."""

    name = ESTIMATOR
    changes_terms = True
    wants_gradient: bool = False

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        sharper = assembly.sharpened(
            scorer, scorer.space.decode(candidates.units[:1]), is_report=False
        )
        if self.wants_gradient:
            sharper = assembly.with_terms(
                sharper, sharper.estimator.terms
            )  # failures may have shown
            sharper = sharper.replace(
                gradient=choose_gradient(sharper.estimator.terms, scorer.traits)[0]
            )
        return candidates.replace(note=changes_between(scorer, sharper)), sharper


def changes_between(before: Scorer, after: Scorer) -> str:
    """Which terms have been replaced, and why."""
    changed = [
        f"turned to {term.label}, because {new[0].reason}"
        for old, new, term in zip(before.rungs, after.rungs, after.estimator.terms)
        if len(new) < len(old)
    ]
    return "; ".join(changed)
