"""A sheet's settings, held against the space that they should come from."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxdesign.core import naming, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import listed
from jaxdesign.spaces import Constrained, Simplex, points
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.composite import Product

_ROUNDING = 5e-3  # the most that three digits change a number, as a share of it
_SHARE_ROUNDING = 5.1e-4  # and three decimals a share
_MOST_NUDGED = 50  # columns


def _parts(space: Space, places: np.ndarray) -> Iterator[tuple[Space, np.ndarray]]:
    """The spaces that it is a product of, constraints aside, each with its columns."""
    if isinstance(space, Constrained):
        yield from _parts(space.space, places)
    elif isinstance(space, Product):
        ends = np.cumsum([trees.size(part.template()) for part in space.parts.values()])
        for part, own in zip(space.parts.values(), np.split(places, ends[:-1])):
            yield from _parts(part, own)
    else:
        yield space, places


def _designs(rows: np.ndarray, like: PyTree) -> PyTree:
    named = {str(place): column for place, column in enumerate(rows.T)}
    return naming.gathered(named, list(named), like)


def _unrounded(space: Space, rows: np.ndarray) -> np.ndarray:
    """The designs of the space that rows are, up to rounding; NaN for a row that is none."""
    like = space.template()
    if isinstance(space, Simplex):
        is_near = (rows >= 0).all(axis=1) & (
            abs(rows.sum(axis=1) - 1) <= _SHARE_ROUNDING * space.size
        )
        return rows / np.where(is_near, rows.sum(axis=1), np.nan)[:, None]
    distinct, repeats = np.unique(rows, axis=0, return_inverse=True)
    is_whole = all(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(like))
    for row, design in zip(distinct, trees.rows_of(_designs(distinct, like))):
        if space.inside(design):
            continue
        with np.errstate(all="ignore"):  # a logarithmic space cannot place a negative number
            point = np.clip(np.nan_to_num(np.asarray(space.encode(design), float)), 0, 1)
        nearest = np.nan if is_whole else trees.flatten_rows(space.decode(point[None]))[0]
        row[:] = np.where(abs(row - nearest) <= _ROUNDING * abs(nearest), nearest, np.nan)
    return distinct[repeats.ravel()]


def _are_allowed(space: Space, columns: RunColumns, rows: np.ndarray) -> np.ndarray:
    """Whether each row meets the constraints, as it is or as it may have been before rounding."""
    is_real = np.array([column.dtype.kind == "f" for column in columns.design])
    nudges = [is_real * 1.0, *np.eye(len(is_real))[is_real][:_MOST_NUDGED]]
    is_allowed = np.zeros(len(rows), bool)
    for nudge in [0 * nudges[0], *nudges, *(-x for x in nudges)]:
        if is_allowed.all():
            break
        designs = _designs(rows[~is_allowed] * (1 + _ROUNDING * nudge), columns.likes[0])
        typed = points.in_own_types(designs, columns.likes[0])
        is_allowed[~is_allowed] = points.allowed(space, typed)
    return is_allowed


def _check_shares(shares: np.ndarray, names: str, row_numbers: np.ndarray) -> None:
    if (are_percentages := abs(shares.sum(axis=1) - 100) <= 2).any():
        raise ValueError(
            f"In {listed(row_numbers[are_percentages].tolist())}, {names} sum to 100, but shares "
            "sum to 1. Are they percentages? If so, write 40 as 40% or as 0.4."
        )


def space_notes(
    space: Space, columns: RunColumns, settings: np.ndarray, row_numbers: np.ndarray
) -> list[str]:
    """Sentences on the rows that lie outside the space of one row."""
    if not len(settings):
        return []
    settings, notes = np.array(settings, float), []
    for part, places in _parts(space, np.arange(len(columns.design))):
        names = ", ".join(repr(columns.design[place].names[0]) for place in places)
        if isinstance(part, Simplex):
            _check_shares(settings[:, places], names, row_numbers)
        settings[:, places] = _unrounded(part, settings[:, places])
        if (is_outside := np.isnan(settings[:, places]).any(axis=1)).any():
            rows = listed(row_numbers[is_outside].tolist())
            notes.append(f"Used {rows}, although outside the space in {names}.")
    is_inside = ~np.isnan(settings).any(axis=1)
    if not (is_allowed := _are_allowed(space, columns, settings[is_inside])).all():
        rows = listed(row_numbers[is_inside][~is_allowed].tolist())
        notes.append(f"Used {rows}, although outside the space by its constraint.")
    return notes
