"""Rows of totals, means and the like, told apart from runs by a sample called Max or SD."""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxdesign.drivers.run_tables import plain
from jaxdesign.io.sheets.grid import Grid
from jaxdesign.io.sheets.headings import Header

_LONGEST_NAME = 40
_MEANS = r"(geo)?means?|averages?|avg|median|mittelwert|durchschnitt|moyenne|promedio|平均值?"
_TOTALS = r"(sub)?totals?|totale|sum|summe|gesamt|somme|suma|合計|合计"
_SPREADS = r"st(an)?d(ard)?[ .]*(dev(iation)?|err(or)?)|stdev|stabw|variance"
_SHORT = r"s\.?d|s\.?e\.?m?|std|var|cv|rsd|n|count|min(imum)?|max(imum)?|range|ave|mw|media|σ"
_SURE = re.compile(rf".*\b({_MEANS}|{_SPREADS})\b.*|(.* )?({_TOTALS})( of .*| ?\(.*\))?\W*")
_POSSIBLE = re.compile(rf".*\b({_TOTALS})\b.*|\W*({_SHORT})( of .*| ?\(.*\))?\W*")
_BARE = re.compile(rf"({_MEANS}|{_TOTALS}|{_SPREADS})\W*")
_HAS_LETTER = re.compile(r"[^\W\d]")


class Candidate(NamedTuple):
    names: dict[int, str]  # its cells that name a statistic, by their place
    has_settings: bool


@functools.lru_cache(maxsize=4096)
def names_a_statistic(cell: str) -> bool:
    if len(cell) > _LONGEST_NAME or not _HAS_LETTER.search(cell) or cell.startswith("="):
        return False
    return bool(_SURE.fullmatch(name := plain(cell)) or _POSSIBLE.fullmatch(name))


def _numbered_places(rows: Mapping[int, Candidate], grid: Grid, margin: range) -> set[int]:
    """Where the runs have numbers or codes, among which a word stands out."""
    numbered = set()
    for place in {place for row in rows.values() for place in row.names}:
        others = [grid.cell(x, place) for x, row in rows.items() if place not in row.names]
        code = r"\d|^$" if place in margin else r"^\S*\d$"
        if any(others) and all(re.search(code, cell) for cell in others):
            numbered.add(place)
    return numbered


def among(rows: Mapping[int, Candidate], grid: Grid, header: Header) -> tuple[list[int], list[int]]:
    """The summaries, and the rows that are used although they might be."""
    margin = range(min(header.places))  # where a row's name stands; remarks are further right
    numbered = _numbered_places(rows, grid, margin)

    def settles_it(place: int, name: str, has_settings: bool) -> bool:
        if place in header.places:
            return not has_settings
        if place in numbered:
            return True
        if place in margin:
            return not has_settings or bool(_SURE.fullmatch(name))
        return bool(_BARE.fullmatch(name)) and (not has_settings or place < max(header.places))

    def goes_on(number: int) -> bool:
        """After Mean comes SD; or any word, such as Q1, in a column of the runs' numbers."""
        return number - 1 in found and any(
            place in rows[number].names
            or (place in counted and _HAS_LETTER.search(grid.cell(number, place)))
            for place in (*rows[number - 1].names, *counted)
        )

    first = min(rows, default=0)
    counted = [place for place in margin[:1] if rows and grid.cell(first, place).isdigit()]
    found: set[int] = set()
    doubtful = []
    for number, row in rows.items():
        names = {place: plain(name) for place, name in row.names.items()}
        if (
            any((number, place) in grid.totals for place in header.places)
            or any(settles_it(place, name, row.has_settings) for place, name in names.items())
            or goes_on(number)
        ):
            found.add(number)
        elif any(place in margin or _BARE.fullmatch(name) for place, name in names.items()):
            doubtful.append(number)
    return sorted(found), doubtful


def of_the_others(columns: list[list[str]]) -> str | None:
    """Whether each column's last cell is, to its own digits, the "sum" or "mean" of the rest."""
    texts = [[cell.replace(",", ".") for cell in column] for column in columns]
    try:
        values = np.array(texts, float)
    except ValueError:
        return None
    decimals = np.array([len(column[-1].partition(".")[2]) for column in texts])
    totals, last = values[:, :-1].sum(axis=1), values[:, -1]
    statistics = {"sum": totals, "mean": totals / (values.shape[1] - 1)}
    margins = np.where(decimals > 0, 0.51 * 0.1**decimals, 0) + 1e-9 * np.abs(last)
    return next((name for name, x in statistics.items() if (abs(x - last) <= margins).all()), None)
