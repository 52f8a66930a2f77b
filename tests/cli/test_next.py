"""`jaxdesign next`, and the sheets that people really save."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxdesign as jd
from jaxdesign.cli import main
from jaxdesign.core import keys
from jaxdesign.drivers.planning import next_runs
from jaxdesign.drivers.run_tables import RunColumns
from jaxdesign.io import sheet_files
from jaxdesign.io.sheets import read_sheet, write_runs
from jaxdesign.problem import up_to_date

CLEAN = "dose,kind,yield\n0.5,1-2,1.25\n-1,café,-0.5\n1,1-2,\n"
BLACK_BOX = """
import jaxdesign as jd
from tests import models
simulate = jd.external(lambda rng, theta, x: rng.normal(theta * x), 0.0)
problem = jd.Problem(jd.Model(models.NORMAL, simulate), models.UNIT)
"""
VALUES = [[0.5, 0, 1.25], [-1, 1, -0.5], [1, 0, np.nan]]
problem = jd.Problem(
    jd.from_distribution(
        dist.Normal(np.zeros(2), 1.0),
        lambda b, run: {"yield": dist.Normal(run["dose"] * b[run["kind"]])},
    ),
    {"dose": jd.spaces.Box(0, 1), "kind": jd.spaces.Choice(["1-2", "café"])},
)


def read(tmp_path, content):
    path = tmp_path / "results"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sheet(path, RunColumns.of(problem))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        "Trial 7, March\n\n" + CLEAN.replace("\n-1", "\n,,\n\n-1"),
        ' Yield ,note,KIND,dose\n"1,25",x,\'1-2,"0,5"\n"-0,5",, CAFÉ ,-1\n,,1-2,1\nNA,,café,1',
        CLEAN.replace("\n1,", "\ndose,kind,yield\n1,"),
    ],
)
def test_each_way_of_saving_gives_the_same_runs(content, tmp_path):
    np.testing.assert_equal(read(tmp_path, content).values, VALUES)


def test_a_workbook_gives_the_same_runs(tmp_path):
    table = pd.DataFrame(
        {"dose": [0.5, -1, 1], "kind": ["1-2", "café", "1-2"], "yield": [1.25, -0.5, None]}
    )
    table.to_excel(tmp_path / "results.xlsx", startrow=2)
    np.testing.assert_equal(read(tmp_path, (tmp_path / "results.xlsx").read_bytes()).values, VALUES)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("1.25", "1.25 g"), "Row 2, column 'yield'.*not a number"),
        (CLEAN.replace("café", "tea"), "Row 3, column 'kind'.*labels"),
        (CLEAN.replace("-1,", ","), "Row 3, column 'dose'.*missing"),
        (CLEAN.replace("1.25", "1,25"), "Row 2, column 4"),
        ('dose,kind,yield\n1,café,"1,250"', "could be 1250 or 1.25"),
        (CLEAN.replace("yield", "y"), "no column 'yield'"),
        (CLEAN.replace("yield", "yield,Dose ,dose"), "more than once"),
        (CLEAN.replace("0.5,1-2", '0.5,"1-2'), "never closed"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("x" * (sheet_files.MOST_BYTES + 1), "too large"),
    ],
    ids=itertools.count(),
)
def test_what_is_wrong_is_named(content, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_written_runs_can_be_appended(tmp_path):
    saved = CLEAN.replace(",", ";").replace(".", ",").encode("cp1252")
    write_runs(
        tmp_path / "next.csv", read(tmp_path, saved), RunColumns.of(problem), np.array([[0.125, 0]])
    )
    assert (tmp_path / "next.csv").read_text() == "dose;kind;yield\n0,1250;'1-2;\n"
    both = read(tmp_path, saved + (tmp_path / "next.csv").read_bytes())
    np.testing.assert_equal(both.values, [*VALUES, [0.125, 0, np.nan]])


@pytest.mark.slow
def test_the_next_run_is_planned_around_one_under_way(tmp_path, capsys):
    source, results, out = (tmp_path / name for name in ("mine.py", "results.csv", "next.csv"))
    source.write_text("from tests.cli.test_next import problem")
    results.write_text(CLEAN, "utf-8")
    assert main(["next", str(source), str(results), "--csv", str(results)]) == 1
    assert main(["next", str(source), str(results), "--csv", str(out)]) == 0
    printed = capsys.readouterr()
    assert "overwrite" in printed.err and results.read_text("utf-8") == CLEAN
    assert out.read_text("utf-8") == "dose,kind,yield\n1,café,\n" and "2 rows used" in printed.out
    figures = [float(x) for x in printed.out.split("theta[1]")[1].split()[:3]]
    assert figures == pytest.approx([0.25, 2**-0.5, 3**-0.5], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("results", ["", "design,data\n1,2\n1,1\n"])
def test_a_black_box_with_and_without_results(results, tmp_path, capsys):
    source = tmp_path / "mine.py"
    source.write_text(BLACK_BOX)
    (tmp_path / "results.csv").write_text(results)
    assert (
        main(["next", str(source), str(tmp_path / "results.csv"), "--num=2", "--budget=4000"]) == 0
    )
    figures = [float(x) for x in capsys.readouterr().out.split("theta")[-1].split()[:3]]
    exact = [1, 3**-0.5, 5**-0.5] if results else [0, 1, 3**-0.5]
    assert figures == pytest.approx(exact, abs=0.12)


@pytest.mark.slow
def test_an_outcome_unlike_any_simulation_is_warned_of(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(BLACK_BOX)
    (tmp_path / "results.csv").write_text("design,data\n1,0.5\n1,90.5\n")
    files = [str(tmp_path / name) for name in ("mine.py", "results.csv")]
    assert main(["next", *files, "--budget=2000"]) == 0
    assert "90.5 is far from every simulation" in capsys.readouterr().out


HIDDEN_STATE = """
import numpy as np
import jaxdesign as jd
from tests import models

def simulate(rng, thetas, x):
    print("simulated", len(x))
    return (thetas * x + rng.normal(size=len(x)))[:, None] + rng.normal(0, 0.3, (len(x), 12))

box = jd.external(simulate, np.zeros(12), batched=True)
problem = jd.Problem(jd.Model(models.NORMAL, box), jd.spaces.Box(0, 3))
"""


@pytest.mark.slow
def test_a_hidden_state_keeps_to_one_budget(capsys):
    exec(HIDDEN_STATE, names := {})
    done = jd.Observed(2 + np.linspace(-0.4, 0.4, 12)[None], np.ones(1))
    found = next_runs(
        keys.PILOT, up_to_date(names["problem"]), done, None, num=1, budget=16_000, progress=False
    )
    assert sum(map(int, capsys.readouterr().out.split()[1::2])) <= 16_000
    assert found.belief.method == "network" and found.result.design[0] > 2.6
    assert (found.belief.mean(), found.belief.std()) == pytest.approx((1, 0.5**0.5), abs=0.15)
