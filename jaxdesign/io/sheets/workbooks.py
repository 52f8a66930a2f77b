"""The worksheet that holds the runs, of those in an xlsx workbook.

`openpyxl.load_workbook` makes an object of every cell that a range spans, and in its read-only
mode it tells nothing of hidden or merged cells. So its readers are called here one at a time.
"""

import io
import warnings
from typing import NamedTuple

from openpyxl.reader.excel import ExcelReader
from openpyxl.reader.strings import read_string_table
from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets.grid import Grid, TooLarge
from jaxdesign.io.sheets.headings import likeliest_header
from jaxdesign.io.sheets.wording import named, shown
from jaxdesign.io.sheets.workbook_parts import STRING_COST, STYLE_COST, Parts
from jaxdesign.io.sheets.worksheets import WorksheetReader, styles_of

_MOST_WORKSHEETS = 250


class _Worksheet(NamedTuple):
    name: str
    grid: Grid
    excess: TooLarge | None  # it matters only if the runs are on this one


def _worksheets(raw: bytes) -> tuple[list[_Worksheet], list[str]]:
    """Those that are visible, and the names of the hidden ones."""
    book = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    book.archive = parts = Parts(io.BytesIO(raw))
    book.read_manifest()
    book.read_workbook()
    sheets = [(x, link.target) for x, link in book.parser.find_sheets() if "chart" not in link.Type]
    if len(sheets) > _MOST_WORKSHEETS:
        raise TooLarge(f"it has over {_MOST_WORKSHEETS} worksheets")
    visible = [(x.name, parts.measured(path)) for x, path in sheets if x.state == "visible"]
    style_xml = parts.measured(ARC_STYLE, STYLE_COST) if ARC_STYLE in book.valid_files else b"<a/>"
    strings = []
    if table := book.package.find(SHARED_STRINGS):
        strings = read_string_table(io.BytesIO(parts.measured(table.PartName[1:], STRING_COST)))
    reader = WorksheetReader(strings, styles_of(style_xml), book.wb.epoch)
    found = [_Worksheet(name, *reader.read(xml)) for name, xml in visible]
    return found, [sheet.name for sheet, _ in sheets if sheet.state != "visible"]


def _chosen(worksheets: list[_Worksheet], columns: RunColumns) -> _Worksheet:
    ranks = []
    for sheet in worksheets:
        count, start = likeliest_header(sheet.grid.rows, columns)
        ranks.append((count, max(sheet.grid.rows, default=0) > start or bool(sheet.excess)))
    full = [x.name for x, rank in zip(worksheets, ranks) if rank == (len(columns.every), True)]
    if len(full) > 1:
        raise ValueError(
            f"has results on the {named('worksheet', full)}. Put all the runs on one, and hide or "
            "remove the others."
        )
    return worksheets[ranks.index(max(ranks))]


def workbook_grid(raw: bytes, columns: RunColumns) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of features that openpyxl would lose on saving
            worksheets, hidden = _worksheets(raw)
    except TooLarge:
        raise
    except Exception as error:  # a damaged workbook can fail in any of its readers' layers
        raise ValueError(
            f"is damaged, or is not an xlsx workbook ({str(error)[:200]}). Save it again as xlsx "
            "or CSV."
        ) from error
    if not worksheets:
        raise ValueError("has no visible worksheet. Unhide the one that holds the runs.")
    name, grid, excess = _chosen(worksheets, columns)
    if excess:
        raise excess
    if others := [sheet.name for sheet in worksheets if sheet.name != name and sheet.grid.rows]:
        grid.notes.append(
            f"Read the worksheet {shown(name)}, not the {named('worksheet', others)}."
        )
    if hidden:
        grid.notes.append(f"Left out the hidden {named('worksheet', hidden)}.")
    return grid
