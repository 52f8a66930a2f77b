"""Pictures of designs and beliefs. Each returns matplotlib axes, and draws on `ax` if given."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdesign.beliefs.pool import pooled
from jaxdesign.core import keys, trees
from jaxdesign.core.errors import check_count, check_type
from jaxdesign.core.held import current
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.evaluation import evaluate
from jaxdesign.estimators.terms import simulate_trial
from jaxdesign.model import Model
from jaxdesign.particles import Particles
from jaxdesign.prior import Belief, draw_many
from jaxdesign.problem import Problem
from jaxdesign.results.optimum import Result
from jaxdesign.results.samples import Samples
from jaxdesign.spaces import points

__all__ = ["bubbles", "marginal", "predictive", "prior_posterior", "progress", "utility"]

_MOST_PANELS = 12


def _axes(ax: Any, count: int = 1) -> np.ndarray:
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(f"This plot needs {count} axes in ax.")
        return np.ravel(ax)
    from matplotlib import pyplot

    columns = min(count, 4)
    rows = -(-count // columns)
    size = (6, 4) if count == 1 else (3.6 * columns, 3 * rows)
    grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[
        1
    ].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def _names(tree: PyTree, root: str) -> list[str]:
    return [name.replace("$", r"\$") for name in trees.coordinate_names(tree, root)]


def _weighted_designs(result: Samples | Result) -> tuple[np.ndarray, np.ndarray, list[str]]:
    if isinstance(result, Samples):
        designs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), result.designs)
        logs = np.zeros(trees.length(designs))
    else:
        check_type("result", result, Result)
        designs, logs = result.population, result.log_weights
    return (
        trees.flatten_rows(designs),
        np.exp(logs - logs.max()),
        _names(trees.take(designs, 0), "design"),
    )


def _histogram(ax: Any, values: np.ndarray, shares: Any, **style: Any) -> None:
    bins: Any = 40
    if (values % 1 == 0).all() and np.ptp(values) < 80:
        bins = np.arange(values.min() - 0.5, values.max() + 1)
    ax.hist(values, bins, weights=shares, density=True, **style)


def utility(
    key: Any,
    problem: Problem,
    design: PyTree = None,
    *,
    num_points: int = 21,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The expected utility with two standard errors: a curve, or a surface and its error.

    A larger space gets a curve along each coordinate through `design`, which may be a `Result`.
    `options` go to `evaluate`.
    """
    space, levels = problem.space, np.linspace(0, 1, check_count("num_points", num_points, 2))
    design = design.design if isinstance(design, Result) else design
    marked = None if design is None else points.parse_designs(space, design)[0]
    if space.dimension == 2 and trees.size(space.template()) == 2:
        return _surface(key, problem, levels[:: 1 + (num_points == 21)], marked, ax, options)
    if space.dimension > 1 and marked is None:
        raise ValueError("This space has more than two coordinates: pass a design to plot through.")
    centre = (
        np.zeros(1) if marked is None else np.asarray(space.encode(trees.take(marked, 0)), float)
    )
    along = np.arange(min(space.dimension, _MOST_PANELS))
    lines = [
        points.feasible(space, np.where(np.arange(len(centre)) == axis, levels[:, None], centre))
        for axis in along
    ]
    units = np.concatenate(lines)
    found = evaluate(key, problem, space.decode(units), **options)
    axes, names = _axes(ax, len(along)), _names(space.template(), "design")
    one_each = len(names) == space.dimension
    start = 0
    for axis, line, panel in zip(along, lines, axes):
        rows, start = slice(start, start + len(line)), start + len(line)
        value, error = found.value[rows], 2 * found.stderr[rows]
        places, chosen = line[:, axis], centre[axis]
        if one_each:
            # Setting every coordinate alike reads off this one, even where times are sorted.
            ends = np.repeat(np.append(places, chosen)[:, None], len(centre), axis=1)
            *places, chosen = trees.flatten_rows(space.decode(ends))[:, axis]
        panel.fill_between(places, value - error, value + error, alpha=0.3, linewidth=0)
        panel.plot(places, value, marker="" if space.continuous[axis] else "o")
        if marked is not None:
            panel.axvline(chosen, color="C3", linestyle="--")
        panel.set(
            xlabel=names[axis] if one_each else f"coordinate {axis}", ylabel="expected utility"
        )
    return axes[0] if len(axes) == 1 else axes


def _surface(
    key: Any, problem: Problem, levels: np.ndarray, marked: PyTree, ax: Any, options: Any
) -> Any:
    space = problem.space
    units = points.feasible(space, np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 2))
    designs = space.decode(units)
    designs = trees.take(designs, points.first_of_each(trees.flatten_rows(designs)))
    found, places = evaluate(key, problem, designs, **options), trees.flatten_rows(designs).T
    axes, names = _axes(ax, 2), _names(space.template(), "design")
    for panel, values, title in zip(
        axes, (found.value, found.stderr), ("expected utility", "standard error")
    ):
        panel.figure.colorbar(panel.tricontourf(*places, values, 14), ax=panel, format="%.3g")
        if marked is not None:
            panel.plot(
                *trees.flatten_rows(marked)[0], "*", color="C3", markersize=14, clip_on=False
            )
        panel.set(xlabel=names[0], ylabel=names[1], title=title)
    return axes


def marginal(result: Samples | Result, *, ax: Any = None) -> Any:
    """The distribution of each coordinate of the design, in a chain or a final population."""
    rows, shares, names = _weighted_designs(result)
    axes = _axes(ax, min(len(names), _MOST_PANELS))
    for panel, column, name in zip(axes, rows.T, names):
        _histogram(panel, column, shares)
        panel.set(xlabel=name, ylabel="density")
    return axes[0] if len(axes) == 1 else axes


def bubbles(
    result: Samples | Result, coordinates: tuple[int, int] = (0, 1), *, ax: Any = None
) -> Any:
    """The paper's bubble plot of two coordinates: area is the time spent at each design."""
    rows, shares, names = _weighted_designs(result)
    if max(coordinates) >= len(names):
        raise ValueError(f"The design has {len(names)} coordinates; use marginal for a single one.")
    pairs = rows[:, list(coordinates)]
    cells = np.round(pairs / (np.ptp(pairs, axis=0) / 60 + 1e-30))
    _, first, which = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    mass = np.bincount(which.ravel(), shares)
    (panel,) = _axes(ax)
    panel.scatter(
        *pairs[first].T, s=min(3000 / mass.sum(), 400 / mass.max()) * mass, alpha=0.5, linewidths=0
    )
    panel.set(xlabel=names[coordinates[0]], ylabel=names[coordinates[1]])
    return panel


def progress(result: Result | Particles, *, ax: Any = None) -> Any:
    """How a search or a posterior went: utility, temperature or tolerance, ESS and acceptance."""
    history = getattr(result, "history", None) or {}
    wanted = ("utility", "temperature", "tolerance", "ess", "acceptance_rate")
    names = [name for name in wanted if np.isfinite(history.get(name, np.nan)).any()]
    if not names:
        raise ValueError("This result has no history of steps to plot.")
    axes = _axes(ax, len(names))
    for panel, name in zip(axes, names):
        values = history[name]
        steps = history.get("simulations", np.arange(1, len(values) + 1))
        stages = history.get("stage", np.full(len(values), ""))
        for stage in dict.fromkeys(stages[np.isfinite(values)]):
            shown = (stages == stage) & np.isfinite(values)
            panel.plot(steps[shown], values[shown], marker=".", label=stage)
        if name in ("temperature", "tolerance") and np.nanmin(values) > 0:
            panel.set_yscale("log")
        label = "ESS" if name == "ess" else name.replace("_", " ")
        panel.set(xlabel="simulations" if "simulations" in history else "step", ylabel=label)
        if name == "utility":
            panel.legend()
    return axes[0] if len(axes) == 1 else axes


def _draws(key: Any, belief: Belief, count: int) -> PyTree:
    words, belief = keys.from_user(key), current(belief)
    return draw_many(pooled(words, belief, Ledger(), 2**20), words, count=count)[0]


def predictive(
    key: Any,
    problem: Problem,
    design: PyTree,
    grid: Any = None,
    *,
    response: Callable[[PyTree, Any], Any] | None = None,
    observed: Any = None,
    ax: Any = None,
) -> Any:
    """The chosen points over the median and 90% band of the predictive distribution.

    It suits designs that are points on one axis, such as times, with one datum for each. The
    simulator is run at the `grid` of points, by default across the space; `response(theta, grid)`
    replaces it if given. `observed` adds an earlier `Observed`.
    """
    problem = current(problem)
    space = problem.space
    design = design.design if isinstance(design, Result) else design
    like = space.template()
    if not hasattr(like, "shape") or len(like.shape) > 1:
        raise ValueError("predictive needs a design that is a list of points on one axis.")
    if grid is None:
        reach = space.decode(np.random.default_rng(0).random((2000, space.dimension)))
        low = reach.min() if observed is None else min(reach.min(), np.min(observed.design))
        grid = np.unique(np.linspace(low, reach.max(), 120).astype(like.dtype))
    grid, thetas = trees.as_array("grid", grid), _draws(key, problem.belief, 500)
    subkeys = keys.derive(keys.from_user(key), np.arange(500, 1000))

    def curves(thetas: PyTree, at: Any) -> Any:
        if response is not None:
            return jax.vmap(response, (0, None))(thetas, at)
        return simulate_trial(problem.model, problem.belief, at, subkeys, thetas).data

    across = curves if like.shape or response else jax.vmap(curves, (None, 0), 1)
    data = jax.jit(across)(thetas, grid)
    if getattr(data, "shape", None) != (500, len(grid)):
        raise ValueError("The simulator does not give one datum for each point: pass response=.")
    low, middle, high = np.nanquantile(np.asarray(data, float), [0.05, 0.5, 0.95], axis=0)
    (panel,) = _axes(ax)
    panel.fill_between(grid, low, high, alpha=0.25, linewidth=0, label="90% predictive band")
    panel.plot(grid, middle, label="median")
    if observed is not None:
        panel.plot(observed.design, observed.data, "ks", label="observed")
    panel.plot(design, np.interp(design, grid, middle), "o", color="C3", label="chosen")
    panel.set(xlabel="design point", ylabel="data")
    panel.legend()
    return panel


def prior_posterior(key: Any, model: Model, posterior: Belief, *, ax: Any = None) -> Any:
    """Each coordinate of theta under the model's prior and under `posterior`."""
    check_type("model", model, Model)
    before, after = (
        trees.flatten_rows(_draws(key, belief, 20_000)) for belief in (model.prior, posterior)
    )
    names = _names(model.prior.template(), "theta")
    axes = _axes(ax, min(len(names), _MOST_PANELS))
    for panel, prior, updated, name in zip(axes, before.T, after.T, names):
        low, high = np.quantile(prior, [0.002, 0.998])
        _histogram(
            panel, prior[(prior >= low) & (prior <= high)], None, color="0.75", label="prior"
        )
        _histogram(panel, updated, None, alpha=0.7, label="posterior")
        panel.set(xlabel=name, yticks=[])
    axes[0].legend()
    return axes[0] if len(axes) == 1 else axes
