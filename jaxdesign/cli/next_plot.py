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
from jaxdesign.drivers.predictions import REPEATS, Predictor, typical_draws
from jaxdesign.plots.canvas import MOST_PANELS, safe
from jaxdesign.spaces import points

_GRID, _NUM_THETAS = 64, 200
_LEVELS = (0.05, 0.5, 0.95)
_CROWDED = 0.1  # of a factor's range: if most of its levels lie within it, its axis is logarithmic


class _Curves(NamedTuple):
    """With axes (level, grid point, outcome)."""

    mean: np.ndarray
    reading: np.ndarray


def _log_threshold(levels: np.ndarray) -> float | None:
    """The least positive level, if the axis should be logarithmic from there."""
    levels = np.unique(levels)
    is_crowded = levels[0] >= 0 and len(levels) > 3 and np.median(levels) < _CROWDED * levels[-1]
    return levels[levels > 0][0] if is_crowded else None


def _grid(column: Any, known: np.ndarray, reach: np.ndarray) -> np.ndarray:
    low, high = min(known.min(), reach.min()), max(known.max(), reach.max())
    if len(levels := np.unique(np.append(known, reach))) <= _GRID and column.dtype.kind != "f":
        return levels
    grid = np.linspace(low, high, _GRID)
    if (least := _log_threshold(known)) is not None:
        start = np.linspace(min(low, least), least, _GRID // 8, endpoint=False)
        grid = np.append(start, np.geomspace(least, high, _GRID - len(start)))
    return np.unique(grid if column.dtype.kind == "f" else grid.round())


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
    # The means share their noise, which many repeats at the first theta then measure.
    means = np.array([simulated(key, theta, 4 * REPEATS).mean(axis=0) for theta in thetas])
    means += simulated(keys.derive(key, -1), thetas[0], 128 * REPEATS).mean(axis=0) - means[0]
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

    columns, space, check = grouping.columns, grouping.problem.space, found.analysis.check
    coded = points.scatter(space, keys.generator(keys.PILOT), 4 * _GRID)
    reach = grouping.rows(space.decode(points.cornered(keys.generator(keys.PILOT), coded)))
    reach = reach.reshape(-1, new.shape[1])
    known = new if done is None else np.vstack([done.readings.settings, new])
    factors = np.flatnonzero(np.ptp(np.vstack([known, reach]), axis=0)).tolist() or [0]
    pairs = list(itertools.product(range(len(columns.data)), factors))[:MOST_PANELS]
    grids = {x: _grid(columns.design[x], known[:, x], reach[:, x]) for _, x in pairs}
    slices = [
        np.where(np.arange(new.shape[1]) == x, grid[:, None], new[0]) for x, grid in grids.items()
    ]
    is_summarised = (
        grouping.problem.model.summary is not None and found.analysis.model.summary is None
    )
    curves = None if is_summarised else _curves(key, grouping, found, np.vstack(slices))
    starts = dict(zip(grids, np.cumsum([0, *map(len, slices)])))
    across = min(len(pairs), 3)
    down = -(-len(pairs) // across)
    figure = Figure(figsize=(2.5 + 4 * across, 1 + 3.4 * down), layout="constrained")
    for place, (outcome, factor) in enumerate(pairs, 1):
        panel, grid, column = (
            figure.add_subplot(down, across, place),
            grids[factor],
            columns.design[factor],
        )
        name, own = columns.data[outcome].names[0], None
        if curves is not None:
            own = trees.take(curves, (slice(None), starts[factor] + np.arange(len(grid)), outcome))
            _draw_fit(panel, grid, own, bool(column.labels))
        if done is not None:
            readings = done.readings
            is_own = readings.kinds == name
            places, values = readings.settings[is_own, factor], readings.values[is_own]
            if own is not None and check is not None and len(factors) > 1:
                values = values - check.predicted[is_own] + np.interp(places, grid, own.mean[1])
            _draw_data(panel, places, values, readings.censoring[is_own])
        _draw_next(panel, new[:, factor])
        if column.labels:
            panel.set_xticks(range(len(column.labels)), list(map(safe, column.labels)))
        elif (least := _log_threshold(known[:, factor])) is not None:
            _set_log_axis(panel, grid, least)
        panel.set(xlabel=safe(column.names[0]), ylabel=safe(name))
    if len(factors) > 1 and curves is not None:
        figure.suptitle(
            "Along each factor, the others are as in the first of the next runs.\n"
            "The data are moved there by the fit.",
            fontsize="medium",
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    with files.atomic(path) as scratch:
        figure.savefig(scratch, dpi=150, format=files.writable(path).suffix[1:] or "png")
