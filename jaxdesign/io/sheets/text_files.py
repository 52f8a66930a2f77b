"""The cells of a text file, with separators or spaces between them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets import spaced_text
from jaxdesign.io.sheets.cells import is_number
from jaxdesign.io.sheets.grid import (
    MOST_COLUMNS,
    MOST_ROWS,
    Grid,
    Row,
    TooLarge,
    check_extent,
    cleaned,
)
from jaxdesign.io.sheets.headings import HEADER_ROWS, likeliest_header

_SEPARATORS = ",;\t|"
_BLANK = _SEPARATORS + " \r\n\x1a\x00"
_LINE_END = re.compile(r"[\r\n\x1a\x00]|\Z")
_COMMENT = re.compile(r"\s*#(?!\d)")


def _decoded(raw: bytes) -> tuple[str, str]:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        options = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        options = ["utf-16"]
    elif raw.count(0) > len(raw) / 4:  # UTF-16 without its mark
        options = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    else:
        options = ["utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else "utf-8", "cp1252", "latin-1"]
    for encoding in options:
        try:
            return raw.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    raise ValueError("is cut short, or is not text. Save it again as CSV in UTF-8.")


def _lines(text: str) -> list[str]:
    """Up to the last that holds anything."""
    text = text.replace("\ufeff", "")  # the marks of appended files
    end = _LINE_END.search(text, len(text.rstrip(_BLANK)))
    lines = io.StringIO(text[: end.start() if end else None], newline="")
    found = list(itertools.islice(lines, 5 * MOST_ROWS))  # a cell may have several
    if lines.read(1):
        raise TooLarge(f"it has over {len(found):,} lines")
    return found


def _swallows_a_row(record: Row, separator: str) -> bool:
    """Whether a stray quote, such as a ditto mark, has made later runs part of one cell."""
    later_lines = (x for cell in record if not cell.isprintable() for x in cell.splitlines()[1:])
    return any(
        len(cells) >= max(len(record), 2) and any(is_number(x.strip()) for x in cells)
        for cells in (line.split(separator) for line in later_lines)
    )


def _records(lines: list[str], separator: str) -> Iterator[Row]:
    remaining = iter(lines)
    for number, line in enumerate(remaining, 1):
        if _COMMENT.match(line) and line.count('"') % 2:
            line = line.replace('"', "")
        # The reader takes further lines only inside quotes, so only an open one reaches `end`.
        end = iter([""])
        source = itertools.chain([line], remaining, end)
        try:
            record = next(csv.reader(source, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            raise ValueError(
                f"has a cell of over {csv.field_size_limit():,} characters in row {number}, or a "
                "quote that is never closed. Shorten it, or close the quote."
            ) from None
        if next(end, None) is None or ('"' in line and _swallows_a_row(record, separator)):
            raise ValueError(
                f"has a quote in row {number} that is never closed on its line. Remove or close it."
            )
        yield record


def _separated_rows(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    num_cells = 0
    for number, record in enumerate(_records(lines, separator), 1):
        if len(record) > MOST_COLUMNS:
            width = len(record) - next(
                (i for i, x in enumerate(reversed(record)) if x), len(record)
            )
            check_extent(number, width, 0)
        num_cells += len(record) - record.count("")
        if any(row := [cell and cleaned(cell) for cell in record[:MOST_COLUMNS]]):
            check_extent(number, len(row), num_cells)
            yield number, row


def _first_rows(lines: list[str], separator: str) -> dict[int, Row]:
    rows: dict[int, Row] = {}
    try:
        for number, row in itertools.islice(_separated_rows(lines, separator), HEADER_ROWS):
            rows[number] = row
    except ValueError:  # it is raised again if this turns out to be the separator
        pass
    return rows


def _has_row_names(grid: Grid, start: int, lines: list[str]) -> bool:
    """R writes a name before each row, and no heading above those."""
    width = len(grid.rows[start])
    rows = [
        row
        for number, row in grid.rows.items()
        if number > start and row[0] and not row[0].startswith("#") and row != grid.rows[start]
    ]
    names = [row[0] for row in rows]
    if not rows or len(set(names)) < len(names):
        return False
    if any(len(row) != width + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    # Otherwise the first cell may as well be a setting, and the last a replicate or a decimal.
    is_quoted = any(line.startswith(f'"{names[0]}"') for line in lines[start:])
    is_in_margin = grid.separator == " " and lines[start - 1].startswith(" " * len(names[0]))
    is_counted = names == [str(count + 1) for count in range(len(names))]
    return is_quoted or is_in_margin or (grid.separator in ("\t", " ") and is_counted)


def text_grid(raw: bytes, columns: RunColumns) -> Grid:
    """With the separator under which the header names the most columns."""
    text, encoding = _decoded(raw)
    lines = _lines(text)
    counts = {
        separator: likeliest_header(_first_rows(lines, separator), columns)[0]
        for separator in sorted(_SEPARATORS, key=text[:1000].count, reverse=True)
    }
    separator = max(counts, key=counts.__getitem__)
    if counts[separator] < len(columns.every) and (rows := spaced_text.rows_of(lines, columns)):
        grid = Grid(rows, " ", encoding)
    elif counts[separator] < 1 and "\x00" in text.rstrip(_BLANK):
        raise ValueError("is not a table of text. Save it as CSV, TSV or xlsx.")
    else:
        grid = Grid(dict(_separated_rows(lines, separator)), separator, encoding)
    start = likeliest_header(grid.rows, columns)[1]
    if grid.rows and _has_row_names(grid, start, lines):
        header = grid.rows[start]
        grid.rows = {x: ["", *row] if row == header else row for x, row in grid.rows.items()}
        grid.notes.append("Took the first cell of each row for its name, as R writes them.")
    return grid
