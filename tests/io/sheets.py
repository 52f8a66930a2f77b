"""Columns and files for the tests of the sheet reader."""

import io
import zipfile

import numpy as np
import openpyxl

from jaxdesign.drivers.run_tables import Column, RunColumns
from jaxdesign.io.sheets import read_sheet

REAL, WHOLE = np.dtype("float32"), np.dtype("int32")
DOSE, RESPONSE = Column(("dose",), REAL), Column(("response",), REAL)
PLAIN = RunColumns([DOSE], [RESPONSE], (None, None))
COUNTS = RunColumns([DOSE._replace(dtype=WHOLE)], [RESPONSE._replace(dtype=WHOLE)], (None, None))
LABELLED = RunColumns(
    [DOSE, Column(("kind",), WHOLE, ["1-2", "café", "#3", "mean"])],
    [Column(("yield",), REAL)],
    (None, None),
)
ROWS, VALUES = [("dose", "response"), (1, 40), (2, 80)], [[1, 40], [2, 80]]


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def as_bytes(content):
    if isinstance(content, openpyxl.Workbook):
        content.save(saved := io.BytesIO())
        return saved.getvalue()
    return content if isinstance(content, bytes) else content.encode()


def edited(book, old, new):
    """With other XML in its first worksheet."""
    target = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(as_bytes(book))) as source,
        zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for name in source.namelist():
            part = source.read(name)
            if name.endswith("sheet1.xml"):
                assert old in part
                part = part.replace(old, new)
            copy.writestr(name, part)
    return target.getvalue()


def read(folder, content, columns=PLAIN, **options):
    (folder / "results").write_bytes(as_bytes(content))
    return read_sheet(folder / "results", columns, **options)


def told(sheet):
    return "\n".join(sheet.notes)
