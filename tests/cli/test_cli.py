import re

import numpy as np
import pytest
from matplotlib import pyplot

import jaxdesign as jd
from jaxdesign.cli import main
from tests import models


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
