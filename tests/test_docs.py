"""The README, the manual, the docstrings and the notebooks all run."""

import doctest
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from IPython.core.inputtransformer2 import TransformerManager

import jaxdesign as jd

ROOT = Path(__file__).parent.parent
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert names["jd"] is jd
    if page.name == "README.md":
        assert names["result"].design == pytest.approx(0.8, abs=0.2)
        assert names["result"].utility == pytest.approx(1.01, abs=0.02)


def test_api_reference_is_current_and_its_examples_hold():
    text = runpy.run_path(str(ROOT / "docs/make_api.py"))["render"]()
    assert text == (ROOT / "docs/api.md").read_text("utf-8"), "Run python docs/make_api.py"
    names = {"jd": jd, "jax": jax, "jnp": jnp, "np": np}
    examples = doctest.DocTestParser().get_doctest(text.replace("```", "\n"), names, "api", None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted > 10 and not outcome.failed


def capped(function, **limits):
    def call(*args, **options):
        sizes = {name: min(options.get(name, most), most) for name, most in limits.items()}
        return function(*args, **options | sizes)

    return call


FIRST, *LATER = sorted(ROOT.glob("notebooks/*.ipynb"))
NOTEBOOKS = [FIRST, *(pytest.param(path, marks=pytest.mark.slow) for path in LATER)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jd, "sample", capped(jd.sample, num_steps=1000, num_replicates=50))
    monkeypatch.setattr(jd, "optimize", capped(jd.optimize, budget=100_000))
    monkeypatch.setattr(jd, "posterior", capped(jd.posterior, num_particles=250))
    notebook, names = nbformat.read(path, 4), {"__name__": "notebook"}
    nbformat.validate(notebook)
    plt.close("all")
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(TransformerManager().transform_cell(cell.source), names)
    assert plt.get_fignums() or len(list(tmp_path.rglob("figure_*.png"))) == 3


def test_a_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "jaxdesign", source / "jaxdesign")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=source, check=True
    )
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(installed)
    command = [sys.executable, "-m", "jaxdesign", "run", "theophylline", "--budget=2e5", "--quiet"]
    output = subprocess.run(
        command, cwd=installed, check=True, capture_output=True, text=True
    ).stdout
    assert "The gain over it is" in output
