"""The rows that `--only` selects, and those that `--group` puts together."""

from collections.abc import Mapping

import numpy as np

from jaxdesign.io.sheets import cells
from jaxdesign.io.sheets.grid import Grid, cleaned
from jaxdesign.io.sheets.rows import Rows
from jaxdesign.io.sheets.wording import cell_error, joined, listed, named, shown


def identity_in(grid: Grid, cell: str) -> str:
    return cells.identity(cell, "," if grid.separator == ";" else ".")


def _column(rows: Rows, place: int) -> dict[int, str]:
    column = {number: rows.grid.cell(number, place) for number in rows.runs}
    for number, cell in column.items():
        if cells.is_formula(cell):
            raise cell_error(number, rows.header.headings[place], cell, cells.NO_STORED_VALUE)
    return column


def select(rows: Rows, only: Mapping[int, list[str]]) -> None:
    had_runs, unwanted = bool(rows.runs), {}
    for place, values in only.items():
        heading, column = rows.header.headings[place], _column(rows, place)
        identities = {number: identity_in(rows.grid, cell) for number, cell in column.items()}
        wanted = {value: cells.identity(cleaned(value)) for value in values}
        for value, identity in wanted.items():
            if had_runs and identity not in identities.values():
                raise ValueError(
                    f"--only: no row has {shown(value)} in the column {shown(heading)}, which "
                    f"holds the {named('value', dict.fromkeys(column.values()))}."
                )
        reason = f"{shown(heading)} is not {' or '.join(map(shown, values))}"
        unwanted[reason] = {x for x in column if identities[x] not in wanted.values()}
    for reason, numbers in unwanted.items():
        rows.skip([number for number in rows.runs if number in numbers], reason)
    if had_runs and not rows.runs:
        raise ValueError(f"--only leaves no row: in each, {' or '.join(unwanted)}.")


def groups_of(rows: Rows, place: int) -> np.ndarray:
    """Each run's group, as the first of its rows spells it."""
    heading, groups = rows.header.headings[place], []
    spellings: dict[str, list[str]] = {}
    for number, cell in _column(rows, place).items():
        if not cell or cells.is_missing(cell) or cells.is_error(cell):
            complaint = "names no group, but --group needs one in every row. Fill it in"
            raise cell_error(number, heading, cell, complaint)
        known = spellings.setdefault(identity_in(rows.grid, cell), [])
        if cell not in known:
            known.append(cell)
        groups.append(known[0])
    if alike := [" = ".join(map(shown, x[:3])) for x in spellings.values() if len(x) > 1]:
        rows.notes.append(f"In the column {shown(heading)}, took {joined(alike)}.")
    return np.array(groups, str)


def fill_shared(rows: Rows, group_place: int, places: list[int], records: list[int]) -> None:
    """A setting that a group shares may stand in one of its `records`, as a dose does."""
    grid, kept = rows.grid, set(rows.runs)
    groups: dict[str, list[int]] = {}
    for number in records:
        groups.setdefault(identity_in(grid, grid.cell(number, group_place)), []).append(number)
    for place in places:
        filled = []
        for members in groups.values():
            column = {number: grid.cell(number, place) for number in members}
            given = {x: cell for x, cell in column.items() if cell and not cells.is_missing(cell)}
            if len({identity_in(grid, cell) for cell in given.values()}) != 1:
                continue
            for number in (x for x in members if x in kept and x not in given):
                grid.rows[number] += [""] * (place + 1 - len(grid.rows[number]))
                grid.rows[number][place] = next(iter(given.values()))
                filled.append(number)
        if filled:
            heading = shown(rows.header.headings[place])
            rows.notes.append(f"Took {heading} in {listed(filled)} from another row of the group.")
