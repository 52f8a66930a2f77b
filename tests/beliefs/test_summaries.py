"""Quantiles and peaks of weighted draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdesign as jd
from jaxdesign.beliefs.peaks import peaks


def test_quantiles_of_a_skewed_weighted_sample():
    grid = np.linspace(0.001, 30, 6000)
    belief = jd.Particles({"x": np.c_[grid, -grid], "n": grid > 2}, stats.gamma(2).logpdf(grid))
    found, exact = belief.quantile([0.05, 0.95]), stats.gamma(2).ppf([0.05, 0.95])
    assert found["x"] == pytest.approx(np.c_[exact, -exact[::-1]], abs=0.01)
    assert found["n"].tolist() == [0, 1] and belief.quantile(0.5)["x"].shape == (2,)
    with pytest.raises(ValueError, match="from 0 to 1"):
        belief.quantile(95)


@given(st.lists(st.integers(0, 5), min_size=2, max_size=9).filter(any), st.integers(0, 16))
def test_a_weight_is_as_good_as_copies(copies, level):
    values, q = np.arange(len(copies)) ** 2.0, np.clip(level / 16 + 1e-3, 0, 1)
    with np.errstate(divide="ignore"):
        weighted = jd.Particles(values, np.log(copies))
    assert weighted.quantile(q) == np.quantile(np.repeat(values, copies), q, method="inverted_cdf")


@given(st.integers(0, 2**31))
def test_only_separate_peaks_are_called_so(seed):
    generator, shares = np.random.default_rng(seed), np.full(4000, 1 / 4000)
    normal = generator.normal(size=4000)
    for one in (
        normal,
        np.exp(2 * normal),
        generator.random(4000),
        generator.standard_cauchy(4000),
    ):
        assert peaks(one, shares, 4000) == []
    low, high = peaks((0.05 + 0.1 * normal) % (2 * np.pi), shares, 4000)
    assert low.median < 0.2 and high.median > 6.1
    assert low.share == pytest.approx(stats.norm.cdf(0.5), abs=0.04)
