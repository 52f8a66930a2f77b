"""The columns that are not the problem's: none is left out in silence."""

from collections.abc import Collection

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import cells
from jaxdesign.io.sheets.grid import Grid
from jaxdesign.io.sheets.headings import Header
from jaxdesign.io.sheets.wording import joined, listed, named, shown


def _shifted_row(grid: Grid, header: Header, runs: list[int]) -> int | None:
    """A separator inside a cell moves the rest of its row. A remark at the end moves nothing."""
    width, place = len(header.headings), max(header.places) + 1
    regular = [grid.cell(number, place) for number in runs if len(grid.rows[number]) <= width]
    is_for_remarks = bool(regular) and not any(map(cells.is_number, regular))
    for number in (x for x in runs if len(grid.rows[x]) > width):
        following = grid.cell(number, place)
        if any(grid.rows[number][width:]):
            if not following or cells.is_entry(following) or cells.is_missing(following):
                return number
        elif is_for_remarks and following.isdigit():  # which pushed a blank remark off the end
            return number
    return None


def _unheaded(grid: Grid, header: Header, runs: list[int]) -> dict[int, list[int]]:
    """The runs that have something under no heading, by its place."""
    headed = {place for place, heading in enumerate(header.headings) if heading}
    found: dict[int, list[int]] = {}
    for number in runs:
        for place in [x for x, cell in enumerate(grid.rows[number]) if cell and x not in headed]:
            found.setdefault(place, []).append(number)
    return dict(sorted(found.items()))


def column_notes(
    grid: Grid, header: Header, columns: RunColumns, runs: list[int], flagged: Collection[int]
) -> list[str]:
    if grid.separator is not None and (shifted := _shifted_row(grid, header, runs)):
        raise ValueError(
            f"Row {shifted}, column {len(header.headings) + 1}: a cell has no heading, as the row "
            f"is longer than the header. If a cell holds {grid.separator!r}, put it in quotes. "
            "Give each replicate a row of its own, and any other column a heading."
        )
    unheaded, headings, notes = _unheaded(grid, header, runs), header.headings, []
    for outcome in header.places[len(columns.design) :]:
        for number in unheaded.get(outcome + 1, []):
            if cells.is_number(cell := grid.cell(number, outcome + 1)):
                raise ValueError(
                    f"Row {number}, column {outcome + 2}: {shown(cell)} stands beside "
                    f"{shown(headings[outcome])}, under no heading. If it is a replicate, give it "
                    "a row of its own. If not, give its column a heading."
                )
    if unheaded:
        places = f"column{'s' * (len(unheaded) > 1)} {joined([str(x + 1) for x in unheaded])}"
        rows = listed([number for numbers in unheaded.values() for number in numbers])
        notes.append(f"Did not use what stands under no heading, in {places} of {rows}.")
    used = {*header.places, *flagged}
    unused = [place for place, heading in enumerate(headings) if heading and place not in used]
    for wording, chosen in (
        ("Did not use the", [x for x in unused if x not in grid.hidden_columns]),
        ("Did not use the hidden", [x for x in unused if x in grid.hidden_columns]),
        ("Used the hidden", sorted(used & grid.hidden_columns)),
    ):
        if chosen:
            notes.append(f"{wording} {named('column', (headings[x] for x in chosen))}.")
    units = [
        f"{shown(column.names[0])} is in {shown(header.units[place])}"
        for place, column in zip(header.places, columns.every)
        if header.units[place]
    ]
    if units:
        notes.append(f"By the sheet, {joined(units)}. No unit is converted for the model.")
    return notes
