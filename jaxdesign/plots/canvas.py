"""Axes and labels that the plots share."""

from typing import Any

import numpy as np

from jaxdesign.core import tables, trees
from jaxdesign.core.struct import PyTree

MOST_PANELS = 12


def axes_for(ax: Any, count: int = 1) -> np.ndarray:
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


def safe(name: Any) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def safe_names(tree: PyTree, root: str) -> list[str]:
    return [safe(name) for name in trees.coordinate_names(tree, root)]


def design_names(design: PyTree, names: tables.Names) -> list[str]:
    """One for each number in a design, in the user's words."""
    if not isinstance(names, list):
        return safe_names(design, names or "design")
    runs = trees.size(design) // len(names)
    return [safe(f"{name} [{run}]" if runs > 1 else name) for run in range(runs) for name in names]


def histogram(ax: Any, values: np.ndarray, shares: Any, **style: Any) -> None:
    bins: Any = 40
    if (values % 1 == 0).all() and np.ptp(values) < 80:
        bins = np.arange(values.min() - 0.5, values.max() + 1)
    ax.hist(values, bins, weights=shares, density=True, **style)
