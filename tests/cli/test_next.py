"""`jaxdesign next`, from a model file and a sheet to what it prints and writes."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import image
from scipy import stats

from jaxdesign.cli import main
from jaxdesign.cli.status import status

SLOW = pytest.mark.slow
START = """
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist, jaxdesign as jd
from jaxdesign.spaces import Box, Choice, Runs, Simplex, Times
PRIOR, NAMES = {"slope": dist.Normal(0, 1)}, {"design": "x", "data": "y"}
"""
LINE = "jd.from_distribution(PRIOR, lambda t, x: dist.Normal(t['slope'] * x))"
BY_HAND = (
    "jd.Model(PRIOR, lambda key, t, x: t['slope'] * x + jax.random.normal(key), "
    "lambda y, t, x: dist.Normal(t['slope'] * x).log_prob(y))"
)
BLACK_BOX = "jd.Model(PRIOR, jd.external(lambda rng, t, x: rng.normal(t['slope'] * x), 0.0))"
TWO_KINDS = """jd.Problem(
    jd.from_distribution(
        dist.Normal(np.zeros(2), 1.0),
        lambda b, run: {"yield": dist.Normal(run["dose"] * b[run["kind"]])},
    ),
    {"dose": Box(0, 1), "kind": Choice(["1-2", "café"])},
)"""


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """All that it prints."""
    monkeypatch.chdir(tmp_path)

    def run(problem, sheet, *flags, before="", code=0):
        (tmp_path / "mine.py").write_text(f"{START}{before}\nproblem = {problem}", "utf-8")
        (tmp_path / "runs.csv").write_text(sheet, "utf-8")
        found = main(["next", "mine.py", "runs.csv", *flags])
        text = "".join(capsys.readouterr())
        assert found == code, text
        return text

    return run


def on_unit(model, rest="Box(0, 1)"):
    return f"jd.Problem({model}, {rest}, names=NAMES)"


def figures(text, name="slope"):
    """The estimate, the sd, the interval and any expected sd."""
    return [float(x) for x in re.search(rf"^{re.escape(name)} +(.*)", text, re.M)[1].split()[:5]]


def normal_figures(mean, variance, after):
    return [mean, variance**0.5, *stats.norm.interval(0.9, mean, variance**0.5), after**0.5]


def test_the_whole_answer(command):
    utility = "Box(0.1, 0.7), jd.utilities.posterior_variance(lambda t: {'twice': 2 * t['slope']})"
    flags = "--num=3", "--csv=next.csv", "--plot=fit.png"
    text = command(on_unit(LINE, utility), "x,y\n1,2\n1,1\n0,0.3\n", *flags)
    exact = normal_figures(1, 1 / 3, after=1 / (3 + 3 * 0.49))
    assert figures(text) == pytest.approx(exact, abs=0.05)
    assert figures(text, "twice") == pytest.approx(2 * np.array(exact), abs=0.1)
    assert re.search(r"^ *0\.7 +3$", text, re.M) and "no sign that the model is wrong" in text
    gains = [float(x) for x in re.findall(r"(?:beat|short of) .* by (\S+)", text)]
    even, ours, repeated = 4 / (3 + np.array([0.66, 1.47, 2]))
    assert gains == pytest.approx([even - ours, ours - repeated], abs=0.02)
    assert pd.read_csv("next.csv", dtype=str).x.tolist() == ["0.7"] * 3
    assert image.imread("fit.png").std() > 0


@SLOW
def test_the_next_run_is_planned_around_one_under_way(command, tmp_path):
    sheet = "dose,kind,yield\n0.5,1-2,1.25\n-1,café,-0.5\n1,1-2,\n"
    assert "overwrite" in command(TWO_KINDS, sheet, "--csv=runs.csv", code=1)
    text = command(TWO_KINDS, sheet, "--csv=next.csv")
    assert (tmp_path / "next.csv").read_text("utf-8") == "dose,kind,yield\n1,café,\n"
    assert "2 rows used" in text
    assert figures(text, "theta[1]") == pytest.approx(normal_figures(0.25, 1 / 2, 1 / 3), abs=0.06)


@SLOW
def test_factors_that_are_set(command, tmp_path):
    command(
        TWO_KINDS, "", "--set=dose=0.123", "--set", "Kind=CAFÉ", "--csv=next.csv", "--plot=a.png"
    )
    assert pd.read_csv("next.csv").iloc[0, :2].tolist() == [0.123, "café"]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("heat=1", "no factor 'heat'"),
        ("dose=7", "outside"),
        ("dose=1mg", "number"),
        ("kind=x", "labels"),
    ],
)
def test_a_bad_setting_is_explained(flag, words, command):
    assert words in command(TWO_KINDS, "", "--set", flag, code=1)


@SLOW
def test_a_mistyped_row_is_named_and_an_impossible_one_refused(command):
    text = command(on_unit(LINE), "x,y\n1,1\n0,0\n0.01,2\n1,90\n0.03,1\n1,0\n", "--plot=a.png")
    assert "row 5 (y) is 90" in text and "widen" not in text.lower()
    model = "jd.from_distribution(PRIOR, lambda t, x: dist.LogNormal(t['slope'] * x))"
    assert "row 3 (y) is -2, which" in command(on_unit(model), "x,y\n1,1\n1,-2\n", code=1)


@SLOW
def test_an_angle_near_its_wrap_has_separate_peaks(command):
    model = (
        "jd.from_distribution({'angle': dist.Uniform(0, 2 * np.pi)}, "
        "lambda t, x: dist.Normal(jnp.sin(x + t['angle']), 0.1))"
    )
    text = command(on_unit(model, "Box(0, 3)"), "x,y\n0,0\n1.5708,1\n")
    shares = re.search(r"separate peaks: (\d+)% near 0\.\d+, (\d+)% near 6\.2", text).groups()
    assert list(map(float, shares)) == pytest.approx([50, 50], abs=4)


@SLOW
def test_each_rival_has_its_probability_and_its_own_parameters(command):
    rivals = "jd.rivals([jd.from_distribution(PRIOR, lambda t, x, k=k: dist.Normal(t['slope'] * x * k, 0.1)) for k in (1, 2)])"  # noqa: E501
    text = command(on_unit(rivals, "Box(0, 1), jd.utilities.discrimination()"), "x,y\n1,2\n")
    odds = stats.norm.pdf(2, 0, np.hypot([1, 2], 0.1))
    for part, chance, slope in zip(
        text.split("\nModel ")[1:], odds / odds.sum(), (1.98, 1), strict=True
    ):
        assert float(re.search(r"probability (0\.\d+)", part)[1]) == pytest.approx(
            chance, abs=0.025
        )
        assert figures(part)[0] == pytest.approx(slope, abs=0.02)


@SLOW
@pytest.mark.parametrize("results", ["", "x,y\n1,2\n1,1\n"])
def test_a_black_box_with_and_without_results(results, command):
    text = command(on_unit(BLACK_BOX), results, "--num=2", "--budget=4000", "--plot=a.png")
    exact = normal_figures(1, 1 / 3, 1 / 5) if results else normal_figures(0, 1, 1 / 3)
    assert figures(text) == pytest.approx(exact, abs=0.15)


@SLOW
def test_an_outcome_unlike_any_simulation_is_warned_of(command):
    text = command(on_unit(BLACK_BOX), "x,y\n1,0.5\n1,90.5\n", "--budget=2000")
    assert "row 3 (y) is 90.5" in text or "90.5 is far from every simulation" in text


HIDDEN_STATE = """
def simulate(rng, thetas, x):
    print("simulated", len(x))
    states = thetas["slope"] * x + rng.normal(size=len(x))
    return states[:, None] + rng.normal(0, 0.3, (len(x), 12))
"""


@SLOW
def test_a_hidden_state_keeps_to_one_budget(command):
    model = "jd.Model(PRIOR, jd.external(simulate, np.zeros(12), batched=True))"
    readings = 2 + 0.3 * np.random.default_rng(0).normal(size=12)
    sheet = pd.DataFrame({"x": 1, **{f"y[{i}]": [y] for i, y in enumerate(readings)}})
    flags = "--budget=16000", "--csv=next.csv", "--plot=a.png"
    text = command(
        on_unit(model, "Box(0, 3)"), sheet.to_csv(index=False), *flags, before=HIDDEN_STATE
    )
    assert sum(map(int, re.findall(r"simulated (\d+)", text))) <= 16_000
    assert pd.read_csv("next.csv").x[0] > 2.6 and "no sign that the model is wrong" in text
    assert figures(text)[:2] == pytest.approx([readings.mean() / 2, 0.5**0.5], abs=0.15)


def moments(grid, density):
    mean = np.average(grid, weights=density)
    return [mean, np.average((grid - mean) ** 2, weights=density) ** 0.5]


@SLOW
@pytest.mark.parametrize("model", [LINE, BY_HAND, BLACK_BOX], ids=["cdf", "simulated", "emulated"])
def test_censored_readings_count_by_their_chance(model, command):
    text = command(on_unit(model), "x,y\n1,0.5\n1,<-1\n1,<-1\n0.5,>1\n")
    grid, law = np.linspace(-5, 5, 1001), stats.norm
    density = law.pdf(grid) * law.pdf(0.5 - grid) * law.cdf(-1 - grid) ** 2 * law.sf(1 - grid / 2)
    assert figures(text)[:2] == pytest.approx(
        moments(grid, density), abs=0.03 if model == LINE else 0.08
    )
    assert ("emulator's own error" in text) == (model == BLACK_BOX)


@SLOW
@pytest.mark.parametrize(
    ("space", "sheet", "is_warned"),
    [
        ("Box(0, 4)", "1,1\n2,1.5\n3,>2\n4,>2\n", True),
        ("Box(0, 1)", "1,1\n2,1.5\n3,>2\n4,>2\n", False),
        ("Box(0, 4)", "1,1\n2,1.5\n3,>2\n4,3.9\n", False),
    ],
    ids=["beyond", "within", "passed since"],
)
def test_next_runs_beyond_the_limit_are_warned_of(space, sheet, is_warned, command):
    text = command(on_unit(LINE, space), f"x,y\n{sheet}", "--num=2")
    assert ("2 will probably lie above 2," in text) == ("Warning" in text) == is_warned


@SLOW
def test_a_count_that_is_censored_or_missing_beside_another_reading(command):
    model = (
        "jd.from_distribution(PRIOR, lambda t, x: {'a': dist.Normal(t['slope'] * x), "
        "'n': dist.Poisson(jnp.exp(t['slope'] * x))})"
    )
    text = command(
        f"jd.Problem({model}, Box(0, 1))", "design,a,n\n1,0.2,>3\n1,0.4,<2\n1,NA,1\n1,0.1,NA\n"
    )
    grid = np.linspace(-5, 5, 1001)
    density = np.prod([stats.norm.pdf(grid - y) for y in (0, 0.2, 0.4, 0.1)], axis=0)
    density *= stats.poisson.sf(3, np.exp(grid)) * stats.poisson.cdf(1, np.exp(grid))
    density *= stats.poisson.pmf(1, np.exp(grid))
    assert figures(text)[:2] == pytest.approx(moments(grid, density), abs=0.025)


PLATES = (
    "jd.from_distribution(PRIOR, lambda t, x: "
    "dist.MultivariateNormal(t['slope'] * x, jnp.eye(len(x)) + 1))"
)
SUBJECTS = """jd.population(
    PRIOR,
    lambda t: dist.Normal(0, 1),
    lambda key, level, t, x: dist.Normal(level + t["slope"] * x).sample(key),
    lambda y, level, t, x: dist.Normal(level + t["slope"] * x).log_prob(y).sum(),
    num_subjects=2,
)"""
GROUPED = "id,x,y,kind\nb,1,2,0\na,1,3,0\nc,0.5,1,0\nb,0,-1,0\na,0,1,0\na,,,1\na,0.5,2,0\n"


@SLOW
@pytest.mark.parametrize(
    ("model", "space", "count"),
    [(PLATES, "Runs(Box(0, 1), 3)", 1), (SUBJECTS, "Times(3, 0, 1)", 2)],
)
def test_groups_of_any_size_in_any_order(model, space, count, command):
    flags = "--group=id", "--only=kind=0", "--csv=next.csv", "--plot=a.png"
    text = command(on_unit(model, space), GROUPED, *flags)
    table = pd.read_csv(io.StringIO(GROUPED)).dropna()
    ids, x, y = (table[name].to_numpy() for name in ("id", "x", "y"))
    weights = np.linalg.solve(np.eye(6) + (ids[:, None] == ids), x)
    variance = 1 / (1 + weights @ x)
    assert figures(text)[:2] == pytest.approx([variance * weights @ y, variance**0.5], abs=0.05)
    written = pd.read_csv("next.csv", dtype={"id": str})
    assert written.groupby("id").size().tolist() == [3] * count and not set(written.id) & set(ids)


@SLOW
def test_a_censored_reading_in_a_population(command):
    sheet = "id,x,y\na,0,1\na,1,<0\nb,0,0\nb,0.5,-1\nb,1,<-1\n"
    text = command(on_unit(SUBJECTS, "Times(3, 0, 1)"), sheet, "--group=id")
    slope, level, law = np.linspace(-5, 5, 201), np.linspace(-5, 5, 201)[:, None], stats.norm
    first = law.pdf(1 - level) * law.cdf(-level - slope)
    second = law.pdf(level) * law.pdf(1 + level + slope / 2) * law.cdf(-1 - level - slope)
    density = law.pdf(slope) * np.prod([(law.pdf(level) * x).sum(0) for x in (first, second)], 0)
    assert figures(text)[:2] == pytest.approx(moments(slope, density), abs=0.12)


@SLOW
@pytest.mark.parametrize(
    ("model", "space", "count"),
    [(PLATES, "Runs(Box(0, 4), 3)", 3), (SUBJECTS, "Times(3, 0, 4)", 6)],
)
def test_groups_beyond_the_limit_are_warned_of(model, space, count, command):
    sheet = "id,x,y\n" + "".join(f"{x},0,0\n{x},1,1.5\n{x},3,>2\n" for x in "abc")
    text = command(on_unit(model, space), sheet, "--group=id")
    assert re.search(rf"next {count} readings of 'y', \d will probably lie above 2,", text)


@SLOW
def test_groups_of_several_sizes_from_a_simulator_alone(command):
    model = "jd.Model(PRIOR, lambda key, t, x: t['slope'] * x + jax.random.normal(key, x.shape))"
    text = command(on_unit(model, "Runs(Box(0, 0.9), 3)"), GROUPED, "--group=id", "--only=kind=0")
    assert figures(text)[:2] == pytest.approx([6.5 / 3.5, 3.5**-0.5], abs=0.08)
    assert "outside the space" in text


def test_a_group_that_the_model_cannot_take_is_named(command):
    problem = on_unit(PLATES.replace("len(x)", "3"), "Runs(Box(0, 1), 3)")
    assert "rows 2, 5" in command(problem, GROUPED, "--group=id", "--only=kind=0", code=1)
    assert "several rows" in command(on_unit(LINE), GROUPED, "--group=id", code=1)


def test_a_terminal_is_told_each_step(monkeypatch):
    class Terminal(io.StringIO):
        isatty = staticmethod(lambda: True)

    for is_quiet in (False, True):
        monkeypatch.setattr(sys, "stderr", screen := Terminal())
        with status(is_quiet) as announce:
            announce("fitting the model")
        assert ("fitting the model" in screen.getvalue()) != is_quiet


@SLOW
def test_a_numpyro_model_whose_study_is_not_worth_its_cost(command):
    before = (
        "import numpyro\ndef program(x):\n"
        "    numpyro.sample('y', dist.Normal(numpyro.sample('slope', PRIOR['slope']) * x))\n"
        "value = jd.utilities.decision(lambda t: {'stop': 0, 'go': t['slope']}) - 5"
    )
    problem = "jd.Problem(jd.from_numpyro(program, 'y', 1.0), Box(0, 1), value)"
    text = command(problem, "design,y\n1,2\n", before=before)
    assert figures(text, "payoff of go")[:2] == pytest.approx([1, 0.5**0.5], abs=0.04)
    assert "decide without more" in text
