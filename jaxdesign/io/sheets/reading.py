"""A sheet of results as runs, with a note on all that was left out or assumed."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import cells, selection
from jaxdesign.io.sheets.files import grid_of
from jaxdesign.io.sheets.grid import Form, Grid
from jaxdesign.io.sheets.headings import Header, header_of, place_of
from jaxdesign.io.sheets.other_columns import column_notes
from jaxdesign.io.sheets.rows import Rows
from jaxdesign.io.sheets.values import ColumnReader, settle_marks
from jaxdesign.io.sheets.wording import cell_error, listed


@dataclasses.dataclass(frozen=True)
class Layout:
    """What new rows must be like, to be appended to a sheet."""

    grid: Grid
    header: Header
    decimal_marks: list[str]  # of each of the problem's columns
    forms: list[Form]
    group_place: int | None
    only: dict[int, list[str]]  # the values that select a row, by their place


@dataclasses.dataclass(frozen=True)
class Sheet:
    values: np.ndarray  # (row, column), with NaN for an outcome that is not there
    censoring: np.ndarray  # (row, outcome): -1 for at most the value, 1 for at least, or else 0
    row_numbers: np.ndarray  # as a spreadsheet counts them
    is_pending: np.ndarray
    groups: np.ndarray | None
    notes: list[str]
    layout: Layout


def _skip_failed_runs(rows: Rows) -> None:
    def has_failed(number: int) -> bool:
        filled = [cell for place in rows.outcomes if (cell := rows.grid.cell(number, place))]
        return bool(filled) and all(map(cells.is_missing, filled))

    rows.skip(list(filter(has_failed, rows.runs)), "its outcome is marked as missing")


def _check_merged_outcomes(rows: Rows) -> None:
    for number in rows.runs:
        for place in rows.outcomes:
            if (number, place) in rows.grid.merged:
                raise cell_error(
                    number,
                    rows.header.headings[place],
                    rows.grid.cell(number, place),
                    "is merged with the row above, so one reading would count twice. Give each "
                    "row its own reading, or keep only one of the rows",
                )


def _row_notes(rows: Rows, outcomes: np.ndarray) -> list[str]:
    notes = [f"Skipped {listed(numbers)}: {why}." for why, numbers in rows.skipped.items()]
    is_absent, places = np.isnan(outcomes), rows.header.places
    is_partial = is_absent.any(axis=1) & ~is_absent.all(axis=1)
    if partial := [number for number, flag in zip(rows.runs, is_partial) if flag]:
        notes.append(f"Some of the outcomes are missing in {listed(partial)}.")
    if struck := [x for x in rows.runs if any((x, place) in rows.grid.struck for place in places)]:
        notes.append(
            f"Used {listed(struck)}, although struck through. To leave a row out, hide it or start "
            "it with #."
        )
    return notes + rows.notes


def read_sheet(
    path: Path,
    columns: RunColumns,
    *,
    group: str | None = None,
    only: Sequence[tuple[str, str]] = (),
    shared: Sequence[int] = (),
) -> Sheet:
    """`columns` are those of one row, and the rows of a group have the `shared` ones in common.

    A row must have one of the values in `only`, by column.
    """
    grid = grid_of(path, columns)
    if not grid.rows:
        flagged = [*filter(None, [group]), *(name for name, _ in only)]
        grid.rows[1] = list(dict.fromkeys([*(x.names[0] for x in columns.every), *flagged]))
    header = header_of(grid, columns)
    group_place = None if group is None else place_of(group, "--group", header)
    wanted: dict[int, list[str]] = {}
    for name, value in only:
        wanted.setdefault(place_of(name, "--only", header), []).append(value)
    flagged_places = wanted if group_place is None else {group_place: [], **wanted}

    rows = Rows(grid, header, columns, flagged_places)
    rows.skip_annotations()
    records = rows.runs
    selection.select(rows, wanted)
    rows.skip_text()
    if group_place is not None:
        selection.fill_shared(rows, group_place, [header.places[x] for x in shared], records)
    rows.skip_unnamed_summary()
    on_columns = column_notes(grid, header, columns, rows.runs, flagged_places)
    _skip_failed_runs(rows)
    _check_merged_outcomes(rows)

    readers = [
        ColumnReader(
            column,
            place in rows.settings,
            header.headings[place],
            header.units[place],
            {number: grid.cell(number, place) for number in rows.runs},
        )
        for column, place in zip(columns.every, header.places)
    ]
    marks = settle_marks(readers, grid.separator)
    values, sides = np.stack([reader.read() for reader in readers]).T
    outcomes = values[:, len(columns.design) :]
    groups = None if group_place is None else selection.groups_of(rows, group_place)
    on_cells = [note for reader in readers for note in reader.notes]
    return Sheet(
        values,
        sides[:, len(columns.design) :].astype(np.int8),
        np.array(rows.runs, int),
        np.isnan(outcomes).all(axis=1),
        groups,
        [*grid.notes, *_row_notes(rows, outcomes), *on_columns, *on_cells],
        Layout(grid, header, marks, [reader.form for reader in readers], group_place, wanted),
    )
