"""What only a workbook can hold: formats, formulas, hidden and merged cells, and a false size."""

import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl.styles import Font
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from tests.io.sheets import LABELLED, ROWS, VALUES, edited, read, told, workbook

END = b"</sheetData>"


def test_a_workbook_from_pandas(tmp_path):
    table = pd.DataFrame({"dose": [0.5, 1], "kind": ["café", "1-2"], "yield": [1.25, None]})
    table.to_excel(tmp_path / "results.xlsx", startrow=2)
    sheet = read(tmp_path, (tmp_path / "results.xlsx").read_bytes(), LABELLED)
    np.testing.assert_equal(sheet.values, [[0.5, 1, 1.25], [1, 0, np.nan]])
    assert sheet.row_numbers.tolist() == [4, 5]


def test_what_is_hidden_is_left_out_and_mentioned(tmp_path):
    book = workbook(("dose", "response (mV)", "response"), (1, 40, 0), (2, 80, 0), (2, 65, 0))
    book.active.row_dimensions[4].hidden = book.active.column_dimensions["C"].hidden = True
    book.active["B3"].font = Font(strike=True)
    old, template = book.create_sheet("old"), book.create_sheet("template")
    old.append(ROWS[0]), old.append((1, 99)), template.append(ROWS[0])
    with pytest.raises(ValueError, match="results on the worksheets 'Sheet' and 'old'"):
        read(tmp_path, book)
    old.sheet_state = "hidden"
    sheet = read(tmp_path, book)
    assert sheet.values.tolist() == VALUES
    for words in ("row 4: hidden", "hidden worksheet 'old'", "hidden column", "3, although struck"):
        assert words in told(sheet)


def test_a_merged_setting_stands_for_its_rows_but_a_merged_reading_does_not(tmp_path):
    book = workbook(("plate", *ROWS[0]), ("a", 1, 39), (None, None, 41), ("b", 2, 80))
    for cells in ("A2:A3", "B2:B3", "A4:A5", "B4:B5"):
        book.active.merge_cells(cells)
    sheet = read(tmp_path, book, group="plate")
    np.testing.assert_equal(sheet.values, [[1, 39], [1, 41], [2, 80], [2, np.nan]])
    assert sheet.groups.tolist() == list("aabb")
    book.active.merge_cells("C2:C3")
    with pytest.raises(ValueError, match="Row 3, column 'response'.*count twice"):
        read(tmp_path, book)


def test_formats_that_change_the_meaning_of_a_number(tmp_path):
    book = workbook(ROWS[0], (datetime.time(1, 30), 0.4), (datetime.timedelta(hours=36), 0.8))
    book.active["B2"].number_format, book.active["B3"].number_format = "0%", '0.0" days %"'
    sheet = read(tmp_path, book)
    assert sheet.values.tolist() == [[1.5, 0.4], [36, 0.8]]
    assert "'40%'" in told(sheet) and "as hours" in told(sheet)
    with pytest.raises(ValueError, match="Row 2, column 'response': '2024-01-02' is a date"):
        read(tmp_path, workbook(ROWS[0], (1, datetime.date(2024, 1, 2))))


def test_a_formula_needs_its_stored_value_and_may_be_a_total(tmp_path):
    book = workbook(*ROWS[:2], (2, "=2*40"), ("=AVERAGE(A2:A3)", "=AVERAGE(B2:B3)"))
    with pytest.raises(ValueError, match="Row 3, column 'response'.*formula"):
        read(tmp_path, book)
    sheet = read(tmp_path, edited(book, b"<f>2*40</f>", b"<f>2*40</f><v>80</v>"))
    assert sheet.values.tolist() == VALUES and "row 4: a total" in told(sheet)


def test_formatting_and_other_worksheets_do_not_count_against_the_limits(tmp_path):
    book = workbook(*ROWS)
    book.active.cell(2, 16_000).number_format = "0.0"
    book.create_sheet("raw")["A50000"] = 1
    below = b'<row><c s="1"/></row>' * 1_000_000 + END
    merged = b'<mergeCells><mergeCell ref="D1:XFD1048576"/></mergeCells>'
    assert read(tmp_path, edited(book, END, below + merged)).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("piece", "repeats", "words"),
    [
        (b'<row r="19000"><c r="XFD19000"><v>1</v></c></row>', 1, "row 19,000, column 16,384"),
        (b"<row><c><v>1</v></c></row>", 25_000, "below row 20,000"),
        (b"<row><c><v>1</v></c></row>", 600_000, "too many cells"),
        (b"<row>" + b" " * 10**6 + b"<c><v>1</v></c></row>", 1, "longer than any cell"),
        (b" " * 1000, 101_000, "unpacks to over"),
    ],
    ids=["far", "long", "full", "text", "packed"],
)
def test_limits_hold_by_what_a_workbook_contains(piece, repeats, words, tmp_path):
    with pytest.raises(ValueError, match=f"too large: .*{words}"):
        read(tmp_path, edited(workbook(*ROWS), END, piece * repeats + END))


def test_texts_in_a_shared_table_as_excel_saves_them(tmp_path):
    table = f'<sst xmlns="{SHEET_MAIN_NS}"><si><r><t>do</t></r><r><t>se</t></r></si></sst>'
    entry = f'<Override PartName="/xl/texts.xml" ContentType="{SHARED_STRINGS}"/>'
    book = edited(workbook((0, "response"), *ROWS[1:]), b't="n"><v>0<', b't="s"><v>0<')
    with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(tmp_path / "a", "w") as copy:
        copy.writestr("xl/texts.xml", table)
        for name in source.namelist():
            copy.writestr(
                name, source.read(name).replace(b"<Override", entry.encode() + b"<Override", 1)
            )
    assert read(tmp_path, (tmp_path / "a").read_bytes()).values.tolist() == VALUES


def test_a_limit_that_only_the_format_shows(tmp_path):
    book = workbook(*ROWS)
    book.active["B3"].number_format = '"<"0.0'
    sheet = read(tmp_path, book)
    assert sheet.values.tolist() == VALUES and sheet.censoring.tolist() == [[0], [-1]]
