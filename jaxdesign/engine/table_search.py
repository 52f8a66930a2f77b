"""A search on the linearised model, and the check of its ranking against the real utility."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.engine.linearisation import Linearisation, linearised
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.engine.table_exchange import Options, Starts, TableExchange
from jaxdesign.estimators.information.laplace import FirstOrderGain
from jaxdesign.estimators.scoring import Scorer, standard_error
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_TOLERANCE = 1e-4  # nats for each parameter: a sweep that gains less has gained nothing
_SAME_OPTIMUM = 20  # tolerances
_APART = 0.05  # of a range, between designs that are worth keeping both
_SWEEP_NANOSECONDS = 1.5e8  # of guessed work, that the sizes of a search aim at
_MOST_NEIGHBOURS = 64
_PROBE_STEPS = np.array([[0.03], [0.1]])  # of each range: as far as a real optimum is likely to lie
_MODEL_NANOSECONDS = 6e8  # for the list of candidates


class _Sizes(NamedTuple):
    thetas: int
    candidates: int
    starts: int
    neighbours: int
    last_neighbours: int


def _sizes(linear: Linearisation, scorer: Scorer) -> _Sizes:
    table, size = linear.table, linear.table.roots.size
    coordinates, runs = table.layout.one.dimension, table.layout.num
    affordable = scorer.ledger.affords(table.cost._replace(nanoseconds=0)) / 4
    entries = min(_MODEL_NANOSECONDS / table.cost.nanoseconds, affordable)
    wanted = 128 if coordinates == 1 else 256
    thetas = min(int(np.clip(entries / wanted, 16, 128)), len(linear.prior))
    update = 2 * table.rank * size * (1 + table.rank + size / 16)  # ns, for a candidate at a theta
    updates = _SWEEP_NANOSECONDS / (runs * thetas * update)
    starts = int(
        np.clip(
            min(updates / wanted, _SWEEP_NANOSECONDS / (runs * thetas * size**3 / 4)),
            4,
            8 if thetas > 1 else 32,
        )
    )
    most = 4096 if coordinates > 1 or not table.layout.one.continuous.any() else wanted
    candidates = int(np.clip(min(entries / thetas, max(updates / starts, wanted)), 16, most))
    neighbours = int(np.clip(2 * coordinates, 4, 24))
    if coordinates > 1:  # whose every sweep calls the model
        starts = int(np.clip(entries / 4 / (thetas * runs * neighbours), 2, starts))
    last = neighbours
    if table.layout.one.is_constrained:  # few steps lead along an edge, or into a corner
        last = int(np.clip(entries / 16 / (thetas * runs), neighbours, _MOST_NEIGHBOURS))
    return _Sizes(thetas, candidates, starts, neighbours, last)


def listed_runs(
    space: Space, generator: np.random.Generator, count: int
) -> tuple[np.ndarray, bool]:
    """Candidate runs at every scale, corner and edge; and whether they are all that there are."""
    if not space.continuous.any():
        many = points.scatter(space, generator, 16 * count)
        distinct = many[points.first_of_each(trees.flatten_rows(space.decode(many)))]
        if len(distinct) <= count:
            return distinct, True
    inner = points.everywhere(space, generator, count)
    if space.dimension == 1:
        return np.concatenate([points.feasible(space, np.array([[0.0], [1.0]])), inner]), False
    outer = np.where(generator.random(inner.shape) < 0.8, inner.round(), 0.5)
    outer[::2] = points.cornered(generator, inner[::2])
    if space.is_constrained:
        outer = np.where(space.continuous, outer, inner)
        outer = points.pulled_inside(space, outer, inner)
    units = np.concatenate([inner[: count // 4], outer[count // 4 :]])
    return units[points.first_of_each(units)], False


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableSearch(Stage):
    name = "table"
    most_sweeps: int = 60
    first_radius: float = 0.3  # of each range
    last_radius: float = 0.004
    num_kept: int = 3
    enough_agree: int = 3  # starts that reach the best, after which restarts would not pay
    most_restarts: int = 12
    discrete_effort: int = 4  # times as much of each: on a finite list, poor optima tie often
    patience: int = 4  # rounds of restarts without a better design
    restart_nanoseconds: float = 3e9  # of guessed work

    def _climbed(
        self,
        search: TableExchange,
        starts: Starts,
        listed: Options | None,
        count: int,
        is_fine: bool,
    ) -> Starts:
        """Sweeps until one gains nothing. A run tries `count` neighbours, ever nearer if fine."""
        table = search.table
        tolerance, ledger = _TOLERANCE * table.roots.size, table.roots.traits.ledger
        radius, values = self.first_radius / (8 if is_fine else 1), search.values(starts)
        idle = 0
        for index in range(self.most_sweeps + 3 * starts.units.shape[2]):
            tried = table.cost.times(starts.roots[..., 0, 0].size * count)
            if ledger.affords(tried._replace(nanoseconds=0)) < 2:
                break
            near = None
            if count:
                near = search.neighbours(starts.units, count, radius, 0.25 if is_fine else 0.7)
            used = listed if not count or index < 2 or index % 4 == 3 else None
            starts, before = search.swept(starts, used, near), values
            values, (num_starts, runs, thetas, rank, size) = (
                search.values(starts),
                starts.roots.shape,
            )
            options = count + (0 if used is None else used.units.shape[1])
            each = thetas * size * (2 * rank * (1 + rank + size / 16) * options + size**2 / 4)
            ledger.spend(0, runs * (2e5 + num_starts * each))
            gain = (values - before).max() if is_fine else np.quantile(values - before, 0.75)
            # One move is made for each run, and few of a long run's coordinates are tried.
            idle = idle + 1 if gain < tolerance * (1 if is_fine or not count else 5) else 0
            if idle >= (-(-2 * starts.units.shape[2] // count) if count else 1):
                if not is_fine or radius < self.last_radius:
                    break
                radius, idle = radius / 3, 0
        return starts

    def _perturbed(self, search: TableExchange, starts: Starts, listed: Options) -> Starts:
        """The better half of the starts, twice over, with a few runs of each drawn afresh."""
        count, runs = starts.units.shape[:2]
        better = np.argsort(-search.values(starts))[np.arange(count) // 2]
        units, roots = starts.units[better], starts.roots[better]
        for _ in range(max(runs // 5, 2)):
            which = search.generator.integers(runs, size=count)
            picks = search.generator.integers(listed.units.shape[1], size=count)
            units[np.arange(count), which] = listed.units[0, picks]
            roots[np.arange(count), which] = np.moveaxis(listed.roots[0][..., picks], -1, 0)
        return Starts(units, roots)

    def _searched(
        self,
        generator: np.random.Generator,
        linear: Linearisation,
        sizes: _Sizes,
        first: np.ndarray,
    ) -> tuple[np.ndarray, str, bool]:
        table, ledger = linear.table, linear.table.roots.traits.ledger
        one, tolerance = table.layout.one, _SAME_OPTIMUM * _TOLERANCE * table.roots.size
        units, is_complete = listed_runs(one, generator, sizes.candidates)
        listed = Options.of(units[None], table.of_runs(units)[None])
        search = TableExchange(
            table, linear.criterion, linear.prior + table.of_fixed(), generator, units
        )
        is_coarse = one.dimension > 1 and not is_complete and not table.roots.is_noisy
        count, spent = sizes.neighbours if is_coarse else 0, ledger.spent.nanoseconds
        starts = search.started(np.stack([table.split(unit) for unit in first[: sizes.starts]]))
        starts = self._climbed(search, starts, listed, count, is_fine=False)
        values, idle = search.values(starts), 0
        ends = [values]
        effort = self.discrete_effort if is_complete else 1
        restarts = 0 if table.is_whole or table.roots.is_noisy else effort * self.most_restarts
        for _ in range(restarts):
            is_spent = ledger.spent.nanoseconds - spent > self.restart_nanoseconds
            agree = (ends[0] > values.max() - tolerance).sum() >= min(
                effort * self.enough_agree, sizes.starts
            )
            if is_spent or agree or idle >= effort * self.patience:
                break
            moved = self._climbed(
                search, self._perturbed(search, starts, listed), listed, count, False
            )
            ends.append(search.values(moved))
            idle = 0 if ends[-1].max() > values.max() + tolerance else idle + 1
            both, scores = trees.concatenate([moved, starts]), np.concatenate([ends[-1], values])
            kept = _distinct_best(scores, tolerance, sizes.starts, fill=True)
            starts, values = trees.take(both, kept), scores[kept]
        reached = (np.concatenate(ends) > values.max() - tolerance).sum()
        note = f"{reached} of {sizes.starts * len(ends)} starts reached the best design"
        starts = trees.take(starts, _distinct_best(values, tolerance, self.num_kept))
        return starts.units, note, not is_complete and not table.roots.is_noisy

    def _polished(
        self, generator: np.random.Generator, linear: Linearisation, units: np.ndarray, count: int
    ) -> np.ndarray:
        """Off the list of candidates, and on more thetas."""
        interior = points.scatter(linear.table.layout.one, generator, 64)
        search = TableExchange(
            linear.table,
            linear.criterion,
            linear.prior + linear.table.of_fixed(),
            generator,
            interior,
        )
        starts = self._climbed(search, search.started(units), None, count, is_fine=True)
        return starts.units[np.argsort(-search.values(starts))]

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        if (linear := linearised(scorer)) is None:
            return candidates.replace(
                note="skipped: no information matrix is both quiet and cheap"
            ), scorer
        sizes, generator = _sizes(linear, scorer), keys.generator(key)
        first = points.scatter(scorer.space, generator, sizes.starts)
        with np.errstate(all="ignore"):
            runs, note, is_rough = self._searched(
                generator, linear.with_thetas(sizes.thetas), sizes, first
            )
            runs = runs[_apart(linear, runs)]
            if is_rough:
                runs = self._polished(
                    generator, linear.with_thetas(2 * sizes.thetas), runs, sizes.last_neighbours
                )
        found = points.feasible(
            scorer.space, np.array([linear.table.joined(x) for x in runs[_apart(linear, runs)]])
        )
        how = "the design is one run" if linear.table.is_whole else "the runs add up"
        candidates = candidates.replace(
            units=np.concatenate([found, candidates.units]), note=f"{how}; {note}"
        )
        if not len(found):
            return candidates, scorer
        probes = _probes(scorer.space, generator, found, first[0])
        with np.errstate(all="ignore"):
            predicted = None if linear.table.roots.is_noisy else linear.utilities(probes)
        means = None if predicted is None or len(scorer.terms) > 1 else predicted.mean(axis=1)
        return candidates.replace(probes=(probes, means, len(found))), scorer


def _apart(linear: Linearisation, designs: np.ndarray) -> np.ndarray:
    """Which designs, given by their runs, differ from every better one."""
    one, (count, _, size) = linear.table.layout.one, designs.shape
    places = points.stretched(one, designs.reshape(-1, size)).reshape(designs.shape)
    radius = _APART if one.continuous.all() else 0
    return points.separated(np.sort(places, axis=1).reshape(count, -1), count, radius)


def _distinct_best(
    values: np.ndarray, tolerance: float, count: int, fill: bool = False
) -> np.ndarray:
    """The highest that differ. With `fill`, repeats make up the count."""
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")
    is_new = np.append(True, -np.diff(values[order]) > tolerance / _SAME_OPTIMUM)
    return np.concatenate([order[is_new], order[~is_new] if fill else order[:0]])[:count]


def _probes(
    space: Space, generator: np.random.Generator, found: np.ndarray, anywhere: np.ndarray
) -> np.ndarray:
    """The optima; the best with its runs spread a little, or one exchanged; and any design."""
    best = found[0]
    steps = _PROBE_STEPS * generator.normal(size=(2, len(best))) * points.reach(space, best, best)
    inwards = np.where((best + steps < 0) | (best + steps > 1), -steps, steps) * space.continuous
    exchanged = points.neighbours(space, generator, best, 2, 0.1, far=1.0)[1:]
    others = np.concatenate([np.clip(best + inwards, 0, 1), exchanged])
    return np.concatenate([found, points.feasible(space, others), anywhere[None]])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Confirm(Stage):
    """End the search if the real utility differs between designs as the linearised one does."""

    name = "confirm"
    share_of_loss: float = 0.25  # by which a design's real shortfall may miss its predicted one
    margin: float = 3.0  # tolerances, besides
    first_batches: int = 4
    most_batches: int = 16

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        if candidates.probes is None or candidates.probes[1] is None:
            return candidates, scorer
        units, predicted, num_optima = candidates.probes
        affordable = scorer.ledger.affords(scorer.cost._replace(nanoseconds=0))
        count = min(self.first_batches, affordable // len(units))
        if count < 2:
            return candidates, scorer
        assert predicted is not None
        expected = predicted[0] - predicted
        values = scorer.values(key, units, count)
        means = values.mean(axis=1)
        seen = candidates.replace(
            value=float(means[0]), worst=units[means.argmin()], spread=float(np.ptp(means))
        )
        scorer.ledger.log(utility=means[0], leader=units[0])
        allowed = self.share_of_loss * np.abs(expected) + self.margin * seen.tolerance(scorer)
        while True:
            gaps = values[0] - values
            misses, errors = np.abs(gaps.mean(axis=1) - expected), standard_error(gaps)
            if (misses + errors <= allowed).all() or isinstance(scorer.terms[0], FirstOrderGain):
                note = "the linearised model ranks designs as the real utility does"
                return seen.replace(units=units[:num_optima], is_settled=True, note=note), scorer
            done = values.shape[1]
            is_hopeless = (misses - 2 * errors > allowed).any()
            if is_hopeless or done >= self.most_batches or scorer.jobs_left < done * len(units):
                return seen.replace(
                    note="the real utility ranks designs otherwise, so the search goes on"
                ), scorer
            values = np.hstack([values, scorer.values(key, units, done, done)])
