"""A sheet of results as runs, and the next runs as rows that can be appended to it."""

import csv
import dataclasses
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxdesign.core import files, tables
from jaxdesign.drivers.run_tables import Column, RunColumns, plain
from jaxdesign.io.sheet_files import Grid, grids

_HEADER_ROWS = 50  # among which the header is sought
_MISSING = {"na", "n/a", "#n/a", "nan", "none", "null", "missing", "-", "."}
_TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_EXPONENT = r"([eE][-+]?\d+)?"
_DECIMAL = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}") for mark in ".,"}
# With marks between the thousands, by the decimal mark.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


@dataclasses.dataclass(frozen=True)
class Sheet:
    header: list[str]
    places: list[int]  # in it, of the design's columns and then the data's
    values: np.ndarray  # (run, column), with NaN for an outcome that is not there
    row_numbers: np.ndarray  # of each run, as a spreadsheet counts them
    is_pending: np.ndarray
    skipped: dict[str, list[int]]  # rows, by the reason
    grid: Grid
    decimal_mark: str


def _text(cell: Any) -> str:
    """Without the apostrophe that keeps it as text in a spreadsheet."""
    return " ".join(str(cell).split()).removeprefix("'").replace("\u2212", "-")


def _header_row(grid: Grid, columns: RunColumns) -> tuple[int, int]:
    """How many of the wanted columns the likeliest header names, and its index."""
    counts = [
        sum(bool(column.places_in(list(map(_text, row)))) for column in columns.every)
        for row in grid.rows[:_HEADER_ROWS]
    ]
    filled = [index for index, row in enumerate(grid.rows[:_HEADER_ROWS]) if any(map(_text, row))]
    return max(((counts[i], i) for i in filled), key=lambda pair: pair[0], default=(-1, 0))


def _readings(text: str) -> dict[str, float]:
    """The number that a text is under each decimal mark that fits it."""
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark in ".,"
        if _DECIMAL[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)
    }


def _decimal_mark(texts: list[str], separator: str | None) -> str | None:
    """None if the numbers do not settle it, so that 1,234 could be either."""
    sure = {next(iter(found)) for found in map(_readings, texts) if len(found) == 1}
    if len(sure) == 1:
        return sure.pop()
    has_comma, has_point = (any(mark in x and _readings(x) for x in texts) for mark in ",.")
    if not has_comma:
        return "." if has_point or separator != ";" else ","
    return "," if separator == ";" and not (sure or has_point) else None


def _label_index(text: str, labels: list[str]) -> float:
    for form in (str, plain):
        if (
            len(found := [i for i, label in enumerate(labels) if form(_text(label)) == form(text)])
            == 1
        ):
            return found[0]
    # A spreadsheet turns the label 01 into the number 1.
    number = _readings(text).get(".", math.nan)
    if len(found := [i for i, x in enumerate(labels) if _readings(x).get(".") == number]) == 1:
        return found[0]
    raise ValueError(f"is not one of the labels {labels}")


def _value(cell: Any, column: Column, decimal_mark: str | None) -> float:
    """NaN for a cell that is blank, or says that it is missing."""
    text = _text(cell)
    is_missing = not text or plain(text) in _MISSING
    if column.labels and not (is_missing and plain(text) not in map(plain, column.labels)):
        return _label_index(text, column.labels)
    if is_missing:
        return math.nan
    if column.dtype.kind != "f" and plain(text) in _TRUTHS:
        return _TRUTHS[plain(text)]
    if isinstance(cell, int | float):
        value = float(cell)
    elif not (found := _readings(text)):
        raise ValueError("is not a number. Leave out any unit, and write NA for a failed run")
    elif decimal_mark not in found and len(set(found.values())) > 1:
        raise ValueError(
            f"could be {found['.']:g} or {found[',']:g}. Use one decimal mark, and no "
            "mark between thousands"
        )
    else:
        value = found.get(decimal_mark or ".", next(iter(found.values())))
    if not math.isfinite(value):
        raise ValueError("is too large a number")
    if column.dtype.kind == "b" and value not in (0, 1):
        raise ValueError("must be 0 or 1, yes or no, or true or false")
    if column.dtype.kind in "iu" and value % 1:
        raise ValueError("must be a whole number")
    return value


def _run(
    number: int, cells: list[Any], columns: RunColumns, decimal_mark: str | None
) -> list[float]:
    values = []
    for index, (cell, column) in enumerate(zip(cells, columns.every)):
        try:
            values.append(_value(cell, column, decimal_mark))
            if math.isnan(values[-1]) and index < len(columns.design):
                raise ValueError("is missing, but every run needs its settings")
        except ValueError as error:
            shown = repr(_text(cell)[:40]) if _text(cell) else "the cell"
            raise ValueError(
                f"Row {number}, column {column.names[0]!r}: {shown} {error}."
            ) from None
    return values


def _chosen_grid(path: Path, columns: RunColumns) -> tuple[Grid, int]:
    options = [(grid, *_header_row(grid, columns)) for grid in grids(path)]
    grid, count, start = max(options, key=lambda option: option[1])
    if count < 0:  # an empty file
        return grid._replace(rows=[[column.names[0] for column in columns.every]]), 0
    if grid.separator is None and sum(x[1] == len(columns.every) for x in options) > 1:
        raise ValueError(f"Several sheets of {path} hold results. Put all the runs on one.")
    return grid, start


def read_sheet(path: Path, columns: RunColumns) -> Sheet:
    grid, start = _chosen_grid(path, columns)
    header = list(map(_text, grid.rows[start]))
    try:
        places = columns.places_in(header)
    except ValueError as error:
        raise ValueError(f"Row {start + 1}: {error}") from None
    rows: dict[int, list[Any]] = {}
    skipped: dict[str, list[int]] = {}
    for number, row in enumerate(grid.rows[start + 1 :], start + 2):
        cells = [row[place] if place < len(row) else "" for place in places]
        texts = list(map(_text, cells))
        if any(map(_text, row[len(header) :])):
            raise ValueError(
                f"Row {number}, column {len(header) + 1}: there are more cells than names in the "
                f"header. If a cell holds {grid.separator!r}, put it in quotes."
            )
        if not any(texts):
            skipped.setdefault("empty", []).append(number)
        elif list(map(plain, texts)) == [plain(header[place]) for place in places]:
            skipped.setdefault("the header again", []).append(number)
        elif _text(row[0]).startswith("#") and not any(map(_text, row[1:])):
            skipped.setdefault("a comment", []).append(number)
        else:
            rows[number] = cells
    numeric = [index for index, column in enumerate(columns.every) if not column.labels]
    texts = [
        _text(x[index]) for x in rows.values() for index in numeric if isinstance(x[index], str)
    ]
    mark = _decimal_mark(texts, grid.separator)
    runs, count = {}, len(columns.design)
    for number, cells in rows.items():
        values = _run(number, cells, columns, mark)
        if np.isnan(values[count:]).all() and any(map(_text, cells[count:])):
            skipped.setdefault("its outcome is marked as missing", []).append(number)
        else:
            runs[number] = values
    table = np.reshape(list(runs.values()), (len(runs), len(places)))
    is_pending = np.isnan(table[:, count:]).all(axis=1)
    return Sheet(
        header, places, table, np.array(list(runs)), is_pending, skipped, grid, mark or "."
    )


def write_runs(path: str, sheet: Sheet, columns: RunColumns, designs: np.ndarray) -> None:
    """With the sheet's own columns, separator, decimal mark and encoding. `designs` are flat."""
    rows = [list(map(tables.kept_as_text, sheet.header))]
    for design in designs:
        rows.append([""] * len(sheet.header))
        for place, column, value in zip(sheet.places, columns.design, design):
            if column.labels:
                rows[-1][place] = tables.kept_as_text(column.labels[int(value)])
            else:
                digits = np.format_float_positional(
                    column.dtype.type(value) if column.dtype.kind == "f" else value, trim="-"
                )
                # A fourth decimal keeps 1.234 from being read as thousands.
                digits += "0" if len(digits.partition(".")[2]) == 3 else ""
                rows[-1][place] = digits.replace(".", sheet.decimal_mark)
    text = io.StringIO()
    csv.writer(text, delimiter=sheet.grid.separator or ",", lineterminator="\n").writerows(rows)
    try:
        raw = text.getvalue().encode(
            "ascii" if sheet.grid.separator is None else sheet.grid.encoding
        )
    except UnicodeEncodeError:
        raw = text.getvalue().encode("utf-8-sig")
    with files.atomic(path) as scratch:
        scratch.write_bytes(raw)
