"""A laboratory's sheet of results as runs, and the next runs as rows to append to it."""

from jaxdesign.io.sheets.reading import Sheet, read_sheet
from jaxdesign.io.sheets.wording import listed
from jaxdesign.io.sheets.writing import write_runs

__all__ = ["Sheet", "listed", "read_sheet", "write_runs"]
