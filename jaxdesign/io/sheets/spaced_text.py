"""The cells of a text whose columns have only spaces between them."""

import itertools
import re

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets.grid import MOST_COLUMNS, Row, check_extent, cleaned
from jaxdesign.io.sheets.headings import HEADER_ROWS, count_named, likeliest_header

Words = list[re.Match[str]]

# A cell ends at two spaces; or at one, unless a unit in brackets or a limit's number follows.
_PHRASE = re.compile(r'"[^"]*"|\S+(?: [^\s"]\S*)*')
_WORD = re.compile(r'"[^"]*"|(?:[<>≤≥]=? )?\S+(?: \([^()]*\)| \[[^][]*\]| %(?!\S))?')


def _split(line: str, pattern: re.Pattern[str]) -> Words:
    return list(itertools.islice(pattern.finditer(line.expandtabs()), MOST_COLUMNS + 1))


def _cells(words: Words) -> Row:
    return [cleaned(word[0].strip('"')) for word in words]


def _by_position(words: Words, headings: Words) -> Row | None:
    """If each stands under one heading, and no two under the same."""
    found, place = {}, 0
    for word, cell in zip(words, _cells(words)):
        while place < len(headings) and headings[place].end() <= word.start():
            place += 1
        above = [x for x in headings[place : place + 2] if x.start() < word.end()]
        if len(above) != 1 or place in found:
            return None
        found[place] = cell
    return [found.get(place, "") for place in range(len(headings))]


def _row(number: int, line: str, headings: Words) -> Row:
    phrases, words = _split(line, _PHRASE), _split(line, _WORD)
    is_lined_up = "  " in line.rstrip()
    if len(phrases) == len(headings) and len(words) != len(headings) + 1:
        return _cells(phrases)
    if is_lined_up and (row := _by_position(phrases, headings) or _by_position(words, headings)):
        return row
    if is_lined_up and 1 < len(words) < len(headings) and not line.lstrip().startswith("#"):
        raise ValueError(
            f"has too few cells in row {number}, and they are not lined up under their headings. "
            'Line them up, or write "" for a blank cell.'
        )
    return _cells(words)


def rows_of(lines: list[str], columns: RunColumns) -> dict[int, Row] | None:
    """None unless spaces give a header that names every column."""
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip()}
    first = dict(itertools.islice(filled.items(), HEADER_ROWS))
    splits = {number: (_split(x, _PHRASE), _split(x, _WORD)) for number, x in first.items()}
    candidates = {
        number: max(pair, key=lambda words: count_named(_cells(words), columns))
        for number, pair in splits.items()
    }
    count, start = likeliest_header({x: _cells(candidates[x]) for x in candidates}, columns)
    if count < len(columns.every):
        return None
    headings = candidates[start]
    if headings[0][0] == "#" and headings[0].end() + 1 == headings[1].start():
        headings = headings[1:]  # NumPy writes the header as a comment
    rows, num_cells = {}, 0
    for number, line in filled.items():
        if number < start:
            row = [cleaned(line)]
        else:
            row = _cells(headings) if line == lines[start - 1] else _row(number, line, headings)
        check_extent(number, len(row), num_cells := num_cells + len(row))
        if any(row):
            rows[number] = row
    return rows
