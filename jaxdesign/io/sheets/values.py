"""The values of the problem's columns. A cell is read in the light of the others in its column."""

import dataclasses
import math
import re
import statistics
from collections.abc import Iterable

import numpy as np

from jaxdesign.drivers.run_tables import Column, plain
from jaxdesign.io.sheets import cells
from jaxdesign.io.sheets.cells import Written
from jaxdesign.io.sheets.grid import Form
from jaxdesign.io.sheets.wording import cell_error, listed, shown

_NOT_HOURS = re.compile(r"m?s|secs?|seconds|mins?|minutes|d|days|m+:s+|min:s(ec)?")


def _sure_marks(numbers: Iterable[Written]) -> set[str]:
    return {next(iter(number.values)) for number in numbers if len(number.values) == 1}


@dataclasses.dataclass
class ColumnReader:
    column: Column
    is_setting: bool
    heading: str
    unit: str
    cells: dict[int, str]  # by the row's number

    def __post_init__(self) -> None:
        parsed = {} if self.column.labels else self.cells
        found = {row: cells.written(cell, self.unit) for row, cell in parsed.items()}
        self.numbers = {row: number for row, number in found.items() if number}
        self.marks = _sure_marks(self.numbers.values())
        self.form = Form.PLAIN
        self.notes: list[str] = []

    def _error(self, row: int, complaint: object) -> ValueError:
        return cell_error(row, self.heading, self.cells[row], complaint)

    def _note(self, row: int, rest: str) -> None:
        where = f"in row {row}, column {shown(self.heading)},"
        self.notes.append(f"Read {shown(self.cells[row])} {where} as {rest}.")

    def settle_mark(self, sheet_marks: set[str], separator: str | None) -> None:
        """Whether 1.250 is 1.25 or 1250: by its column, the other columns, or the separator."""
        doubtful = [row for row, number in self.numbers.items() if number.is_ambiguous]
        if not doubtful:
            return
        row, is_own = doubtful[0], bool(self.marks)
        shown_marks = {"," if "," in self.cells[x] else "." for x in doubtful}
        small, large = sorted(self.numbers[row].values.values(), key=abs)
        sizes = [abs(max(x.values.values())) for x in self.numbers.values() if not x.is_ambiguous]
        self.marks = self.marks or sheet_marks
        is_assumed = not self.marks
        if is_assumed:
            usual = "," if separator == ";" else "."
            is_among_large = any(sizes) and statistics.median(sizes) ** 2 > small * large
            if shown_marks == {usual} and not is_among_large or shown_marks == {"."} and not sizes:
                self.marks = shown_marks
        if len(self.marks) != 1:
            point, comma = self.numbers[row].values.values()
            raise self._error(
                row,
                f"could be {point:g} or {comma:g}. Write it with no mark between thousands, or "
                "with a fourth decimal",
            )
        if shown_marks != self.marks:
            row = next(x for x in doubtful if not self.marks & set(self.cells[x]))
            value = max(self.numbers[row].values.values(), key=abs)
            self._note(row, f"{value:g}, with a mark between thousands")
        elif not is_own and (any(sizes) or (is_assumed and separator != ",")):
            self._note(row, f"{small:g}, and not as {large:g}")

    def _number(self, row: int) -> float:
        values = self.numbers[row].values
        return values[min(self.marks)] if self.numbers[row].is_ambiguous else max(values.values())

    def _check_forms(self) -> None:
        rows = {form: [x for x in self.numbers if self.numbers[x].form is form] for form in Form}
        if percentages := rows[Form.PERCENTAGE]:
            most = max(1, 3 * max(abs(self._number(row)) for row in percentages))
            for row in rows[Form.PLAIN]:
                if abs(self._number(row)) > most:
                    raise self._error(
                        row,
                        f"has no % sign, but row {percentages[0]} has one, and 40% is read as "
                        "0.4. Write the whole column in one way",
                    )
            self.form, first = Form.PERCENTAGE, percentages[0]
            self._note(first, f"{self._number(first):g}: percentages are read as shares of 1")
        if times := rows[Form.HOURS]:
            if _NOT_HOURS.fullmatch(plain(self.unit)):
                raise self._error(
                    times[0],
                    f"would be read as hours, but the unit is {shown(self.unit)}. Write it as a "
                    "plain number",
                )
            self.form = Form.HOURS
            self._note(times[0], f"{self._number(times[0]):g}: hh:mm is read as hours")

    def _value(self, row: int) -> tuple[float, int]:
        cell, column = self.cells[row], self.column
        if number := self.numbers.get(row):
            return cells.bounded(self._number(row), number.sign, column, self.is_setting)
        known = (
            cells.label_index(cell, column.labels) if column.labels else cells.truth(cell, column)
        )
        if known is not None:
            return known, 0
        if not self.is_setting and (not cell or cells.is_missing(cell)):
            return math.nan, 0
        raise ValueError(cells.complaint(cell, column, self.is_setting))

    def read(self) -> np.ndarray:
        """For each row, its value and the side on which it is censored."""
        self._check_forms()
        found = []
        for row in self.cells:
            try:
                found.append(self._value(row))
            except ValueError as complaint:
                raise self._error(row, complaint) from None
        for side, word in ((-1, "below"), (1, "above")):
            if rows := [row for row, pair in zip(self.cells, found) if pair[1] == side]:
                self.notes.append(
                    f"In {listed(rows)}, {shown(self.heading)} is censored: it is known only to "
                    f"lie {word} its limit."
                )
        return np.reshape(found, (-1, 2))


def settle_marks(readers: list[ColumnReader], separator: str | None) -> list[str]:
    """Each column's decimal mark, in which new rows must be written too."""
    sure = {mark for reader in readers for mark in reader.marks}
    for reader in readers:
        reader.settle_mark(sure, separator)
    used = {mark for reader in readers for mark in reader.marks}
    usual = "." if separator is None else min(used, default="," if separator == ";" else ".")
    return [
        min(reader.marks) if len(reader.marks) == 1 and separator else usual for reader in readers
    ]
