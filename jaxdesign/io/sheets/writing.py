"""The next runs, as rows that can be appended to a sheet and read back."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from jaxdesign.core import files, tables
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import cells
from jaxdesign.io.sheets.grid import Form, Grid, Row
from jaxdesign.io.sheets.reading import Sheet
from jaxdesign.io.sheets.selection import identity_in

_NUMBERED = re.compile(r"(\D*)(\d{1,18})")


def _number(value: float, form: Form, decimal_mark: str) -> str:
    number = Decimal(f"{value + 0:.12g}")
    if form is Form.HOURS and 0 <= number < 10_000:
        minutes = round(number * 60)
        if Decimal(f"{minutes / 60:.12g}") == number:  # otherwise only decimal hours are exact
            return f"{minutes // 60}:{minutes % 60:02}"
    is_percentage = form is Form.PERCENTAGE
    digits = f"{(number * 100 if is_percentage else number).normalize():f}"
    # A fourth decimal keeps 1.234 from being read as thousands.
    digits += "0" if len(digits.partition(".")[2]) == 3 else ""
    return digits.replace(".", decimal_mark) + "%" * is_percentage


def _fresh_groups(sheet: Sheet, place: int) -> Iterator[str]:
    """They continue the sheet's own numbering, if it has one. Skipped rows keep their values."""
    grid = sheet.layout.grid
    used = [grid.cell(number, place).lstrip("# ") for number in grid.rows]
    taken = {identity_in(grid, cell) for cell in used}
    prefix, digits = "", "0"
    if sheet.groups is not None and len(sheet.groups):
        last = _NUMBERED.fullmatch(sheet.groups[-1])
        prefix, digits = last.groups() if last else ("new", "0")
    stem = prefix.lstrip("# ")
    counts = [int(x[2]) for cell in used if (x := _NUMBERED.fullmatch(cell)) and x[1] == stem]
    for count in itertools.count(max(counts, default=0) + 1):
        if identity_in(grid, f"{stem}{count:0{len(digits)}}") not in taken:
            yield f"{prefix}{count:0{len(digits)}}"


def _name(value: str, grid: Grid) -> str:
    """A value of `--only` or `--group`, which must read back as it is but is no formula."""
    if not cells.is_number(value):
        return tables.kept_as_text(value)
    return value.replace(".", ",") if grid.separator == ";" and "," not in value else value


def _as_text(rows: list[Row], separator: str) -> str:
    if separator == " ":  # only quotes can show a blank cell there
        quoted = [[f'"{x}"' if not x or " " in x else x for x in row] for row in rows]
        return "".join("  ".join(row) + "\n" for row in quoted)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_runs(
    path: files.PathLike,
    sheet: Sheet,
    columns: RunColumns,
    designs: np.ndarray,
    block_sizes: Sequence[int] | None = None,
) -> None:
    """With the sheet's own columns, separator, decimal mark and encoding.

    `designs` has a row for each row to write. If the sheet has groups, `block_sizes` says how many
    rows make each new one; by default, one.
    """
    layout, grid = sheet.layout, sheet.layout.grid
    rows = [[""] * len(layout.header.headings) for _ in designs]
    for row, place in itertools.product(rows, layout.only):
        row[place] = _name(layout.only[place][0], grid)
    if layout.group_place is not None:
        sizes = [1] * len(rows) if block_sizes is None else block_sizes
        fresh = zip(sizes, _fresh_groups(sheet, layout.group_place))
        groups = [group for size, group in fresh for _ in range(size)]
        for row, group in zip(rows, groups, strict=True):
            row[layout.group_place] = _name(group, grid)
    for index, (column, place) in enumerate(zip(columns.design, layout.header.places)):
        for row, value in zip(rows, map(float, np.asarray(designs)[:, index])):
            if column.labels:
                row[place] = tables.kept_as_text(column.labels[int(value)])
            else:
                row[place] = _number(value, layout.forms[index], layout.decimal_marks[index])
    headings = list(map(tables.kept_as_text, layout.header.headings))
    text = _as_text([headings, *rows], grid.separator or ",")
    try:
        raw = text.encode("ascii" if grid.separator is None else grid.encoding)
    except UnicodeEncodeError:
        raw = text.encode("utf-8-sig")
    with files.atomic(path) as scratch:
        scratch.write_bytes(raw)
