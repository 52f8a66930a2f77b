"""A search on the linearised model: exchange from many starts, restarts, scans and a polish."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.errors import design_doubt
from jaxdesign.estimators.information.table import RunTable
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.search import scan
from jaxdesign.search.linearisation import Linearisation, linearised
from jaxdesign.search.stage import EMULATED_COARSENESS, Candidates, Stage
from jaxdesign.search.table_effort import Sizes, listed_runs, scan_size, sizes_for
from jaxdesign.search.table_exchange import Options, Starts, TableExchange
from jaxdesign.spaces import points

_TOLERANCE = 1e-4  # nats for each parameter: a sweep that gains less has gained nothing
_COARSE, _SAME_OPTIMUM = 5, 20  # tolerances: that end a first climb, and between distinct optima
_APART = 0.05  # of a range, between designs that are worth keeping both
_MOST_SWEEPS, _SWEEPS_PER_COORDINATE = 60, 3
_LIST_PERIOD = 4  # sweeps between looks at the list, when runs also try their neighbours
_CLIMBING_RADIUS, _POLISHING_RADII = 0.3, 0.0375 / 3.0 ** np.arange(4)  # of each range
_CLIMBING_JUMPS, _POLISHING_JUMPS = 0.7, 0.25  # the share of neighbours that are far
_UNFINISHED = design_doubt(
    "it is so large that the exchange of its runs was still improving it at its last sweep. "
    "Compare it with the design from another key, or ask for fewer runs and repeat them."
)


class _Optima(NamedTuple):
    coded: np.ndarray
    note: str  # for the plan
    is_unfinished: bool  # whether even the first climb was cut short, or the last scan gained
    has_scanned_lists: bool


def _tolerance(table: RunTable) -> float:
    is_emulated = getattr(table.roots.matrix, "emulator", None) is not None
    return _TOLERANCE * table.roots.size * (EMULATED_COARSENESS if is_emulated else 1)


def _exchange(
    generator: np.random.Generator, linear: Linearisation, interior: np.ndarray
) -> TableExchange:
    known = linear.prior + linear.table.of_fixed()
    return TableExchange(linear.table, linear.criterion, known, generator, interior)


def _swept(
    search: TableExchange, starts: Starts, listed: Options | None, near: np.ndarray | None
) -> tuple[Starts, np.ndarray]:
    """And what each start gained, in tolerances. It is nothing if the budget is spent."""
    table, count = search.table, 0 if near is None else near.shape[2]
    if table.affordable_entries < 2 * starts.roots[..., 0, 0].size * count:
        return starts, np.zeros(len(starts.coded))
    moved = search.swept(starts, listed, near)
    return moved, (search.values(moved) - search.values(starts)) / _tolerance(table)


def _limits(starts: Starts, num_neighbours: int) -> tuple[int, int]:
    """The most sweeps, and the idle ones in which a run tries each coordinate near and far."""
    size = starts.coded.shape[2]
    patience = math.ceil(4 * size / num_neighbours) if num_neighbours else 1
    return _MOST_SWEEPS + _SWEEPS_PER_COORDINATE * size, patience


def _climbed(
    search: TableExchange, starts: Starts, listed: Options, num_neighbours: int
) -> tuple[Starts, bool]:
    """Sweeps until three starts in four gain nothing; and whether it stopped short of that."""
    (most_sweeps, patience), idle = _limits(starts, num_neighbours), 0
    for index in range(most_sweeps):
        if num_neighbours:
            near = search.neighbours(
                starts.coded, num_neighbours, _CLIMBING_RADIUS, _CLIMBING_JUMPS
            )
            uses_list = index < 2 or (index + 1) % _LIST_PERIOD == 0
            starts, gains = _swept(search, starts, listed if uses_list else None, near)
        else:
            starts, gains = _swept(search, starts, listed, None)
        idle = 0 if np.quantile(gains, 0.75) >= (_COARSE if num_neighbours else 1) else idle + 1
        if idle >= patience:
            break
    return starts, idle == 0


def _polished(search: TableExchange, starts: Starts, num_neighbours: int) -> Starts:
    """Off the list of candidates, by ever shorter steps. The best comes first."""
    (most_sweeps, patience), idle = _limits(starts, num_neighbours), 0
    radii = list(_POLISHING_RADII)
    for _ in range(most_sweeps):
        near = search.neighbours(starts.coded, num_neighbours, radii[0], _POLISHING_JUMPS)
        starts, gains = _swept(search, starts, None, near)
        idle = 0 if gains.max() >= 1 else idle + 1
        if idle >= patience:
            radii, idle = radii[1:], 0
        if not radii:
            break
    return trees.take(starts, np.argsort(-search.values(starts)))


def _perturbed(search: TableExchange, starts: Starts, listed: Options) -> Starts:
    """The better half of the starts, twice over, with a fifth of their runs drawn afresh."""
    count, runs = starts.coded.shape[:2]
    better = np.argsort(-search.values(starts))[np.arange(count) // 2]
    coded, roots = starts.coded[better], starts.roots[better]
    if search.table.is_whole:
        space = search.table.layout.one
        for _ in range(max(len(space.run_grid()) // 5, 2)):
            moved = np.array([points.exchanged(space, search.generator, x) for x in coded[:, 0]])
            coded[:, 0] = points.or_else(space, moved, coded[:, 0])
        return search.started(coded)
    for _ in range(max(runs // 5, 2)):
        which = search.generator.integers(runs, size=count)
        picks = search.generator.integers(listed.coded.shape[1], size=count)
        coded[np.arange(count), which] = listed.coded[0, picks]
        roots[np.arange(count), which] = np.moveaxis(listed.roots[0][..., picks], -1, 0)
    return Starts(coded, roots)


def _apart(linear: Linearisation, designs: np.ndarray) -> np.ndarray:
    """Those of some designs, given by their runs, that differ from every better one."""
    one, (count, _, size) = linear.table.layout.one, designs.shape
    places = points.stretched(one, designs.reshape(-1, size)).reshape(designs.shape)
    radius = _APART if one.continuous.all() else 0
    return designs[points.separated(np.sort(places, axis=1).reshape(count, -1), count, radius)]


def _ranked(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the distinct values, best first, and those of their repeats."""
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")
    is_new = np.append(True, -np.diff(values[order]) > tolerance)
    return order[is_new], order[~is_new]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableSearch(Stage):
    name = "table"
    is_rough: bool = False  # if so, it makes no restarts and stays on the list of candidates
    num_kept: int = 3
    enough_agree: int = 3  # starts that reach the best, after which restarts would not pay
    most_restarts: int = 12
    patience: int = 4  # rounds of restarts without a better design
    most_scans: int = 8
    discrete_effort: int = 4  # times as much of each: on a finite list, poor optima tie often

    def _restarted(
        self,
        search: TableExchange,
        starts: Starts,
        listed: Options,
        count: int,
        effort: int,
        most: int,
    ) -> tuple[Starts, np.ndarray]:
        """The best designs after perturbed restarts, and the value at which each climb ended."""
        tolerance = _tolerance(search.table)
        margin = _SAME_OPTIMUM * tolerance
        first = values = ends = search.values(starts)
        enough, idle = min(effort * self.enough_agree, len(first)), 0
        for _ in range(min(effort * self.most_restarts, most)):
            do_agree = (first > values.max() - margin).sum() >= enough
            if do_agree or idle >= effort * self.patience:
                break
            moved, _ = _climbed(search, _perturbed(search, starts, listed), listed, count)
            new = search.values(moved)
            idle = 0 if new.max() > values.max() + margin else idle + 1
            ends, values = np.append(ends, new), np.append(new, values)
            kept = np.concatenate(_ranked(values, tolerance))[: len(first)]
            starts, values = trees.take(trees.concatenate([moved, starts]), kept), values[kept]
        return starts, ends

    def _scanned(
        self, linear: Linearisation, search: TableExchange, starts: Starts, sizes: Sizes, count: int
    ) -> tuple[Starts, bool | None]:
        """After looks at every row of the long lists; and whether the last found nothing better.

        That is None if the budget cannot pay for one.
        """
        table, has_converged, kept = search.table, None, starts.coded[0, :0]
        if not (num_rows := scan_size(table)):
            return starts, True
        scout = _exchange(search.generator, linear.with_thetas(sizes.scan_thetas), search.interior)
        for _ in range(self.most_scans):
            if table.affordable_entries < 2 * num_rows * sizes.scan_thetas:
                break
            values = search.values(starts)
            best = starts.coded[values.argmax()]
            found = scan.most_promising(scout, best, sizes.candidates // 2)
            kept = np.concatenate([best, found, kept])
            kept = kept[trees.first_of_each(kept)[: sizes.candidates]]
            listed = Options.of(kept[None], table.of_runs(kept)[None])
            starts, _ = _climbed(search, starts, listed, count)
            starts, _ = self._restarted(search, starts, listed, count, 1, sizes.restarts)
            gain = search.values(starts).max() - values.max()
            if has_converged := bool(gain < _tolerance(table)):
                break
        return starts, has_converged

    def _optima(
        self, generator: np.random.Generator, whole: Linearisation, known: np.ndarray
    ) -> _Optima:
        """`known` designs are among the starts."""
        sizes, space = sizes_for(whole), whole.table.roots.traits.problem.space
        first = np.concatenate([known, points.scatter(space, generator, sizes.starts)])
        linear = whole.with_thetas(sizes.thetas)
        table, tolerance = linear.table, _tolerance(linear.table)
        one, is_fine = table.layout.one, not (table.roots.is_noisy or self.is_rough)
        coded, is_complete = listed_runs(one, generator, sizes.candidates)
        listed = Options.of(coded[None], table.of_runs(coded)[None])
        search = _exchange(generator, linear, coded)
        # Steps off the list would only follow the noise of a noisy table.
        leaves_list = is_fine and not is_complete
        count = sizes.neighbours if leaves_list and one.dimension > 1 else 0
        starts = search.started(np.stack([table.split(point) for point in first]))
        starts, is_unfinished = _climbed(search, starts, listed, count)
        ends = search.values(starts)
        if is_fine:
            effort = self.discrete_effort if is_complete else 1
            starts, ends = self._restarted(search, starts, listed, count, effort, sizes.restarts)
        reached = (ends > ends.max() - _SAME_OPTIMUM * tolerance).sum()
        note = f"{reached} of {len(ends)} starts reached the best design"
        has_converged: bool | None = is_complete or None
        if leaves_list:
            starts, has_converged = self._scanned(linear, search, starts, sizes, count)
            if search.values(starts).max() > ends.max() + _SAME_OPTIMUM * tolerance:
                note = "a scan of the whole list found the best design"
        order = _ranked(search.values(starts), tolerance)[0]
        # Whole designs have had only coarse steps, and no list, so their order may yet change.
        best = _apart(linear, starts.coded[order[: None if table.is_whole else self.num_kept]])
        if leaves_list:
            finer = _exchange(generator, whole.with_thetas(2 * sizes.thetas), coded)
            best = _apart(
                linear, _polished(finer, finer.started(best), sizes.last_neighbours).coded
            )
        found = points.feasible(space, np.array([*map(table.joined, best[: self.num_kept])]))
        return _Optima(found, note, is_unfinished or has_converged is False, bool(has_converged))

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        if (linear := linearised(scorer)) is None:
            note = "skipped, as this model's information matrix is too noisy, or beyond the budget"
            return candidates.replace(note=note), scorer
        generator, table = keys.generator(key), linear.table
        may_settle = linear.is_of_utility and len(scorer.terms) == 1 and not table.roots.is_noisy
        how = "each run adds its own information"
        with np.errstate(all="ignore"):
            found = self._optima(generator, linear, candidates.coded[:0])
            if table.is_whole:
                how = "the design was searched as a whole"
            elif not self.is_rough and len(dependent := linear.dependent_designs(found.coded[:1])):
                how = "the runs depend on each other in some designs"
                may_settle &= table.roots.matrix.serves_whole
                if table.roots.matrix.serves_whole:
                    known = np.concatenate([found.coded, dependent[: self.num_kept]])
                    found = self._optima(generator, linear.as_whole(), known)
                    how += ", so the design was searched again as a whole"
        candidates = candidates.replace(
            coded=np.concatenate([found.coded, candidates.coded]),
            num_optima=len(found.coded),
            table_best=next(iter(found.coded), None),
            may_settle=may_settle and len(found.coded) > 0 and not self.is_rough,
            has_scanned_lists=found.has_scanned_lists and len(scorer.terms) == 1,
            note=f"{how}; {found.note}",
        )
        is_doubted = found.is_unfinished and not self.is_rough
        return candidates.doubting(_UNFINISHED) if is_doubted else candidates, scorer
