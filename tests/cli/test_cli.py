import numpy as np
import pytest
from matplotlib import pyplot

import jaxdesign as jd
from jaxdesign.cli import main
from tests import models


def test_run_prints_saves_and_plots(tmp_path, capsys):
    source, saved, picture = (tmp_path / name for name in ("mine.py", "result.nc", "result.png"))
    source.write_text("from tests.models import TWO_PEAKS as problem")
    assert main(["run", str(source), "--save", str(saved), "--plot", str(picture)]) == 0
    assert "The gain over it is 1." in capsys.readouterr().out
    assert jd.load(saved).design == pytest.approx(0.85, abs=0.004) and picture.stat().st_size > 1000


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
