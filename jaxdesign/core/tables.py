"""Designs and draws as pandas tables, under the user's names."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import PyTree

Names = str | list[str] | None  # of a whole design, or of its columns
_ROUNDING = 9e-8  # of a column's size: what float32 leaves of a zero
_MOST_PRINTED = 200  # distinct runs
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Text that a spreadsheet would read as a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[\t\r].*|\s*([-=+@].*|[$(]?[\d.][-\d\s.,:/%)e+]*([ap]m)?|true|false"
    rf"|\d+[-\s/]?{_MONTH}[-\s/]?\d*|{_MONTH}[-\s/]?\d+)",
    re.IGNORECASE | re.DOTALL,
)


def frame(columns: Mapping[str, Any], index: Any = None, index_name: str | None = None) -> Any:
    import pandas

    return pandas.DataFrame(dict(columns), index=index).rename_axis(index_name)


def draw_columns(draws: PyTree, root: str) -> dict[str, np.ndarray]:
    """A column for each number in a batch of pytrees."""
    names = trees.coordinate_names(trees.take(draws, 0), root)
    leaves = (np.reshape(leaf, (len(leaf), -1)).T for leaf in jax.tree.leaves(draws))
    return dict(zip(names, (column for leaf in leaves for column in leaf)))


def run_columns(design: PyTree, names: Names = None) -> dict[str, np.ndarray]:
    """With a row for each run. What the runs share is repeated."""
    root = names if isinstance(names, str) else "design"
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(design)]
    lengths = {len(leaf) for leaf in leaves if leaf.ndim}
    is_one_run = len(lengths) != 1 or (isinstance(names, list) and leaves[0].ndim == 1)
    count = 1 if is_one_run else lengths.pop()

    def runs(leaf: Any) -> np.ndarray:
        is_shared = is_one_run or not np.ndim(leaf)
        return np.broadcast_to(leaf, (count, *np.shape(leaf))) if is_shared else leaf

    columns = draw_columns(jax.tree.map(runs, design), root)
    return dict(zip(names, columns.values())) if isinstance(names, list) else columns


def innermost_runs(design: PyTree, run_axes: PyTree) -> PyTree:
    """With one axis for the runs of all blocks. What a block shares is repeated."""
    pairs = zip(jax.tree.leaves(design), jax.tree.leaves(run_axes))
    leads = [np.shape(leaf)[:count] for leaf, count in pairs]
    deepest = max(leads, key=len)
    if any(lead != deepest[: len(lead)] for lead in leads) or not deepest:
        return design

    def spread(leaf: np.ndarray, count: int) -> np.ndarray:
        rest = np.shape(leaf)[count:]
        padded = np.reshape(leaf, deepest[:count] + (1,) * (len(deepest) - count) + rest)
        return np.broadcast_to(padded, deepest + rest).reshape(-1, *rest)

    return jax.tree.map(spread, design, run_axes)


def runs_table(design: PyTree, names: Names, run_axes: PyTree = None) -> Any:
    """A frame with a row for each run. Nested runs are indexed by their block too."""
    counts = jax.tree.leaves(run_axes)
    if not any(counts):
        return frame(run_columns(design, names), index_name="run")
    import pandas

    columns = run_columns(innermost_runs(design, run_axes), names)
    if isinstance(design, Mapping):  # a factor's own name is enough, if no other has it
        short = [name.rpartition(".")[2] if max(counts) > 1 else name for name in columns]
        columns = dict(zip(short, columns.values())) if len(set(short)) == len(short) else columns
    table = frame(columns, index_name="run")
    shape = np.shape(jax.tree.leaves(design)[np.argmax(counts)])[: max(counts)]
    if len(shape) > 1 and len(table) == np.prod(shape):
        levels = trees.distinct_names(["block"] * (len(shape) - 1) + ["run"], list(columns))
        table.index = pandas.MultiIndex.from_product(list(map(range, shape)), names=levels)
    return table


def is_tabular(design: PyTree) -> bool:
    """Whether it has several runs with several numbers each."""
    columns = list(run_columns(design).values())
    return len(columns) > 1 and len(columns[0]) > 1


class Table(str):
    """A table as text, which keeps its HTML for a notebook."""

    html: str


def as_text(table: Any, index: bool = True) -> Table:
    options = {"index": index, "float_format": "{:.4g}".format, "max_rows": _MOST_PRINTED}
    text = Table(table.to_string(**options))
    text.html = table.to_html(border=0, **options)
    return text


def counted_runs(runs: Any) -> Any:
    """Runs that agree to four digits of their column's range come once, with their number."""

    def rounded(column: np.ndarray) -> np.ndarray:
        if column.dtype.kind != "f" or not column.any():
            return column
        step = 10.0 ** (np.floor(np.log10(np.abs(column).max())) - 3)
        is_small = np.abs(column) < 10 * step  # on another scale, where each digit may count
        column = np.where(np.abs(column) < _ROUNDING * np.abs(column).max(), 0, column)
        return np.where(
            is_small, [float(f"{x:.3g}") for x in column], (column / step).round() * step
        )

    if runs.index.nlevels > 1:
        runs = runs.droplevel(-1).reset_index()
    table = frame({name: rounded(np.asarray(runs[name])) for name in runs.columns})
    counts = table.groupby(list(table.columns), sort=False).size()
    return table if (counts == 1).all() else counts.reset_index(name="(runs)")


def kept_as_text(cell: Any) -> Any:
    """With the apostrophe that tells a spreadsheet not to interpret it, if it would."""
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) else cell
