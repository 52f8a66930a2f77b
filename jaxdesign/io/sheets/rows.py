"""Which rows below the header are runs, and why the others are not."""

import re
from collections.abc import Mapping

from jaxdesign.drivers.run_tables import RunColumns, plain
from jaxdesign.io.sheets import cells, summaries
from jaxdesign.io.sheets.grid import Grid
from jaxdesign.io.sheets.headings import Header, count_named, is_unit
from jaxdesign.io.sheets.wording import cell_error, listed

_LIKE_A_NUMBER = re.compile(r"(?!1/|10[\^⁻⁰¹²³⁴-⁹])[-+~≈(]? ?[.,]?\d")  # but not a unit, as 1/s is
_RUN_NUMBER = re.compile(r"# ?[\w-]*\d")


class Rows:
    """Each step moves rows from `runs` to `skipped`.

    Args:
        names: For the place of each column that a flag names, the values that it asks for.
    """

    def __init__(
        self, grid: Grid, header: Header, columns: RunColumns, names: Mapping[int, list[str]]
    ) -> None:
        self.grid, self.header, self.columns = grid, header, columns
        self.labels = dict(names) | {
            place: column.labels
            for place, column in zip(header.places, columns.every)
            if column.labels
        }
        self.settings = header.places[: len(columns.design)]
        self.outcomes = header.places[len(columns.design) :]
        self.runs = [number for number in grid.rows if number != header.number]
        self.skipped: dict[str, list[int]] = {}
        self.notes: list[str] = []

    def skip(self, numbers: list[int], reason: str) -> None:
        if numbers:
            self.skipped.setdefault(reason, []).extend(numbers)
            gone = set(numbers)
            self.runs = [number for number in self.runs if number not in gone]

    def skip_annotations(self) -> None:
        start = self.header.number
        self.skip([x for x in self.runs if x < start], "above the header")
        self.skip([x for x in self.runs if x in self.grid.hidden_rows], "hidden")
        blank = [x for x in range(start, max(self.grid.rows)) if x not in self.grid.rows]
        self.skip(blank, "empty")
        self.skip([x for x in self.runs if self._is_header(x)], "the header again")
        self.skip([x for x in self.runs if self._has_hash(x) and self._is_text(x)], "a comment")
        self._skip_units()
        self._check_other_headers()
        self._skip_summaries()
        self._skip_switched_off()

    def _is_label(self, number: int, place: int) -> bool:
        labels = self.labels.get(place)
        return bool(labels and cells.label_index(self.grid.cell(number, place), labels) is not None)

    def _is_value(self, number: int, place: int) -> bool:
        return self._is_label(number, place) or cells.is_entry(self.grid.cell(number, place))

    def _is_text(self, number: int) -> bool:
        """Whether the problem's columns hold nothing that was meant as a value."""
        return not any(
            self._is_value(number, place) or _LIKE_A_NUMBER.match(self.grid.cell(number, place))
            for place in self.header.places
        )

    def _is_header(self, number: int) -> bool:
        return all(
            plain(self.grid.cell(number, place)) == plain(self.header.headings[place])
            for place in (*self.header.places, *self.labels)
        )

    def _first_place(self, number: int) -> int:
        row = self.grid.rows[number]
        return row.index(next(filter(None, row)))

    def _has_hash(self, number: int) -> bool:
        place = self._first_place(number)
        cell = self.grid.cell(number, place)
        return (
            cell.startswith("#")
            and (place <= self._first_place(self.header.number) or place in self.header.places)
            and not cells.is_error(cell)
            and not self._is_label(number, place)
        )

    def _skip_units(self) -> None:
        """A row of them may stand right below the header, or below its repeats."""
        header, runs = self.header, set(self.runs)
        starts = [header.number, *self.skipped.get("the header again", [])]
        found: list[int] = []
        for number in (start + 1 for start in starts if start + 1 in runs):
            texts = {place: self.grid.cell(number, place) for place in header.places}
            units = {
                place: text.strip("()[]")
                for place, text in texts.items()
                if any(x.isalpha() or x in "%°" for x in text)
                and not cells.is_missing(text)
                and text != header.headings[place]  # a heading merged over both rows
            }
            row = list(filter(None, self.grid.rows[number]))
            if not units or not self._is_text(number) or any(map(cells.is_number, row)):
                continue
            if len(row) == 1 and not is_unit(*units.values()):  # a section's title
                continue
            for place, unit in units.items():
                if found and unit != header.units[place]:
                    raise cell_error(
                        number,
                        header.headings[place],
                        unit,
                        "is not the unit of the rows above. Give the whole column in one unit",
                    )
                header.units[place] = header.units[place] or unit
            found.append(number)
        self.skip(found, "units or a description of the columns")

    def _skip_summaries(self) -> None:
        candidates = {
            number: summaries.Candidate(
                {
                    place: cell
                    for place, cell in enumerate(self.grid.rows[number])
                    if cell
                    and summaries.names_a_statistic(cell)
                    and not self._is_label(number, place)
                },
                has_settings=all(self._is_value(number, place) for place in self.settings),
            )
            for number in self.runs
            if not self._has_hash(number)
        }
        found, doubtful = summaries.among(candidates, self.grid, self.header)
        self.skip(found, "a total, a mean or another summary")
        if doubtful:
            self.notes.append(
                f"Took {listed(doubtful)} for runs, despite a word such as 'total' or 'SD'. Start "
                "a row with # to leave it out."
            )

    def skip_unnamed_summary(self) -> None:
        """Runs can add up by chance, so the last is skipped only if it also stands apart."""
        grid = self.grid
        columns = [[grid.cell(x, place) for x in self.runs] for place in self.header.places]
        if len(self.runs) < 3 or not (statistic := summaries.of_the_others(columns)):
            return
        *others, last = self.runs
        lacks_name = not grid.cell(last, 0) and all(grid.cell(x, 0) for x in others)
        if lacks_name or (last - 1 not in grid.rows and others[-1] - others[0] < len(others)):
            self.skip([last], f"the {statistic} of the rows above")
        elif len(others) > 2:
            self.notes.append(
                f"Took row {last} for a run, although it is the {statistic} of the rows above. "
                "Start it with # to leave it out."
            )

    def _check_other_headers(self) -> None:
        for number in filter(self._is_text, self.runs):
            row = self.grid.rows[number]
            if len(row) - row.count("") > 1 and count_named(row, self.columns):
                raise ValueError(
                    f"Row {number} looks like a header, but differs from row {self.header.number}. "
                    "Give all the runs the same columns and units, and move any other table away."
                )

    def skip_text(self) -> None:
        """An outcome with a digit in it may be a result, which is better refused than skipped."""
        blank, remarks = [], []
        for number in filter(self._is_text, self.runs):
            outcomes = "".join(self.grid.cell(number, place) for place in self.outcomes)
            if not any(self.grid.cell(number, place) for place in self.header.places):
                blank.append(number)
            elif not any(map(str.isdigit, outcomes)):
                remarks.append(number)
        self.skip(blank, "no settings and no outcome")
        self.skip(remarks, "only text, with no number or label of a run")

    def _skip_switched_off(self) -> None:
        """Unless # is only how the runs are numbered. Rows appended since may have no number."""
        marked = list(filter(self._has_hash, self.runs))
        if not marked:
            return
        place = self._first_place(marked[0])
        others = [x for x in sorted(set(self.runs) - set(marked)) if not self._is_text(x)]
        is_numbering = not others or (
            others[0] > marked[-1]
            and not any(self.grid.cell(number, place) for number in others)
            and all(_RUN_NUMBER.fullmatch(self.grid.cell(number, place)) for number in marked)
        )
        if is_numbering and place not in self.header.places:
            self.skip([x for x in marked if self.grid.cell(x, place).startswith("##")], "a comment")
            self.notes.append("The runs all start with #, so it is not taken to mark a comment.")
        else:
            self.skip(marked, "a comment")
