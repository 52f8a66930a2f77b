import dataclasses
from pathlib import Path

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import jaxdesign as jd
from jaxdesign.core import tables
from jaxdesign.results.evaluation import shown_design

pytestmark = pytest.mark.brief

FIXTURES = Path(__file__).parent.parent / "fixtures" / "version_1"


def result_with(**fields):
    return dataclasses.replace(jd.load(FIXTURES / "result.nc"), **fields)


@hypothesis.given(strategies.lists(strategies.integers(0, 3), min_size=2, max_size=150))
def test_a_matrix_prints_each_distinct_run_once_with_its_count(corners):
    design = np.array([divmod(corner, 2) for corner in corners], float)
    header, *lines = shown_design(design, None, ["heat", "time"]).splitlines()
    counts = [int(line.split()[2]) if "runs" in header else 1 for line in lines]
    assert len(lines) == len(set(corners)) and sum(counts) == len(corners)
    assert "..." not in repr(result_with(design=design))


def test_frames_carry_names_and_labels():
    design = {"hours": np.array([1.0, 4.0]), "fluid": np.int32(1)}
    table = result_with(design=design, labels={"fluid": ["blood", "saliva"]}).to_frame()
    assert table.to_dict("list") == {"fluid": ["saliva", "saliva"], "hours": [1.0, 4.0]}
    particles = jd.Particles(
        {"rate": [1.0, 2.0], "shape": [[1, 2], [3, 4]]}, np.log([1, 3])
    ).to_frame()
    assert list(particles) == ["rate", "shape[0]", "shape[1]", "weight"]
    assert particles.weight @ particles.rate == pytest.approx(1.75)


@pytest.mark.parametrize("name", ["result", "evaluation", "samples", "particles", "campaign"])
def test_every_released_result_has_a_frame(name):
    assert jd.load(FIXTURES / f"{name}.nc").to_frame().notna().to_numpy().all()


def test_only_labels_that_a_spreadsheet_would_convert_are_marked():
    for label in ("=1+1", "+ve", "-ve", "@home", "007", "1-2", "1E5", "SEPT2", "true", "10:30"):
        assert tables.kept_as_text(label) == f"'{label}"
    for cell in ("blood", "10 mg", "marker", "May", -1.5):
        assert tables.kept_as_text(cell) == cell
