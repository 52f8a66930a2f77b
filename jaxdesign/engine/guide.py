"""A whole search on a cheap stand-in for the utility, whose winners join the candidates."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.engine.ascend import Ascend
from jaxdesign.engine.exchange import Corners, Exchange
from jaxdesign.engine.explore import Explore
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.engine.tournament import tournament
from jaxdesign.estimators.assembly import guide_of
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.spaces import points


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guide(Stage):
    name = "guide"
    num_kept: int = 3
    climbs: bool = True  # whether its stages need a gradient in the design
    stages: tuple[Stage, ...] = (
        Explore(share=0.1, jobs_each=2),
        Ascend(share=0.4, num_starts=12, most_rounds=2),
        Corners(share=0.6, num_incumbents=12),
        Exchange(share=0.6, num_incumbents=3, far_share=1.0, patience=3),
        Ascend(num_starts=2, first_rate=0.03, most_rounds=2),
    )

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        guide = guide_of(scorer) if scorer.gradient == "pathwise" or not self.climbs else None
        if guide is None:
            return candidates.replace(
                note="skipped, as this problem has no smooth information matrix"
            ), scorer
        ledger, space = scorer.ledger, scorer.space
        history = list(ledger.history)
        guided = Candidates(
            np.concatenate(
                [candidates.units[:8], points.everywhere(space, keys.generator(key), 128)]
            )
        )
        try:
            for index, stage in enumerate(self.stages):
                with ledger.within(0.9 * stage.share):
                    guided, guide = stage(keys.derive(key, index), guided, guide)
        finally:
            ledger.history = history  # the guide's values are not utilities
        found = guided.units[
            points.separated(points.canonical(space, guided.units), self.num_kept, 0.02)
        ]
        units = np.concatenate([found, candidates.units[: self.num_kept]])
        ranking = tournament(keys.derive(key, -1), scorer, units, 4 * len(units), keep=len(units))
        units = units[ranking.order]
        ledger.log(utility=ranking.best, leader=units[0])
        note = "its design leads" if ranking.order[0] < len(found) else "its designs were beaten"
        rest = candidates.units[self.num_kept :]
        return candidates.replace(
            units=np.concatenate([units, rest]), value=ranking.best, note=note
        ), scorer
