"""Which row is the header, and which of its headings are the problem's columns."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Mapping

import numpy as np

from jaxdesign.drivers.run_tables import Column, RunColumns, plain
from jaxdesign.io.sheets.grid import Grid, Row, cleaned
from jaxdesign.io.sheets.wording import named, shown

HEADER_ROWS = 50  # that hold anything, among which the header is sought
_LONGEST_HEADING = 120
_BRACKETED = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]|\{(.*)\})")
_SEPARATOR = re.compile(r" in |[ _.,/]+|(?=[%°])")
# Without brackets, only these count as units: `dose_mg` is the dose, but `dose_rate` is not.
_ONE_UNIT = (
    r"(?:[kcmμunp]?(?:g|l|m|mol|s|v|a|w|j|pa|hz|bar|gy|iu)|sec|seconds|mins?|minutes|h|hrs?|hours"
    r"|d|days|weeks|years|%|pct|percent|ppm|ppb|rpm|psi|°[cf]?|deg[cf]?|c|k|au|rfu|rlu|cfu)[23]?"
)
_UNIT = re.compile(rf"{_ONE_UNIT}(?:(?:[ _./]per[ _.]|[ _./]){_ONE_UNIT}){{0,2}}\.?")


@dataclasses.dataclass
class Header:
    number: int  # of its row
    headings: Row
    places: list[int]  # of the design's columns, and then the data's
    units: dict[int, str]  # by place


def _loose(name: str) -> str:
    return " ".join(re.split(r"[ _.]+", plain(cleaned(name)).strip("#*: "))).strip()


def _meanings(heading: str) -> dict[str, str]:
    """The loose names that a heading may stand for, each with the unit that is then left."""
    if not heading or len(heading) > _LONGEST_HEADING:
        return {}
    meanings = {_loose(heading): ""}
    if match := _BRACKETED.fullmatch(heading):
        meanings.setdefault(_loose(match[1]), match[match.lastindex or 0])
    for gap in list(_SEPARATOR.finditer(heading))[-6:]:
        if is_unit(unit := heading[gap.end() :]):
            meanings.setdefault(_loose(heading[: gap.start()]), unit)
    return meanings


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(plain(text)))


def count_named(row: Row, columns: RunColumns) -> int:
    """How many of the problem's columns a row has headings for."""
    names = {plain(cell) for cell in row} | {name for cell in set(row) for name in _meanings(cell)}
    return sum(
        any(plain(name) in names or _loose(name) in names for name in column.names)
        for column in columns.every
    )


def likeliest_header(rows: Mapping[int, Row], columns: RunColumns) -> tuple[int, int]:
    """How many columns it names, and its row's number."""
    counts = {
        number: count_named(row, columns)
        for number, row in itertools.islice(rows.items(), HEADER_ROWS)
    }
    best = max(counts, key=counts.__getitem__, default=0)
    # A title or a comment, such as "Dose response", may name the columns of the header below it.
    below = next((x for x in counts if x > best and not rows[x][0].startswith("#")), best)
    if counts and 0 < counts[below] == counts[best] and rows[below] != rows[best]:
        best = below
    return counts.get(best, -1), best


def _matches(column: Column, headings: Row, taken: Collection[int] = ()) -> dict[int, str]:
    """The places of the headings that fit it best, each with its unit."""
    if exact := column.places_in(headings):
        return dict.fromkeys(exact, "")
    names = set(map(_loose, column.names))
    return {
        place: unit
        for place, heading in enumerate(headings)
        for name, unit in _meanings(heading).items()
        if name in names and place not in taken
    }


def _single(name: str, matches: Collection[int], header: Header) -> int:
    if len(matches) > 1:
        raise ValueError(
            f"Row {header.number}, columns {', '.join(str(x + 1) for x in matches)}: it is not "
            f"clear which is {shown(name)}, as that name is used more than once. Rename all but "
            "one, or, if they are replicates, give each reading a row of its own."
        )
    return next(iter(matches))


def header_of(grid: Grid, columns: RunColumns) -> Header:
    number = likeliest_header(grid.rows, columns)[1]
    header = Header(number, grid.rows[number], [], {})
    visible = ["" if place in grid.hidden_columns else x for place, x in enumerate(header.headings)]
    taken = {place for column in columns.every for place in column.places_in(visible)}
    as_named = list(header.headings)
    for column in columns.every:
        matches = _matches(column, visible, taken) or _matches(column, header.headings, taken)
        if matches:
            place = _single(column.names[0], matches, header)
            header.places.append(place)
            header.units[place], as_named[place] = matches[place], column.names[0]
    if len(set(header.places)) < len(columns.every):
        try:
            columns.places_in([x[:_LONGEST_HEADING] for x in as_named])
        except ValueError as error:
            stems = {
                _loose(x.names[0].partition("[")[0]) for x in columns.every if "[" in x.names[0]
            }
            is_long = any(stems & _meanings(heading).keys() for heading in header.headings)
            hint = ["If each run has several rows, name the column that joins them with --group."]
            raise ValueError(
                " ".join([f"Row {number}: {error}", *hint * is_long, *grid.notes])
            ) from None
        raise ValueError(f"Row {number}: one heading stands for two columns. Give each its own.")
    return header


def place_of(name: str, flag: str, header: Header) -> int:
    """Of a column that the command line names."""
    matches = _matches(Column((cleaned(name),), np.dtype(str)), header.headings)
    if not matches:
        raise ValueError(
            f"Row {header.number}: there is no column {shown(name)} for {flag}. The sheet has the "
            f"{named('column', filter(None, header.headings))}."
        )
    return _single(name, matches, header)
