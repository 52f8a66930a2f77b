import os
import re
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot

import jaxdesign as jd
from jaxdesign.cli import cache, main
from jaxdesign.cli.sheet_checks import space_notes
from jaxdesign.drivers.run_tables import RunColumns
from tests import models
from tests.conftest import ROOT


@pytest.mark.brief
def test_run_prints_figures_that_add_up_and_writes_its_files(tmp_path, capsys):
    source, saved, picture, table = (
        tmp_path / name for name in ("mine.py", "a.nc", "a.png", "a.csv")
    )
    source.write_text("from tests.models import TWO_PEAKS as problem")
    assert main(["run", str(source), f"--save={saved}", f"--plot={picture}", f"--csv={table}"]) == 0
    output = capsys.readouterr().out
    best, even, gain = map(float, re.findall(r"(?:utility|over it is) +([-\d.]+) ±", output))
    assert best - even == pytest.approx(gain, abs=1e-9) and 1 < gain < 2
    assert float(output.split("theta")[-1].split()[0]) == pytest.approx(1.25**-0.5, rel=0.03)
    assert jd.load(saved).design == pytest.approx(0.85, abs=0.004) and picture.stat().st_size > 1000
    assert np.loadtxt(table, skiprows=1) == pytest.approx(jd.load(saved).design)


@pytest.mark.parametrize(("text", "words"), [(None, "neither a file"), ("x = 1", "must define")])
def test_run_explains_a_bad_source(tmp_path, capsys, text, words):
    if text:
        (tmp_path / "mine.py").write_text(text)
    assert main(["run", str(tmp_path / "mine.py")]) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1\nproblem = nothing", "is not defined\n  .*mine.py, line 2: problem = nothing"),
        ("x = 1\ndef f(:", "SyntaxError.*\n  .*mine.py, line 2"),
        (
            "import jaxdesign as jd\nfrom tests.models import NORMAL, UNIT\n"
            "def simulate(rng, theta, x):\n    return {}['rate']\n"
            "problem = jd.Problem(jd.Model(NORMAL, jd.external(simulate, 0.0)), UNIT)",
            "KeyError: 'rate'(?s:.*)mine.py, line 4",
        ),
    ],
    ids=["name", "syntax", "simulator"],
)
def test_an_error_in_the_model_file_is_shown_with_its_line(tmp_path, capsys, text, words):
    (tmp_path / "mine.py").write_text(text)
    assert main(["run", str(tmp_path / "mine.py"), "--budget=1000"]) == 1
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.parametrize(
    "line",
    [
        "run paper --budget=nan",
        "run paper --budget=-5",
        "run paper --plot=a.docx",
        "run paper --checkpoint=nowhere/a",
        "run paper --save=a --csv=a",
        "next m.py r.csv --budget=inf",
        "next m.py r.csv --num=0",
        "next m.py r.csv --num=1000000000",
        "next m.py r.csv --csv=r.csv",
        f"check --seed={10**400}",
    ],
    ids=lambda line: line[:40],
)
def test_a_bad_flag_is_named_before_any_work(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 1
    assert re.search(r"--\w+ (must|cannot|would)|does not exist", capsys.readouterr().err)


@pytest.mark.parametrize("flag", ["--set", "--only"])
def test_a_pair_needs_its_equals_sign(flag, capsys):
    with pytest.raises(SystemExit):
        main(["next", "m.py", "r.csv", flag, "dose"])
    assert "a name, = and a value" in capsys.readouterr().err


def notes_on(space, *settings):
    model = jd.from_distribution(dist.Normal(), lambda theta, design: dist.Normal(theta))
    problem = jd.Problem(model, space)
    rows = np.arange(len(settings)) + 2
    return space_notes(problem.space, RunColumns.of(problem), np.array(settings), rows)


def test_rows_outside_the_space_are_mentioned_but_rounded_ones_are_not():
    spaces = jd.spaces
    factors = {"a": spaces.Box(1, np.pi * 2 / 3, log=True), "b": spaces.Choice([1, 2])}
    assert notes_on(factors, [2.095, 1], [-1, 2], [1, 1.5], [2.2, 2]) == [
        "Used rows 3 and 5, although outside the space in 'a'.",
        "Used row 4, although outside the space in 'b'.",
    ]
    assert "row 3," in notes_on(spaces.Choice([1 / 3, 1.0]), [0.333], [0.35])[0]
    assert "row 3," in notes_on(spaces.Simplex(3), [0.333] * 3, [0.3] * 3)[0]
    limited = spaces.Constrained(spaces.Box(0, 1, 3), lambda x: x.sum() <= 2)
    assert notes_on(limited, [0.667] * 3, [0.7] * 3) == [
        "Used row 3, although outside the space by its constraint."
    ]
    with pytest.raises(ValueError, match="row 3.*sum to 100.*percentages"):
        notes_on({"heat": spaces.Box(0, 1), "mix": spaces.Simplex(2)}, [0, 1, 0], [0, 40, 60])


def test_the_cache_loses_its_oldest_entries(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache.prune(tmp_path, 150)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "notes"}


def command(*arguments, stdout=subprocess.PIPE, **environment):
    return subprocess.run(
        [sys.executable, "-m", "jaxdesign", *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        check=False,
    )


@pytest.mark.slow
def test_the_cache_replaces_a_damaged_entry(tmp_path):
    source, folder = tmp_path / "mine.py", tmp_path / "cache"
    source.write_text("import jax\njax.jit(lambda x: x + 1)(1)")
    settings = {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    command("run", source, **settings)
    (entry,) = folder.glob("*lambda*-cache")
    entry.write_bytes(b"cut")
    assert "Warning" not in command("run", source, **settings).stderr
    assert entry.stat().st_size > 100


@pytest.mark.slow
def test_a_run_with_a_closed_ascii_pipe_and_with_the_cache_switched_off(tmp_path):
    (tmp_path / "mine.py").write_text(
        "print('\\xe9', flush=True)\nfrom tests.models import TWO_PEAKS as problem"
    )
    reader, writer = os.pipe()
    os.close(reader)
    flags = ["--budget=2000", "--csv", tmp_path / "a.csv"]
    settings = {
        "PYTHONIOENCODING": "ascii",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    done = command("run", tmp_path / "mine.py", *flags, stdout=writer, **settings)
    os.close(writer)
    assert done.returncode == 0 and "Error" not in done.stderr
    assert 0 <= np.loadtxt(tmp_path / "a.csv", skiprows=1) <= 1
    assert not list(tmp_path.glob("cache/*"))


POOLED = """
import concurrent.futures, multiprocessing
import jax, jaxdesign as jd
scale = 1
def start():
    global scale
    scale = 10
def scaled(x):
    return scale * x
def through_the_pool(values):
    return list(pool.map(scaled, values))
context = multiprocessing.get_context("spawn")
pool = concurrent.futures.ProcessPoolExecutor(1, context, initializer=start)
print(through_the_pool([1, 2]))
def simulate(rng, theta, x):
    return scaled(theta * x)
print(jd.external(simulate, 0.0, pool)(jax.random.key(0), 2.0, 3.0) in (6, 60))
"""


@pytest.mark.slow
def test_a_model_file_may_start_a_process_pool(tmp_path):
    (tmp_path / "my model.py").write_text(POOLED)
    done = command("run", tmp_path / "my model.py")
    assert done.stdout == "[10, 20]\nTrue\n" and "must define" in done.stderr


def test_plots_draw_the_numbers_that_they_are_given(key):
    problem = jd.examples.paper()
    line = jd.plots.utility(key, problem, 1.0, num_points=5).lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), [4.8184, 7.3466, 4.8184, 8.4431, 9.4236], atol=0.03
    )
    surface = jd.plots.utility(key, jd.examples.paper(2), [0, 1], num_points=4)
    assert [ax.get_title() for ax in surface] == ["expected utility", "standard error"]
    result = jd.optimize(key, models.TWO_PEAKS)
    assert jd.plots.progress(result).lines[-1].get_ydata()[-1] == result.utility
    bars = jd.plots.marginal(result).patches
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1, rel=1e-3)
    median = jd.plots.predictive(
        key, jd.Problem(models.SLOPE, models.UNIT, belief=jd.Particles([3.0])), 0.5
    ).lines[0]
    np.testing.assert_allclose(median.get_ydata(), 3 * median.get_xdata(), atol=0.25)
    pyplot.close("all")
