"""The information in each run of a design, for a model whose runs add up."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.information.laplace import grams
from jaxdesign.estimators.information.matrices import compressed
from jaxdesign.estimators.information.score_variance import READING_RANK
from jaxdesign.estimators.information.sensitivities import Sensitivities, rank_of
from jaxdesign.likelihoods.arrangement import arrangements
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Layout, Space
from jaxdesign.spaces.composite import with_changed
from jaxdesign.spaces.discrete import Subset
from jaxdesign.spaces.runs import Runs

_PROBES = 3  # designs
# The mismatch that two matrices may have: if exact, if their noise was measured, if simulated.
_EXACT, _MEASURED, _NOISY = 0.002, 0.02, 0.1
_AMONG_MANY = 5  # times as much, in one of many designs
_MOST_SCATTERED, _SCATTER_ELEMENTS = 1024, 2**22  # designs that are tested besides the best
_SCATTER_SHARE = 0.25  # of a budget, an eighth of which they may use
_UNSEEN = 1e-3  # of a correlation matrix: in a smaller direction a mismatch may be rounding


@dataclasses.dataclass(frozen=True, eq=False)
class RunTable:
    """Runs are points of the cube of `layout.one`. If they do not add up, a design is one run."""

    roots: Sensitivities
    layout: Layout
    is_whole: bool = False
    readings: np.ndarray | None = (
        None  # each run's, if known; else a run is repeated to fill a design
    )
    rank: int = 2**30
    calibration: np.ndarray | None = None  # a factor for each row of a design's root

    @classmethod
    def whole(cls, roots: Sensitivities, rank: int = 2**30) -> Self:
        space = with_changed(roots.traits.problem.space, Subset, is_scored=False)  # to be scanned
        return cls(roots, Layout(space, 1), is_whole=True, rank=rank)

    @classmethod
    def probed(cls, roots: Sensitivities) -> Self:
        """With the first arrangement under which a design's information is the sum of its runs'."""
        traits = roots.traits
        space, layout = traits.problem.space, traits.problem.space.layout()
        designs = space.decode(traits.coded[: 4 * _PROBES : 4])
        direct = cls.whole(roots).at(designs)
        options: list[Any] = []
        if layout is not None:
            options = [cls(roots, layout)]
            if roots.matrix.is_by_reading:
                like = traits.problem.model.readings_template(space.template())
                options[:0] = [
                    cls(roots, layout, readings=x.places)
                    for x in arrangements(like, options[0].num_slots)
                ]
        for table in options:
            runs, found = table._by_run(designs)
            if (table._mismatches(found, direct) < 1).all():
                most = roots.size
                if table.readings is not None:
                    most = READING_RANK * table.readings.shape[1]
                return dataclasses.replace(table, rank=min(rank_of(found), most))._calibrated(runs)
        return cls.whole(roots, min(direct.shape[2:]))

    def _by_run(self, designs: PyTree) -> tuple[PyTree, np.ndarray]:
        """Their runs, and the roots of each as it is found in another place and company."""
        runs = jax.tree.map(lambda x: np.swapaxes(x, 0, 1)[::-1].reshape(-1, *x.shape[2:]), designs)
        slots, rows = np.divmod(np.arange(trees.length(runs)), count := trees.length(designs))
        order = slots * count + (rows + slots) % count
        if self.layout.is_sorted:
            order = np.argsort(self._places(runs), kind="stable")
        return runs, self._of_values(trees.take(runs, order))[np.argsort(order)]

    def _places(self, runs: PyTree) -> np.ndarray:
        """Along the one axis of a sorted layout. Looking up a row of a long list is slow."""
        rows = trees.flatten_rows(runs)
        if self.layout.one.continuous.all():
            return rows[:, 0]
        _, firsts, repeats = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return self.encode(trees.take(runs, firsts))[repeats.ravel(), 0]

    def _mismatches(self, by_run: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """Of each design's matrix and the sum of its runs', as a share of what is allowed."""
        by_design = by_run.reshape(self.num_slots, len(direct), *by_run.shape[1:])
        first, second = grams(np.concatenate(by_design, axis=2)), grams(direct)
        if self.roots.is_noisy:  # and so they can agree only on average
            one, other = (np.trace(x, axis1=2, axis2=3) for x in (first, second))
            return np.abs(((one - other) / (one + other + 1e-300)).mean(axis=1)) / _NOISY
        is_measured = getattr(self.roots.matrix, "draws", None) is not None
        return np.median(_mismatch(first, second), axis=1) / (_MEASURED if is_measured else _EXACT)

    def dependent_designs(self, best: np.ndarray) -> np.ndarray:
        """Those whose runs do not add up, among the `best` and a scatter. The worst come first."""
        space, table = self.roots.traits.problem.space, dataclasses.replace(self, rank=2**30)

        def mismatches(coded: np.ndarray, table: RunTable) -> np.ndarray:
            designs = space.decode(coded)
            return table._mismatches(table._by_run(designs)[1], self.at(designs))

        found = mismatches(best, table)
        if not (self.layout.least_gap or self.layout.is_distinct):  # each run alone, repeated
            found = np.maximum(found, mismatches(best, dataclasses.replace(table, readings=None)))
        # Runs that help each other make a design that the table would never go to.
        count = self._scatter_size
        if count > 1 and not self.roots.is_noisy:
            others = points.scatter(space, keys.generator(keys.PILOT), count)
            best = np.concatenate([best, others])
            found = np.append(found, mismatches(others, table) / _AMONG_MANY)
        return best[np.argsort(-found)[: (found >= 1).sum()]]

    @property
    def _scatter_size(self) -> int:
        each = self.num_slots * len(self.roots.stencils)
        # Finding a design's rows in its list, and holding its matrices, grow with these.
        width = self.num_slots * (self.layout.one.cells.max() + each * self.roots.size)
        return int(
            min(
                self.num_entries(_SCATTER_SHARE) / each / 8,
                _SCATTER_ELEMENTS / width,
                _MOST_SCATTERED,
            )
        )

    def _calibrated(self, runs: PyTree) -> Self:
        """Each reading's noise was measured with its own error, which a repeated run shows."""
        if self.readings is None or getattr(self.roots.matrix, "draws", None) is None:
            return self
        picks = np.linspace(0, trees.length(runs) - 1, _PROBES).astype(int)
        found = self.at(trees.take(runs, np.repeat(picks[:, None], self.num_slots, axis=1)))
        sizes = np.sqrt((found**2).sum(axis=(0, 1, 3))).reshape(self.readings.size, -1)
        factors = np.ones(sizes.shape)
        by_run = sizes[self.readings] + 1e-300
        factors[self.readings] = by_run.mean(axis=0) / by_run
        factors = np.where(np.abs(factors - 1) < _NOISY, factors, 1)
        return dataclasses.replace(self, calibration=factors.ravel())

    @property
    def num_slots(self) -> int:
        fixed = self.layout.fixed
        return self.layout.num + (0 if fixed is None else trees.length(fixed))

    @property
    def has_inner_runs(self) -> bool:
        """Whether what moves as one run is a plot, a block or a whole design."""
        return self.is_whole or points.has_runs(self.layout.one)

    @property
    def _runs_per_design(self) -> int:
        """Whose information one call of the model shows."""
        return 1 if self.readings is None else self.num_slots

    @property
    def affordable_entries(self) -> int:
        """Pairs of a run and a theta, whose information the budget can still pay for."""
        return self.roots.traits.ledger.affords(self.roots.simulations / self._runs_per_design)

    def num_entries(self, budget_share: float) -> float:
        """Those in a table of the usual size, or in this share of what the budget has left."""
        usual = self.roots.most_entries * self._runs_per_design
        return min(usual, budget_share * self.affordable_entries)

    def with_thetas(self, count: int) -> Self:
        return dataclasses.replace(self, roots=self.roots.with_thetas(count))

    def at(self, designs: PyTree) -> np.ndarray:
        """The roots of whole designs, with axes (design, theta, row, axis)."""
        count = trees.length(designs) * len(self.roots.stencils)
        self.roots.traits.ledger.spend(self.roots.simulations * count)
        roots = self.roots.at(designs)
        return roots if self.calibration is None else roots * self.calibration[:, None]

    def _of_values(self, runs: PyTree) -> np.ndarray:
        count, slots = trees.length(runs), self.num_slots
        if self.is_whole:
            return compressed(self.at(runs), self.rank)
        if self.readings is None:
            repeated = trees.take(runs, np.repeat(np.arange(count)[:, None], slots, axis=1))
            return compressed(self.at(repeated), self.rank) / slots**0.5
        # Each design takes runs from all along the list, which keeps it in order if the list is.
        places = np.minimum(np.arange(-(-count // slots) * slots), count - 1).reshape(slots, -1)
        found = self.at(trees.take(runs, places.T))
        by_reading = found.reshape(*found.shape[:2], self.readings.size, -1, found.shape[3])
        by_run = np.moveaxis(by_reading[:, :, self.readings], 2, 0)
        return compressed(
            by_run.reshape(places.size, found.shape[1], -1, found.shape[3])[:count], self.rank
        )

    def of_runs(self, coded: np.ndarray) -> np.ndarray:
        """With the leading axes of `coded`, then (theta, row, axis)."""
        distinct, places = np.unique(
            coded.reshape(-1, coded.shape[-1]), axis=0, return_inverse=True
        )
        return self._of_values(self.layout.one.decode(distinct))[places.reshape(coded.shape[:-1])]

    def of_fixed(self) -> np.ndarray | float:
        """The information in the runs that do not move, for each theta."""
        if self.layout.fixed is None:
            return 0.0
        return grams(self._of_values(self.layout.fixed)).sum(axis=0)

    def encode(self, runs: PyTree) -> np.ndarray:
        return points.encoded(self.layout.one, runs)

    def split(self, point: np.ndarray) -> np.ndarray:
        """A point of the design's cube as its runs that may move."""
        if self.is_whole:
            return _recoded(point, self.roots.traits.problem.space, self.layout.one)[None]
        if isinstance(space := self.roots.traits.problem.space, Runs):
            return point.reshape(self.layout.num, -1)
        return self.encode(space.decode(point))

    def joined(self, coded: np.ndarray) -> np.ndarray:
        if self.is_whole:
            return _recoded(coded[0], self.layout.one, self.roots.traits.problem.space)
        runs = self.layout.one.decode(coded)
        # Runs that add up may come in any order, and a sorted table is easier to read.
        places = coded if self.layout.is_sorted else trees.flatten_rows(runs)
        order, space = np.lexsort(places.T[::-1]), self.roots.traits.problem.space
        if isinstance(space, Runs):  # encoding could round a run over the edge of its region
            return coded[order].ravel()
        return np.asarray(space.encode(trees.take(runs, order)), float)


def _recoded(point: np.ndarray, source: Space, target: Space) -> np.ndarray:
    if np.array_equal(source.cells, target.cells):
        return point
    return np.asarray(target.encode(source.decode(point)), float)


def _mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two matrices, against their sum in each direction, so that no unit can hide it."""
    total = first + second
    sizes = np.sqrt(np.diagonal(total, axis1=-2, axis2=-1)) + 1e-150
    total, gap = (x / sizes[..., None] / sizes[..., None, :] for x in (total, first - second))
    ratios = np.linalg.solve(total + _UNSEEN * np.eye(total.shape[-1]), gap)
    return np.sqrt(np.abs(np.einsum("...ij,...ji", ratios, ratios)) / total.shape[-1])
