"""`compare`, `sweep`, `windows` and assurance, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from matplotlib import pyplot
from scipy import stats

import jaxdesign as jd
from tests import models

BOTH = pytest.mark.parametrize(
    "model", [models.SLOPE_WITH_LIKELIHOOD, models.SLOPE], ids=["likelihood", "simulator"]
)
COUNTS = jd.Model(
    models.EXPONENTIAL,
    lambda key, rate, exposure: jax.random.poisson(key, rate * exposure),
    lambda count, rate, exposure: jstats.poisson.logpmf(count, rate * exposure),
)


@pytest.mark.parametrize(
    "model", [models.SLOPE_WITH_LIKELIHOOD, pytest.param(models.SLOPE, marks=pytest.mark.slow)]
)
def test_designs_of_different_sizes_are_compared(model, key):
    designs = {"usual": [0.5, 0.5], "wide": [1.0, 3.0], "long": [1.0, 1.0, 1.0]}
    found = jd.compare(key, jd.Problem(model, jd.spaces.Box(0, 1, 2)), designs, num_samples=8192)
    table, precisions = found.to_frame(), np.array([1.5, 11, 4])
    assert list(table.index) == list(designs) and "expected sd" in repr(found)
    assert (
        np.abs(table.efficiency - precisions / 1.5)
        <= 4 * table.efficiency_stderr + 0.01 * precisions
    ).all()
    np.testing.assert_allclose(table.difference, table.utility - table.utility["usual"])
    np.testing.assert_allclose(table.sd_theta, precisions**-0.5, rtol=0.02)
    assert len(jd.plots.comparison(found).get_yticklabels()) == 3


@pytest.mark.parametrize("likelihood", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.slow
def test_a_skewed_sd_and_assurance_against_quadrature(likelihood, key):
    model = COUNTS if likelihood else jd.Model(COUNTS.prior, COUNTS.simulate)
    problem = jd.Problem(
        model, jd.spaces.Box(0, 10), jd.utilities.assurance(lambda rate: rate > 0.5, 0.925)
    )
    found, counts = jd.compare(key, problem, {"four": 4.0}), np.arange(200)
    chances = stats.geom.pmf(counts + 1, 1 / 5)
    assurance = chances @ (stats.gamma.sf(0.5, counts + 1, scale=1 / 5) > 0.925)
    assert found.utility[0] == pytest.approx(assurance, abs=0.01)
    assert found.sd["theta"][0] == pytest.approx(chances @ np.sqrt(counts + 1) / 5, rel=0.03)


@BOTH
@pytest.mark.slow
def test_assurance_of_a_normal_mean(model, key):
    problem = jd.Problem(
        model, jd.spaces.Box(0, 3), jd.utilities.assurance(lambda theta: theta > 0)
    )
    found = jd.evaluate(key, problem, [1.0, 3.0])
    np.testing.assert_allclose(found.value, stats.norm.sf(1.6449 / np.array([1, 3])), atol=0.012)


def test_a_sweep_finds_the_fewest_runs(key):
    def make(runs):
        return jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 1, runs))

    found = jd.sweep(key, make, [2, 1])
    np.testing.assert_allclose(found.to_frame().utility, np.log([3, 2]) / 2, rtol=0.02)
    assert found.smallest(0.3) == 1 and found.smallest(0.45) == 2
    with pytest.warns(jd.DesignWarning, match="No value reaches"):
        assert found.smallest(2) is None
    for values, words in (([40, 20], "20 falls short and 40 reaches"), ([20, 40], "smaller ones")):
        with pytest.warns(jd.DesignWarning, match=words):
            type(found)(values, found.results).smallest(0.45)
    assert list(jd.plots.sweep(found).lines[0].get_xdata()) == [1, 2]


def _mean(theta, times):
    return 3 * theta * times * jnp.exp(1 - times)


@pytest.mark.parametrize("likelihood", [True, False])
@pytest.mark.slow
def test_windows_keep_their_efficiency(likelihood, key):
    model = jd.Model(
        models.NORMAL,
        lambda key, theta, times: _mean(theta, times) + jax.random.normal(key, (2,)),
        (lambda y, theta, times: jstats.norm.logpdf(y, _mean(theta, times)).sum())
        if likelihood
        else None,
    )
    found = jd.windows(key, jd.Problem(model, jd.spaces.Box([0, 1], 6)), [1.0, 1.0], efficiency=0.9)
    times = np.random.default_rng(0).uniform(found.low, found.high, (20_000, 2))
    exact = ((1 + ((3 * times * np.exp(1 - times)) ** 2).sum(axis=1)) / 19).mean()
    assert exact == pytest.approx(0.9, abs=0.015) and not found.warnings
    assert found.efficiency == pytest.approx(exact, abs=4 * found.stderr)
    assert found.low[1] == 1 and found.high[0] - 1 > 1 - found.low[0] > 0
    assert list(found.to_frame().columns) == ["design", "low", "high"]
    assert len(jd.plots.windows(found).get_yticklabels()) == 2
    pyplot.close("all")
