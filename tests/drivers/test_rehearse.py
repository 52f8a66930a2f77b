"""`rehearse`, against closed forms."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxdesign as jd

SLOW = pytest.mark.slow
X, SLOPE = np.ones(4), {"slope": dist.Normal(0, 1)}
SD = 5**-0.5  # of the posterior, whose mean is 0.8 times that of the data


def line(noise=1.0, offset=0.0, prior=SLOPE):
    return jd.from_distribution(prior, lambda t, x: dist.Normal(t["slope"] * x + offset, noise))


def assert_near(row, **exact):
    for name, value in exact.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_stderr"] + 0.002, name
        assert row[f"{name}_stderr"] < 0.03


def assert_errors_are_normal(row, bias, spread, level=0.9):
    ends = stats.norm(bias, spread).cdf(stats.norm.interval(level, 0, SD))
    assert_near(row, bias=bias, rmse=np.hypot(bias, spread), sd=SD, coverage=ends[1] - ends[0])


@pytest.mark.parametrize(
    ("truth", "bias", "spread"),
    [
        (None, 0, SD),
        pytest.param(jd.Particles({"slope": [5.0]}), -1, 0.4, marks=SLOW),
        (line(2.0, 0.3, SLOPE | {"a": dist.Normal()}), 0.24, np.hypot(0.2, 0.8)),
    ],
    ids=["the model", "one far theta", "another model"],
)
def test_a_normal_study(truth, bias, spread, key):
    options = {} if truth is None else {"truth": truth}
    found = jd.rehearse(key, jd.Problem(line(), jd.spaces.Box(0, 1, 4)), X, **options)
    assert_errors_are_normal(found.to_frame().loc["slope"], bias, spread)
    assert not found.warnings and "coverage" in repr(found)
    assert f"{found.to_frame().coverage.item():.0%}" in jd.plots.rehearsal(found).get_title()


@SLOW
def test_a_black_box_and_a_function_of_theta(key):
    model = jd.Model(SLOPE, jd.external(lambda rng, t, x: rng.normal(t["slope"] * x), X))
    utility = jd.utilities.posterior_variance(lambda t: {"negative": -t["slope"]})
    problem = jd.Problem(model, jd.spaces.Box(0, 1, 4), utility)
    frame = jd.rehearse(key, problem, X, truth=jd.Particles({"slope": [1.0]}), level=0.5).to_frame()
    assert frame.bias.tolist() == pytest.approx([-0.2, 0.2], abs=0.04)
    assert frame.coverage.tolist() == pytest.approx([0.494] * 2, abs=0.05)


@SLOW
def test_a_binomial_study_at_one_theta(key):
    model = jd.from_distribution(dist.Beta(1.0, 3.0), lambda p, n: dist.Binomial(n, p))
    problem, counts = jd.Problem(model, jd.spaces.Integers(1, 20)), np.arange(9)
    row = jd.rehearse(key, problem, 8, truth=jd.Particles([0.6])).to_frame().iloc[0]
    after, chances = stats.beta(1 + counts, 11 - counts), stats.binom.pmf(counts, 8, 0.6)
    errors, is_covered = after.mean() - 0.6, abs(after.cdf(0.6) - 0.5) < 0.45
    assert_near(
        row, bias=chances @ errors, rmse=(chances @ errors**2) ** 0.5, sd=chances @ after.std()
    )
    assert_near(row, coverage=chances @ is_covered)


@SLOW
def test_data_that_the_model_cannot_give_are_counted(key):
    model = jd.from_distribution(SLOPE, lambda t, x: dist.LogNormal(t["slope"] * x))
    found = jd.rehearse(key, jd.Problem(model, jd.spaces.Box(0, 1)), 1.0, truth=line())
    assert float(found.warnings[0].partition("%")[0]) == pytest.approx(50, abs=4)


def test_a_truth_with_other_data_is_refused(key):
    other = jd.from_distribution(SLOPE, lambda t, x: dist.Normal(t["slope"]))
    with pytest.raises(ValueError, match="same names and shapes"):
        jd.rehearse(key, jd.Problem(line(), jd.spaces.Box(0, 1, 4)), X, truth=other)
