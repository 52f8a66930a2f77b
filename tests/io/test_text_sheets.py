"""Text files as people keep them: read as the clean sheet is, or refused with the place."""

import itertools

import numpy as np
import pytest

from jaxdesign.io.sheets import grid, listed
from tests.io.sheets import COUNTS, DOSE, LABELLED, PLAIN, VALUES, read, told

CLEAN = "dose,kind,yield\n0.5,1-2,1.25\n-1,café,-0.5\n1,1-2,\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " "),
        "Trial 7, March\n\n" + CLEAN.replace("\n-1", "\n,,\n\n-1"),
        ' Yield ,note,KIND,dose\n"1,25",x,\'1-2,"0,5"\n"-0,5",, CAFÉ ,-1\n,,1-2,1\nNA,,café,1',
        CLEAN.replace("\n1,", "\ndose,kind,yield\n1,"),
        CLEAN + ",,\n" * 200_000,
    ],
    ids=itertools.count(),
)
def test_each_way_of_saving_gives_the_same_runs(content, tmp_path):
    values = read(tmp_path, content, LABELLED).values
    np.testing.assert_equal(values, [[0.5, 0, 1.25], [-1, 1, -0.5], [1, 0, np.nan]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("run,dose,response\n1,1,40\n#2,2,65\n3,2,80\n", "row 3: a comment"),
        ('dose,response\n1,40\n# new lot, "B\n2,80\n', "row 3: a comment"),
        ("dose,response\n1,40\n#2,65\n2,80\n", "row 3: a comment"),
        ("off,dose,response\n#,2,65\n,1,40\n,2,80\n", "row 2: a comment"),
        ("run,dose,response\n#1,1,40\n# new lot\n#2,2,80\nMean,1.5,60\n", "all start with #"),
        ("run,dose,response\n#1,1,40\n,2,80\n", "all start with #"),
        ("# dose,response\n1,40\n2,80\n", ""),
        ("# dose response\n1.0e+00 4.0e+01\n2.0e+00 8.0e+01\n", ""),
        ("run,dose,response\n1,1,40\n2,2,80\n\nMean,1.5,60\nSD,0.7,28\n", "5 and 6: a total"),
        ("who,dose,response\nA,1,40\nA,2,80\nA mean,1.5,60\nn,2,2\n", "4 and 5: a total"),
        ("dose,response\n1,40\n2,80\nTotal:,120\nCV (%),47\n", "4 and 5: a total"),
        ("dose,rep,response\n1,a,40\n1,mean,40\n1,SD,0\n2,a,80\n", "3 and 4: a total"),
        ("n,dose,response\n1,1,40\n2,2,80\nMean,1,6\nQ1,1,5\nIQR,1,2\n", "4 to 6: a total"),
        ("run,dose,response\n#1,1,40\n##2,2,65\n#3,2,80\n", "row 3: a comment"),
        ("   dose  response\n0   1.0        40\n5   2.0        80\n", "as R writes"),
        ("who,dose,response\nMax,1,40\nJo,2,80\n", "Took row 2 for runs"),
        ("dose,response,note\n1,40,mean of 2\n2,80,min\n", "column 'note'"),
        ("dose,response\nmg,1/s\n1,40\n2,80\n", "'response' is in '1/s'"),
        ("dose (mg),response [%]\n1 mg,40\n2,80\n", "'dose' is in 'mg'"),
        ("Dose_mg_kg,response / mV,response_sd\n1,40,3\n2,80,4\n", "column 'response_sd'"),
        ("dose,response\nDay one,\n1,40\n2,80\nSigned, JB\n", "rows 2 and 5: only text"),
        ("Dose response\n\nid  dose  response\n 1   1.0   40\n 2   2.0   80\n", "column 'id'"),
        ("lot no  dose (mg)  response\nA 1     1          40\n        2          80\n", "lot no"),
        ("  dose response\n1    1       40\n2    2       80\n", "as R writes"),
        ('"dose" "response"\n"3" 1 40\n"7" 2 80\n', "as R writes"),
        ('"dose","response"\n"a",1,40\n"b",2,80\n', "as R writes"),
        ("dose\tresponse\n1\t1\t40\n2\t2\t80\n", "as R writes"),
        ('"","dose","response"\n"1",1,40\n"2",2,80\n', "no heading, in column 1"),
        ("dose,response,,\n1,40,,7\n2,80,,\n", "no heading, in column 4 of row 2"),
        ("dose,response,plate\n1,40,7\n2,80,8,\n", "column 'plate'"),
        ("dose,response\n1,40,cloudy\n2,80\n", "no heading, in column 3 of row 2"),
        ("| dose | response |\n|---|---|\n| 1 | 40 |\n| 2 | 80 |\n", "Skipped row 2"),
        ("dose,response\n１,４０．０\n2,80\u200b\n,NA\n", ""),
    ],
)
def test_an_ordinary_sheet_reads_as_the_clean_one(content, words, tmp_path):
    sheet = read(tmp_path, content)
    np.testing.assert_equal(sheet.values, VALUES)
    assert words in told(sheet)


@pytest.mark.parametrize(
    ("content", "responses", "words"),
    [
        ("dose,response\n1,40%\n2,0.8\n", [0.4, 0.8], "'40%' in row 2"),
        ("dose,response\n1,1:30\n2,0:00:36\n", [1.5, 0.01], "as hours"),
        ("dose,response\n1,1.125\n2,3\n", [1.125, 3], "not as 1125"),
        ("dose;response\n0,5;980\n1;1.250\n", [980, 1250], "between thousands"),
        ("dose;response\n0,5;0.750\n1;1.250\n", [0.75, 1.25], ""),
        ("dose;response\n1;1.250\n2;2.500\n", [1.25, 2.5], "not as 1250"),
        ("dose;response\n1;1'250\n2;\u20131 250,5\n", [1250, -1250.5], ""),
    ],
)
def test_what_is_assumed_of_a_number_is_said(content, responses, words, tmp_path):
    sheet = read(tmp_path, content)
    assert sheet.values[:, 1].tolist() == responses and words in told(sheet)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("dose,response\n1,1.25 g\n", "Row 2, column 'response'.*not a number"),
        ("dose,response\n1 mg,40 mV\n", "Row 2, column 'dose'.*not a number"),
        ("dose,response\n1,10²\n", "Row 2, column 'response'.*not a number"),
        ("dose,response\n1,40\n,80\n", "Row 3, column 'dose'.*missing"),
        ("dose,response\n1,1,25\n2,2,50\n", "Row 2, column 3.*no heading"),
        ("dose,response,note\n0,5,40,ok\n", "Row 2, column 4"),
        ("dose,response,note\n1,40,ok\n2,80,5,\n", "Row 3, column 4.*in quotes"),
        ("dose,response,,\n1,32,44,44\n", "Row 2, column 3.*no heading"),
        ('dose,response\n1,"1,250"', "could be 1250 or 1.25"),
        ("dose;response\n20;980\n25;1.250\n", "Row 3, column 'response': '1.250' could be"),
        ("dose,response\n20,980\n25,1.250\n", "Row 3, column 'response': '1.250' could be"),
        ("dose,response\n1,40%\n2,80\n", "Row 3, column 'response'.*no % sign"),
        ("dose,response (min)\n1,1:30\n", "Row 2.*read as hours"),
        ("dose,response\n<1,40\n", "Row 2, column 'dose'.*limit"),
        ("dose,response\n1,<LOD\n", "Row 2, column 'response'.*gives no limit"),
        ("dose,response\n1,n.d.\n", "Row 2, column 'response'.*gives no limit"),
        ("response,dose\n#DIV/0!,1\n", "Row 2, column 'response'.*error"),
        ("dose,response\n1,1e60\n", "too large a number"),
        ("dose,response\n1,40\n\ndose,mean\n1,40\n", "Row 4 looks like a header"),
        ("dose,y\n1,40\n", "no column 'response'"),
        ("dose,response,response\n1,40,41\n", "more than once"),
        ("dose,response\n1,40\nresponse,dose\n80,2\n", "Row 3 looks like a header"),
        ("dose (mg),response\n1,40\ndose (g),response\n2,80\n", "Row 3 looks like a header"),
        ("dose,response\nmg,V\n1,40\ndose,response\ng,V\n2,80\n", "Row 5, column 'dose'"),
        ('dose,response\n1,"40\n2,80\n', "row 2 that is never closed"),
        ('dose,response,lot\n1,40,"\n2,80,"\n', "row 2 that is never closed"),
        ("id    dose    response\n   1        40\n", "too few cells in row 2"),
        ("dose,response\n1,40\n2," + "7" * 100_000 + "x\n", "Row 3, column 'response'"),
        ("dose,response\n1,40\n2," + "7" * 200_000, "characters in row 3"),
        ("dose,response\n" + "1,40\n" * grid.MOST_ROWS, "too large"),
        ("x" * (grid.MOST_BYTES + 1), "too large"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
    ids=itertools.count(),
)
def test_what_is_wrong_is_named(content, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_a_label_is_no_comment_and_no_summary(tmp_path):
    content = "kind,dose,yield\n#3,1,40\nmean,2,80\n#café,2,65\n"
    assert read(tmp_path, content, LABELLED).values.tolist() == [[1, 2, 40], [2, 3, 80]]
    with pytest.raises(ValueError, match="Row 5, column 'kind'.*labels"):
        read(tmp_path, content + "tea,1,4\n", LABELLED)


def test_limits_are_censored_readings_and_inclusive_for_counts(tmp_path):
    content = "dose,response\n1.5,<5\n1,<= 5\n1,>5\n1,≥5\n1,5\n"
    real, counts = read(tmp_path, content), read(tmp_path, content, COUNTS)
    assert real.values[:, 1].tolist() == [5] * 5 and "rows 2 and 3" in told(real)
    assert counts.values.T.tolist() == [[1.5, 1, 1, 1, 1], [4, 5, 6, 5, 5]]
    assert real.censoring.T.tolist() == counts.censoring.T.tolist() == [[-1, -1, 1, 1, 0]]
    with pytest.raises(ValueError, match="whole number"):
        read(tmp_path, "dose,response\n1,2.5\n", COUNTS)


RECORDS = "ID,EVID,dose,response\n1,1,bolus,.\n1,0.0,1,40\nb,0,1,41\n1.0,2,2,80\n"


def test_rows_are_selected_before_they_are_read_and_then_grouped(tmp_path):
    sheet = read(tmp_path, RECORDS, group="id", only=[("evid", "0"), ("EVID", "2")])
    assert sheet.row_numbers.tolist() == [3, 4, 5] and sheet.groups.tolist() == ["1", "b", "1"]
    assert "Skipped row 2: 'EVID' is not '0' or '2'." in sheet.notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"only": [("MDV", "0")]}, "no column 'MDV' for --only.*'EVID'"),
        ({"only": [("EVID", "7")]}, "no row has '7'.*'1', '0.0', '0' and '2'"),
        ({"only": [("EVID", "2"), ("ID", "b")]}, "leaves no row"),
        ({"only": [("EVID", "0")], "group": "ID"}, "Row 6, column 'ID'.*names no group"),
    ],
)
def test_a_bad_selection_says_what_there_is(options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, RECORDS + ",0,1,4\n", **options)


def test_rows_are_listed_briefly():
    assert listed([5]) == "row 5" and listed([7, 2, 3]) == "rows 2, 3 and 7"
    assert listed([2, *range(4, 900)]) == "rows 2 and 4 to 899"
    assert listed(range(2, 202, 2)).endswith("22, 24 and 88 more")


RUNS = "dose,response\n1,3.1\n2,4.9\n4,7.3\n"


@pytest.mark.parametrize(
    ("content", "count", "words"),
    [
        (RUNS + "\n7,15.3\n", 3, "Skipped row 6: the sum"),
        ("id," + RUNS.replace("\n", "\nx,").removesuffix("x,") + ",2.33,5.1\n", 3, "the mean"),
        (RUNS + "7,15.3\n", 4, "Took row 5 for a run, although it is the sum"),
        (RUNS + "\n7,15.4\n", 4, "empty"),
    ],
)
def test_a_last_row_that_sums_up_the_others_without_saying_so(content, count, words, tmp_path):
    sheet = read(tmp_path, content)
    assert len(sheet.values) == count and words in told(sheet)


def test_a_shared_setting_may_stand_in_a_dosing_record(tmp_path):
    content = "ID,EVID,dose,response\n1,1,50,.\n1,0,.,4\n2,1,80,.\n2,0,,6\n"
    options = {"group": "ID", "only": [("EVID", "0")]}
    sheet = read(tmp_path, content, shared=[0], **options)
    assert sheet.values.tolist() == [[50, 4], [80, 6]] and "rows 3 and 5 from" in told(sheet)
    with pytest.raises(ValueError, match="Row 3"):
        read(tmp_path, content, **options)
    with pytest.raises(ValueError, match="Row 3"):
        read(tmp_path, content + "1,1,60,.\n", shared=[0], **options)


def test_a_sheet_with_a_row_for_each_entry_is_told_of_groups(tmp_path):
    wide = PLAIN._replace(design=[DOSE._replace(names=(f"dose[{i}]",)) for i in range(2)])
    with pytest.raises(ValueError, match="Row 1.*--group"):
        read(tmp_path, "dose,y\n1,2\n", wide)
