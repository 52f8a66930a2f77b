"""One worksheet's cells, as a spreadsheet shows them."""

import datetime
import functools
import io
import re
from typing import Any, NamedTuple

from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape
from openpyxl.worksheet import _reader as tags
from openpyxl.xml.constants import SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

from jaxdesign.io.sheets.grid import (
    MOST_COLUMNS,
    MOST_ROWS,
    Form,
    Grid,
    Row,
    StoredNumber,
    TooLarge,
    check_extent,
    cleaned,
)
from jaxdesign.io.sheets.headings import HEADER_ROWS

_MERGED_TAG, _TEXT_TAG = (f"{{{SHEET_MAIN_NS}}}{name}" for name in ("mergeCell", "t"))
_MOST_SPANNED = 300_000  # merged cells and hidden columns, in the whole workbook
_LAST_COLUMN = 16_384  # that a worksheet can have
_MOST_DAYS = 366  # of a duration; a greater number shown as a time has a date in it
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^][]*\]|general|am/pm', re.IGNORECASE)
_LOCAL_DATES = {*range(27, 32), 36, *range(50, 59)}  # built-in formats that openpyxl does not list
_TOTAL = re.compile(
    r"(?:_xlfn\.)?(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT)[A-Z.]*"
    r"\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)"
)


class Style(NamedTuple):
    form: Form = Form.PLAIN
    is_date: bool = False
    is_struck: bool = False
    limit: str = ""  # the < or > that it shows before any number


class _Cell(NamedTuple):
    place: int
    text: str
    is_struck: bool
    is_total: bool


_PLAIN = Style()


@functools.lru_cache
def _style(number_format: str, is_struck: bool) -> Style:
    letters = set(_LITERAL.sub("", number_format[:255]).lower())
    if letters & set("dy") or ("m" in letters and not letters & set("hs")):
        return Style(Form.PLAIN, True, is_struck)
    form = Form.HOURS if letters & set("hs") else Form.PERCENTAGE if "%" in letters else Form.PLAIN
    limit = re.fullmatch(r'[\\"]?([<>≤≥]=?)[^;]*', number_format[:255])
    return Style(form, False, is_struck, limit[1] if limit else "")


def _is_on(flag: str | None) -> bool:
    return flag in ("1", "true")


def styles_of(xml: bytes) -> list[Style]:
    """Only what bears on a cell's meaning, as old workbooks have styles by the ten thousand."""
    root = fromstring(xml)
    formats = dict.fromkeys(_LOCAL_DATES, "d") | dict.fromkeys(range(32, 36), "h") | BUILTIN_FORMATS
    for entry in root.iterfind("{*}numFmts/*"):
        formats[int(entry.get("numFmtId"))] = entry.get("formatCode", "")
    struck_fonts = {
        index
        for index, font in enumerate(root.iterfind("{*}fonts/*"))
        if any(_is_on(mark.get("val", "1")) for mark in font.iterfind("{*}strike"))
    }
    return [
        _style(formats.get(int(x.get("numFmtId", 0)), ""), int(x.get("fontId", 0)) in struck_fonts)
        for x in root.iterfind("{*}cellXfs/*")
    ]


def _has_value_too_far_down(xml: bytes) -> bool:
    """Without the seconds that it takes to parse all the rows above it."""
    last = xml.rfind(b"</v>")
    return last > 0 and xml[last - 1] != ord(">") and xml.count(b"</row>", 0, last) >= MOST_ROWS


class WorksheetReader:
    """It counts cells over all the worksheets that it reads."""

    def __init__(self, strings: list[str], styles: list[Style], epoch: datetime.datetime) -> None:
        self.parser = tags.WorkSheetParser(None, strings, data_only=True)
        self.styles, self.epoch = dict(enumerate(styles)), epoch
        self.cleaned = functools.cache(lambda text: cleaned(unescape(text)))
        self.num_cells = self.num_spanned = 0

    def read(self, xml: bytes) -> tuple[Grid, TooLarge | None]:
        """A worksheet that is too large comes cut short, with the reason."""
        grid = Grid({})
        try:
            self._fill(grid, xml)
        except TooLarge as excess:
            return grid, excess
        grid.rows = dict(sorted(grid.rows.items()))
        return grid, None

    def _fill(self, grid: Grid, xml: bytes) -> None:
        number, merged_ranges, is_too_long = 0, [], _has_value_too_far_down(xml)
        cells: list[_Cell] = []
        self.parser.col_counter = 0
        for _, element in iterparse(io.BytesIO(xml)):
            if element.tag == tags.CELL_TAG:
                if cell := self._cell(element):
                    cells.append(cell)
                if self.parser.col_counter > _LAST_COLUMN:
                    raise TooLarge(f"a row has over {_LAST_COLUMN:,} cells")
            elif element.tag == tags.ROW_TAG:
                number = int(float(element.get("r", number + 1)))
                if _is_on(element.get("hidden")) or float(element.get("ht", 1)) == 0:
                    grid.hidden_rows.add(number)
                for place, text, is_struck, is_total in cells:
                    self._put(grid, number, place, text)
                    if is_struck:
                        grid.struck.add((number, place))
                    if is_total:
                        grid.totals.add((number, place))
                cells, self.parser.col_counter = [], 0
                if is_too_long and len(grid.rows) >= HEADER_ROWS:
                    raise TooLarge(f"there is something below row {MOST_ROWS:,}")
            elif element.tag == tags.COL_TAG and _is_on(element.get("hidden")):
                columns = range(MOST_COLUMNS)[int(element.get("min")) - 1 : int(element.get("max"))]
                self._count_spanned(len(columns))
                grid.hidden_columns.update(columns)
            elif element.tag == _MERGED_TAG:
                merged_ranges.append(element.get("ref"))
                self._count_spanned(1)
            else:
                continue
            element.clear()
        last_row = max(grid.rows, default=0)
        for cell_range in merged_ranges:
            self._spread(grid, cell_range, last_row)

    def _put(self, grid: Grid, number: int, place: int, text: str) -> None:
        row: Row = grid.rows.get(number, [])
        added = max(place + 1 - len(row), 0)
        check_extent(number, place + 1, self.num_cells + added)
        self.num_cells += added
        row += [""] * added
        row[place], grid.rows[number] = text, row

    def _count_spanned(self, count: int) -> None:
        self.num_spanned += count
        if self.num_spanned > _MOST_SPANNED:
            raise TooLarge(f"it has over {_MOST_SPANNED:,} merged cells or hidden columns")

    def _spread(self, grid: Grid, cell_range: str, last_row: int) -> None:
        """Down the rows only: a title across the columns is not a value of each."""
        column, top, _, bottom = range_boundaries(cell_range)
        if column and top in grid.rows and (text := grid.cell(top, column - 1)):
            below = range(top + 1, (bottom if bottom <= MOST_ROWS else last_row) + 1)
            self._count_spanned(len(below))
            for number in below:
                self._put(grid, number, column - 1, text)
                grid.merged.add((number, column - 1))

    def _cell(self, element: Any) -> _Cell | None:
        inline, text = element.find(tags.INLINE_STRING), None
        if inline is not None and [part.tag for part in inline] == [_TEXT_TAG]:
            text = inline[0].text
            element.remove(inline)  # openpyxl would take ten times as long over a plain text
        cell = self.parser.parse_cell(element)
        value, formula = text or cell["value"], element.findtext(tags.FORMULA_TAG)
        style = self.styles.get(cell["style_id"], _PLAIN)
        if value is None:
            # A formula whose result is an empty text has that stored, with the type "str".
            is_stored = element.get("t") == "str" and element.find(tags.VALUE_TAG) is not None
            text = "" if formula is None or is_stored else cleaned(f"={formula}")
        elif isinstance(value, bool):
            text = StoredNumber.of(str(value).upper(), float(value))
        elif isinstance(value, int | float):
            text = self._number(float(value), style)
            text = style.limit + text if style.limit else text
        else:
            text = self.cleaned(str(value))
        if not text:
            return None
        total = formula and _TOTAL.match(formula)
        is_total = bool(total and total[1] == get_column_letter(cell["column"]))
        return _Cell(cell["column"] - 1, text, style.is_struck, is_total)

    def _number(self, value: float, style: Style) -> str:
        if style.is_date or (style.form is Form.HOURS and not abs(value) <= _MOST_DAYS):
            try:
                return str(from_excel(max(value, 1), self.epoch)).removesuffix(" 00:00:00")
            except (OverflowError, ValueError):
                return "#VALUE!"
        if style.form is Form.HOURS:
            minutes, seconds = divmod(round(abs(value) * 86400), 60)
            text = f"{'-' * (value < 0)}{minutes // 60}:{minutes % 60:02}"
            text += f":{seconds:02}" if seconds else ""
            return StoredNumber.of(text, float(f"{value * 24:.13g}"), style.form)
        if style.form is Form.PERCENTAGE:
            return StoredNumber.of(f"{value * 100:.12g}%", value, style.form)
        return StoredNumber.of(f"{value:.16g}", value)
