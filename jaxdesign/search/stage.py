"""What stages work on, and the class that a new stage extends."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from jaxdesign.core import keys
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.utilities.base import Criterion

_TOLERANCE = 0.002  # of what the design can change: a tenth of a shortfall that would matter
EMULATED_COARSENESS = 4  # times any tolerance, as an emulator is itself wrong by more


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Candidate designs as points of the cube, best first, and what is known of them."""

    coded: np.ndarray
    value: float = math.nan  # of the leader
    worst: np.ndarray | None = None  # the poorest design explored
    spread: float = 0.0  # between its utility and the leader's then
    crowd: tuple[np.ndarray, np.ndarray] | None = None  # an annealed population, with log weights
    standing: tuple[Any, ...] | None = None  # from the race
    measurement: tuple[Any, ...] | None = None  # of the winner
    num_optima: int = 0  # of the linearised model, which are the first of `coded`
    table_best: np.ndarray | None = None  # the best of them, which later stages may move by noise
    may_settle: bool = False  # whether its criterion is the utility's, were posteriors normal
    has_scanned_lists: bool = False  # whether it has seen every row of them
    is_unfinished: bool = False  # whether the last climb was still gaining at its limit
    is_settled: bool = False  # whether the search is over, and only the finals are left
    efficiency_bound: float | None = None  # of the winner
    doubts: tuple[str, ...] = ()
    note: str = ""  # what the last stage did, for the plan

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def finalists(self) -> np.ndarray:
        """In the order in which they deserve a last look."""
        if self.table_best is None:
            return self.coded
        return np.insert(self.coded, 1, self.table_best, axis=0)

    def doubting(self, *doubts: str) -> Self:
        return self.replace(doubts=(*self.doubts, *doubts))

    def scale(self, scorer: Scorer) -> float:
        """The utility that a shortfall is measured against."""
        (factor, part), *others = scorer.traits.problem.utility.summands()
        if not isinstance(part, Criterion) or others or not factor:
            return self.spread
        own = (self.value - scorer.offset) / factor
        return abs(factor) * part.scale(
            own, self.spread / abs(factor), scorer.traits.target_size(part)
        )

    def tolerance(self, scorer: Scorer) -> float:
        """A gain in utility that is too small to work for."""
        is_fitted = scorer.is_free and scorer.traits.problem.model.table is None
        return _TOLERANCE * (EMULATED_COARSENESS if is_fitted else 1) * self.scale(scorer)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage(abc.ABC):
    """A subclass writes `__call__`. Its tuning constants are its fields."""

    reason: str = ""  # why the plan has it
    share: float = 1.0  # the most that it may spend, of what is left when it starts
    follows_table: bool = False  # if so, it runs only where the table may settle the search

    name: ClassVar[str]
    is_search: ClassVar[bool] = True  # if so, it is passed over once the search is settled
    # Whether its scorer is too large to store, so that a resumed search makes it again.
    builds_scorer: ClassVar[bool] = False

    def title(self, scorer: Scorer) -> str:
        """For the history and the progress bar."""
        return self.name

    def why(self, scorer: Scorer) -> str:
        return self.reason

    @abc.abstractmethod
    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        """Improve the candidates or the scorer, and stop when that no longer pays.

        Every simulation goes through the scorer, whose `jobs_left` is what the stage may spend.
        Randomness comes from `key` alone, so that a resumed search ends as a whole one does.
        """
