"""What `--csv` writes can be appended, filled in and read back."""

import csv
import io

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

from jaxdesign.io.sheets import write_runs
from tests.io.sheets import DOSE, LABELLED, PLAIN, WHOLE, Column, read

LABELS = ["1-2", "café", "#3", "mean", "NA", "=A1", "01", "<5", "a, b", "a;b", "5%", "TRUE", "kind"]
COLUMNS = LABELLED._replace(design=[DOSE, Column(("kind",), WHOLE, LABELS)])
NUMBERS = st.builds(
    lambda digits, power: float(f"{digits}e{power}"),
    st.integers(-99_999, 99_999),
    st.integers(-9, 4),
)


def written(folder, sheet, columns, designs, block_sizes=None):
    write_runs(folder / "next.csv", sheet, columns, np.array(designs, float), block_sizes)
    return (folder / "next.csv").read_bytes()


@hypothesis.seed(0)
@hypothesis.settings(max_examples=200)
@hypothesis.given(
    order=st.permutations(["dose", "kind", "yield", "plate", "stage", "note"]),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    dose=st.sampled_from([("2", 2), ("40%", 0.4), ("1:30", 1.5)]),
    plate=st.sampled_from(["7", "P09", "left", "2024-03-31"]),
    runs=st.lists(
        st.tuples(NUMBERS, st.integers(0, len(LABELS) - 1), NUMBERS), min_size=1, max_size=4
    ),
)
def test_written_runs_once_filled_in_are_read_back_the_same(
    tmp_path_factory, order, separator, mark, encoding, dose, plate, runs
):
    def saved(rows):
        csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
        return text.getvalue()

    folder, flags = tmp_path_factory.getbasetemp(), {"group": "plate", "only": [("stage", "0")]}
    first = {"dose": dose[0], "kind": "café", "yield": f"0{mark}5", "plate": plate, "stage": "0"}
    earlier = saved([order, [first.get(name, "") for name in order]])
    sheet = read(folder, earlier.encode(encoding), COLUMNS, **flags)
    text = written(folder, sheet, COLUMNS, [run[:2] for run in runs], [len(runs)]).decode(encoding)
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    for row, run in zip(rows[1:], runs):
        row[order.index("yield")] = repr(run[2]).replace(".", mark)
    both = read(folder, (earlier + saved(rows)).encode(encoding), COLUMNS, **flags)
    assert both.values.tolist() == [[dose[1], 1, 0.5], *map(list, runs)]
    assert len(set(both.groups[1:])) == 1 and both.groups[1] != plate


def test_the_sheet_s_own_ways_are_kept(tmp_path):
    sheet = read(tmp_path, "dose;kind;yield\n0,5;café;1\n".encode("cp1252"), LABELLED)
    expected = "dose;kind;yield\n0,1250;'1-2;\n0,3;café;\n".encode("cp1252")
    assert written(tmp_path, sheet, LABELLED, [[0.125, 0], [0.1 + 0.2, 1]]) == expected


def test_new_groups_continue_the_numbering_past_skipped_rows(tmp_path):
    sheet = read(tmp_path, "id,dose,response\nS08,1:00,4\n#S09,2:00,5\n", group="id")
    expected = b"id,dose,response\nS10,1:30,\nS10,1.01,\nS11,2:00,\n"
    assert written(tmp_path, sheet, PLAIN, [[1.5], [1.01], [2]], [2, 1]) == expected


@pytest.mark.parametrize(
    "earlier",
    [
        "response  lot no  dose (mg)\n      40       7          1\n",
        '"dose" "response"\n"1" 1 40\n',
        '"dose","response"\n"1",1,40\n',
        "run,dose,response\n#1,1,40\n",
        "# dose response\n1 40\n",
    ],
)
def test_runs_can_be_appended_to_other_layouts(earlier, tmp_path):
    new = written(tmp_path, read(tmp_path, earlier), PLAIN, [[2.5]])
    np.testing.assert_equal(read(tmp_path, earlier.encode() + new).values, [[1, 40], [2.5, np.nan]])


def test_an_empty_sheet_gets_the_columns_that_its_flags_name(tmp_path):
    sheet = read(tmp_path, "", group="id", only=[("evid", "0")])
    assert written(tmp_path, sheet, PLAIN, [[2]]) == b"dose,response,id,evid\n2,,1,0\n"
