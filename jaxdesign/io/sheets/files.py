"""A file of either kind, as a grid."""

import importlib.util
from pathlib import Path

from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io.sheets.grid import MOST_BYTES, Grid, TooLarge
from jaxdesign.io.sheets.text_files import text_grid


def _grid(path: Path, columns: RunColumns) -> Grid:
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise TooLarge(f"it has {path.stat().st_size:,} bytes")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    if not raw.startswith(b"PK\x03\x04"):
        return text_grid(raw, columns)
    if not importlib.util.find_spec("openpyxl"):
        raise ValueError(
            "is a workbook, which needs openpyxl. Install jaxdesign[excel], or save it as CSV."
        )
    from jaxdesign.io.sheets.workbooks import workbook_grid

    return workbook_grid(raw, columns)


def grid_of(path: Path, columns: RunColumns) -> Grid:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. With no results yet, give an empty one.")
    try:
        return _grid(path, columns)
    except ValueError as error:
        raise ValueError(f"{path} {error}") from error.__cause__
