"""The picture of `jaxdesign next --plot`: a panel for each outcome along each factor."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdesign.core import files, keys, trees
from jaxdesign.core.ledger import Ledger
from jaxdesign.drivers.checking import subject_model
from jaxdesign.drivers.grouping import Done, Grouping
from jaxdesign.drivers.planning import NextRuns
from jaxdesign.drivers.predictions import REPEATS, Predictor, tamed, typical_draws
from jaxdesign.drivers.run_tables import Column
from jaxdesign.plots.canvas import MOST_PANELS, safe
from jaxdesign.spaces import Simplex, points
from jaxdesign.spaces.settings import leaf_spaces

_GRID, _NUM_THETAS, _MEAN_REPEATS = 48, 128, 1024
_LEVELS = (0.05, 0.5, 0.95)
_CROWDED = 0.1  # of a factor's range: if most of its levels lie within it, its axis is logarithmic


class _Curves(NamedTuple):
    """With axes (level, grid point, outcome)."""

    mean: np.ndarray
    reading: np.ndarray


class _Factor(NamedTuple):
    place: int  # among a row's settings
    column: Column
    grid: np.ndarray
    least: float | None  # the level from which its axis is logarithmic, if it is
    partners: np.ndarray  # the places of the other shares, if it is one

    @classmethod
    def of(cls, grouping: Grouping, place: int, known: np.ndarray, reach: np.ndarray) -> "_Factor":
        """From its settings in the sheet and the next runs, and in the whole space."""
        sizes = [leaf.size for leaf in jax.tree.leaves(grouping.columns.likes[0])]
        leaves, column = np.repeat(np.arange(len(sizes)), sizes), grouping.columns.design[place]
        space, levels = leaf_spaces(grouping.problem.space)[leaves[place]], np.union1d(known, reach)
        distinct, least = np.unique(known), None
        is_crowded = len(distinct) > 3 and np.median(distinct) < _CROWDED * distinct[-1]
        if getattr(space, "log", False) or (is_crowded and levels[0] >= 0):
            positive = distinct if is_crowded and not levels[0] else levels
            least = positive[positive > 0][0]
        grid = np.linspace(levels[0], levels[-1], _GRID)
        if least is not None:
            start = np.linspace(levels[0], least, _GRID // 8, endpoint=False)
            grid = np.append(start, np.geomspace(least, levels[-1], _GRID - len(start)))
        if column.dtype.kind != "f":
            grid = levels if len(levels) <= _GRID else grid.round()
        is_partner = (leaves == leaves[place]) & (np.arange(len(leaves)) != place)
        partners = np.flatnonzero(is_partner & isinstance(space, Simplex))
        return cls(place, column, np.unique(grid), least, partners)

    def along(self, row: np.ndarray) -> np.ndarray:
        """Settings with this factor on its grid. Other shares divide evenly what is left."""
        rows = np.where(np.arange(len(row)) == self.place, self.grid[:, None], row)
        rows[:, self.partners] = (1 - self.grid[:, None]) / max(len(self.partners), 1)
        return rows


def _curves(key: keys.Key, grouping: Grouping, found: NextRuns, rows: np.ndarray) -> _Curves | None:
    """At these settings. None if that would spend a black box's budget."""
    model, like = found.analysis.model, grouping.problem.space.template()
    if grouping.is_of_subjects and (subjects := model.subjects):
        like = jax.eval_shape(lambda x: trees.take(subjects.rows(x), 0), like)
        model = subject_model(model)
    designs = grouping.typed(trees.stack([grouping.spread(row, like) for row in rows]))
    if (predictor := Predictor(model, [designs], Ledger())).is_external:
        return None
    data = jax.eval_shape(model.draw_data, keys.PILOT, model.prior.template(), like)
    places = trees.unflatten(
        np.arange(trees.size(data)), jax.tree.map(lambda x: np.zeros(x.shape, int), data)
    )
    first_row = places if grouping.is_by_row is None else trees.take(places, 0)
    thetas = trees.rows_of(typical_draws(found.belief, _NUM_THETAS))

    def simulated(key: keys.Key, theta: Any, count: int) -> np.ndarray:
        # Every setting gets the same keys, which keeps the curves smooth.
        flat = predictor.repeats(key, theta, count, is_paired=True).reshape(count, len(rows), -1)
        return flat[..., trees.flatten_rows(trees.stack([first_row]))[0].astype(int)]

    readings = [simulated(keys.derive(key, i), x, REPEATS) for i, x in enumerate(thetas)]
    # The means share their noise, so that it cannot widen their band.
    means = [tamed(simulated(key, theta, _MEAN_REPEATS)).mean(axis=0) for theta in thetas]
    return _Curves(*(np.nanquantile(x, _LEVELS, axis=0) for x in (means, np.vstack(readings))))


def _draw_fit(panel: Any, grid: np.ndarray, curves: _Curves, has_labels: bool) -> None:
    bands = {"90% of new readings": curves.reading, "90% band of the fit": curves.mean}
    for (label, (low, _, high)), alpha in zip(bands.items(), (0.15, 0.4)):
        style = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": label}
        if has_labels:
            panel.bar(grid, high - low, 0.5, low, **style)
        else:
            panel.fill_between(grid, low, high, **style)
    panel.plot(grid, curves.mean[1], "_" if has_labels else "-", color="C0", markersize=20)


def _draw_data(panel: Any, places: np.ndarray, values: np.ndarray, sides: np.ndarray) -> None:
    size = 5 if len(places) < 200 else 2
    for side, marker, label in ((0, "o", "data"), (-1, "v", "at most"), (1, "^", "at least")):
        if (is_own := sides == side).any():
            panel.plot(places[is_own], values[is_own], f"k{marker}", markersize=size, label=label)


def _draw_next(panel: Any, settings: np.ndarray) -> None:
    for index, (place, count) in enumerate(zip(*np.unique(settings, return_counts=True))):
        panel.axvline(place, color="C3", linestyle="--", label=None if index else "next runs")
        if count > 1:
            where = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "bottom"}
            panel.annotate(f"×{count}", (place, 1), color="C3", **where)


def _set_log_axis(panel: Any, grid: np.ndarray, least: float) -> None:
    """It is straight below `least`, so that a dose of zero has a place."""
    from matplotlib import ticker

    panel.set_xscale("symlog", linthresh=least, linscale=0.4)
    steps = (1, 2, 5) if grid[-1] < 100 * least else (1,)
    ticks = np.array(ticker.LogLocator(subs=steps).tick_values(least, grid[-1]))
    ticks = np.append(grid[grid == 0], ticks[(ticks >= least) & (ticks <= grid[-1])])
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_xlim(grid[0] - least / 8, 1.2 * grid[-1])


def _draw_panel(
    panel: Any, factor: _Factor, outcome: Column, curves: _Curves | None, new: np.ndarray
) -> None:
    column = factor.column
    if curves is not None:
        _draw_fit(panel, factor.grid, curves, bool(column.labels))
    _draw_next(panel, new[:, factor.place])
    if column.labels:
        panel.set_xticks(range(len(column.labels)), list(map(safe, column.labels)))
    elif factor.least is not None:
        _set_log_axis(panel, factor.grid, factor.least)
    panel.set(xlabel=safe(column.names[0]), ylabel=safe(outcome.names[0]))


def _factors(grouping: Grouping, known: np.ndarray) -> list[_Factor]:
    """Those that vary."""
    space, generator = grouping.problem.space, keys.generator(keys.PILOT)
    coded = points.cornered(generator, points.scatter(space, generator, 4 * _GRID))
    reach = grouping.rows(space.decode(coded)).reshape(-1, known.shape[1])
    places = np.flatnonzero(np.ptp(np.vstack([known, reach]), axis=0)).tolist() or [0]
    return [_Factor.of(grouping, x, known[:, x], reach[:, x]) for x in places[:MOST_PANELS]]


def save_plot(
    key: keys.Key,
    path: str,
    grouping: Grouping,
    done: Done | None,
    found: NextRuns,
    new: np.ndarray,
) -> None:
    """`new` has the settings of the next runs. Along one factor, the others are as in the first."""
    from matplotlib.figure import Figure

    factors = _factors(grouping, new if done is None else np.vstack([done.readings.settings, new]))
    curves, check = None, found.analysis.check
    if grouping.problem.model.summary is None or found.analysis.model.summary is not None:
        curves = _curves(key, grouping, found, np.vstack([x.along(new[0]) for x in factors]))
    ends = np.cumsum([len(factor.grid) for factor in factors])
    pairs = [*itertools.product(enumerate(grouping.columns.data), zip(factors, ends))][:MOST_PANELS]
    across, is_any_moved = min(len(pairs), 3), False
    down = -(-len(pairs) // across)
    figure = Figure(figsize=(2.5 + 4 * across, 1 + 3.4 * down), layout="constrained")
    for number, ((index, outcome), (factor, end)) in enumerate(pairs, 1):
        panel = figure.add_subplot(down, across, number)
        own = curves and trees.take(
            curves, (slice(None), slice(end - len(factor.grid), end), index)
        )
        _draw_panel(panel, factor, outcome, own, new)
        if done is not None:
            readings, rows = done.readings, done.readings.kinds == outcome.names[0]
            places, values = readings.settings[rows, factor.place], readings.values[rows]
            if own and check and len(factors) > 1 and (values % 1).any():
                values = (
                    values - check.predicted[rows] + np.interp(places, factor.grid, own.mean[1])
                )
                is_any_moved = True
            _draw_data(panel, places, values, readings.censoring[rows])
    if len(factors) > 1 and curves is not None:
        data = (
            "Measured values are moved there by the fit."
            if is_any_moved
            else "The data are from all settings."
        )
        title = "Along each factor, the fit has the others as in the first of the next runs"
        shares = ", and other shares equal" * any(len(x.partners) for x in factors)
        figure.suptitle(f"{title}{shares}.\n{data}", size="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    with files.atomic(path) as scratch:
        figure.savefig(scratch, dpi=150, format=files.writable(path).suffix[1:] or "png")
