"""The cells of a CSV, TSV or xlsx file, however it was saved."""

import codecs
import csv
import io
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

MOST_BYTES = 10_000_000
MOST_ROWS, MOST_COLUMNS = 20_000, 1000
_MOST_UNPACKED = 50_000_000  # bytes of a workbook
_MOST_CELLS = 2_000_000
_SEPARATORS = ",;\t|"
_TOO_LARGE = (
    f"is too large: the limit is {MOST_BYTES // 10**6} MB, {MOST_ROWS:,} rows and "
    f"{MOST_COLUMNS:,} columns. Save only the rows and columns of the runs."
)


class Grid(NamedTuple):
    """One way to read a file. A workbook's cells may be numbers; all others are text."""

    rows: list[list[Any]]
    separator: str | None = None
    encoding: str = "utf-8-sig"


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


def _text_grids(raw: bytes) -> list[Grid]:
    text, encoding = _decoded(raw)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")  # marks of appended files, and of the end
    if "\x00" in text:
        raise ValueError("is not a table of text. Save it as CSV, TSV or xlsx.")
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise ValueError(_TOO_LARGE)
    grids = []
    for separator in [x for x in _SEPARATORS if x in text] or ",":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        try:
            rows = list(reader)
            # An open quote swallows the rest of the file, and with it every later run.
            if text.count('"') % 2 and any("\n" in cell.strip() for cell in rows[-1]):
                raise ValueError(f"has a quote that is never closed, in row {len(rows)}.")
            grids.append(Grid(rows, separator, encoding))
        except csv.Error:
            raise ValueError(
                f"has a quote that is never closed, near row {reader.line_num}."
            ) from None
    return grids


def _workbook_grids(raw: bytes) -> list[Grid]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "is a workbook, which needs openpyxl. Install jaxdesign[excel], or save it as CSV."
        ) from None
    import pandas

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            is_large = sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED
        if not is_large:
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sizes = [(sheet.max_row or 0, sheet.max_column or 0) for sheet in book.worksheets]
            is_large = any(rows > MOST_ROWS or rows * width > _MOST_CELLS for rows, width in sizes)
        if not is_large:
            options = {"header": None, "dtype": object, "na_filter": False, "nrows": MOST_ROWS + 1}
            sheets = pandas.read_excel(book, sheet_name=None, engine="openpyxl", **options)
    except Exception as error:  # a damaged workbook can fail in any of its readers' layers
        raise ValueError(f"is damaged, or is not an xlsx workbook ({error}).") from error
    if is_large:
        raise ValueError(_TOO_LARGE)
    # pandas gives NaN for a cell that holds an error.
    return [
        Grid(sheet.where(sheet.notna(), "#ERROR").to_numpy().tolist()) for sheet in sheets.values()
    ]


def grids(path: Path) -> list[Grid]:
    """One for each separator that the file holds, or for each sheet of a workbook."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. With no results yet, give an empty one.")
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(_TOO_LARGE)
        raw = path.read_bytes()
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
        found = _workbook_grids(raw) if raw.startswith(b"PK\x03\x04") else _text_grids(raw)
        for grid in found:
            if len(grid.rows) > MOST_ROWS or max(map(len, grid.rows), default=0) > MOST_COLUMNS:
                raise ValueError(_TOO_LARGE)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from error.__cause__
    return found
