"""The cells of a file, whatever its format, and how many of them there may be."""

import dataclasses
import enum
from typing import Self

MOST_BYTES = 10_000_000
MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 20_000, 1000, 2_000_000
_LONGEST_CELL = 1000  # characters; what goes beyond is no number, label or heading

_INVISIBLE = "\x00\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {0xFF01 + step: 0x21 + step for step in range(94)} | {0x2212: ord("-")}

Row = list[str]
Place = tuple[int, int]  # a row's number, and a cell's index in it


class Form(enum.Enum):
    """How a number is written."""

    PLAIN = enum.auto()
    PERCENTAGE = enum.auto()
    HOURS = enum.auto()


class StoredNumber(str):
    """A workbook's cell as it is shown, with the exact number behind it."""

    __slots__ = ("form", "value")
    value: float
    form: Form

    @classmethod
    def of(cls, text: str, value: float, form: Form = Form.PLAIN) -> Self:
        cell = cls(text)
        cell.value, cell.form = value, form
        return cell


@dataclasses.dataclass
class Grid:
    """A text file, or one worksheet."""

    rows: dict[int, Row]  # that hold anything, by their number as a spreadsheet counts them
    separator: str | None = None  # None for a worksheet
    encoding: str = "utf-8-sig"
    notes: list[str] = dataclasses.field(default_factory=list)
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: set[int] = dataclasses.field(default_factory=set)
    merged: set[Place] = dataclasses.field(default_factory=set)  # below the top of their range
    struck: set[Place] = dataclasses.field(default_factory=set)
    totals: set[Place] = dataclasses.field(default_factory=set)  # formulas over their own column

    def cell(self, number: int, place: int) -> str:
        row = self.rows[number]
        return row[place] if place < len(row) else ""


def cleaned(text: str) -> str:
    """Without stray spaces, or the marks that keep it as text in a spreadsheet."""
    text = " ".join(text.strip()[:_LONGEST_CELL].split()).strip(_INVISIBLE + " ")
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text.removeprefix("'")


class TooLarge(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"is too large: {cause}. The limit is {MOST_BYTES // 10**6} MB, {MOST_ROWS:,} rows and "
            f"{MOST_COLUMNS:,} columns. Save only the rows and columns of the runs."
        )


def check_extent(number: int, width: int, num_cells: int) -> None:
    """Of a row that holds something, and of the grid up to there."""
    if number > MOST_ROWS or width > MOST_COLUMNS:
        raise TooLarge(f"there is something in row {number:,}, column {width:,}")
    if num_cells > MOST_CELLS:
        raise TooLarge(f"it has over {MOST_CELLS:,} cells")
