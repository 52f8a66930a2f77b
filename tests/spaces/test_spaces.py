import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdesign as jd
from jaxdesign.core import trees
from jaxdesign.spaces import (
    Allocation,
    Box,
    Choice,
    Constrained,
    Integers,
    Simplex,
    Subset,
    Times,
    points,
)
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.composite import as_space
from tests import models

DECODE = jax.jit(lambda space, point: space.decode(point))
SPACES = [
    Box(pd.Series([0, 10]), [1, 20], shape=(3, 2), exchangeable=True),
    Box(1e-3, 10, shape=2, log=True),
    Times(3, 0.1, 24, min_gap=0.2, log=True),
    Simplex(4),
    Allocation(30, 5),
    Subset([0.5, 1, 2], 5, replace=True),
    Integers(-2, 5, shape=2),
    Times(6, 0, 24, min_gap=0.3),
    Choice([{"dose": 1.0, "days": 3}, {"dose": 2.5, "days": 7}]),
    Subset(np.arange(14.0).reshape(7, 2), 3),
    Subset(5000, 3),
    as_space({"when": Times(2, 1, 2), "how": Integers(0, 3)}),
]


@given(st.sampled_from(SPACES), st.integers(0, 10**6), st.booleans())
def test_every_point_decodes_to_a_member_and_encodes_back(space, seed, corner):
    unit = np.random.default_rng(seed).random(space.dimension)
    design = space.decode(unit.round() if corner else unit)
    assert space.inside(design)
    again = space.decode(space.encode(design))
    np.testing.assert_allclose(
        *(np.hstack([np.ravel(x) for x in jax.tree.leaves(d)]) for d in (again, design)), atol=1e-5
    )


@given(st.integers(2, 15), st.floats(0, 1.5), st.integers(0, 10**6))
def test_reported_times_keep_their_gaps_exactly(count, gap, seed):
    unit = np.random.default_rng(seed).choice([0.0, 0.37, 1.0], count)
    times = Times(count, 0, 24, gap).decode(unit).astype(float)
    assert (np.diff(times) >= gap).all() and times[0] >= 0 and times[-1] <= 24


@given(st.floats(1e-3, 1e3), st.floats(1.01, 100), st.booleans(), st.booleans())
def test_no_rounding_leaves_the_bounds(low, ratio, log, on_host):
    ends = np.array([[0.0, 0], [0, 1], [1, 1]])
    for space in (Box(low, low * ratio, 2, log=log), Times(2, low, low * ratio, log=log)):
        found = np.asarray(space.decode(ends) if on_host else DECODE(space, ends), float)
        assert low <= found.min() and found.max() <= low * ratio


def test_shares_never_sum_to_more_than_one():
    sums = Simplex(5).decode(np.random.default_rng(0).random((1000, 5))).astype(float).sum(axis=1)
    assert sums.min() > 1 - 1e-6 and sums.max() <= 1


def test_a_rule_that_only_faces_meet_can_be_sampled(key):
    space = Constrained(Simplex(4), lambda shares: (shares == 0).sum() == 2)
    assert (space.sample(key) == 0).sum() == 2
    assert Constrained(Simplex(2), lambda shares: shares[0] < 0.7).decode(np.eye(2)).all()


@given(st.sampled_from(SPACES), st.integers(0, 10**6))
def test_a_sweep_gives_other_members(space, seed):
    generator = np.random.default_rng(seed)
    point = points.canonical(space, generator.random((1, space.dimension)))[0]
    coded = points.sweep(space, generator, point, 0.05, 20)
    designs = space.decode(coded)
    assert all(map(space.inside, trees.rows_of(designs)))
    assert len(np.unique(trees.flatten_rows(designs), axis=0)) == len(coded) > 1
    np.testing.assert_allclose(space.snapped(coded), Space.snapped(space, coded), atol=1e-6)


@pytest.mark.parametrize("is_scored", [True, False])
def test_every_subset_is_as_likely(is_scored, key):
    space = Subset(6, 3)._replace(is_scored=is_scored)
    draws = jax.jit(jax.vmap(space.sample))(jax.random.split(key, 6000))
    for found in (draws, space.decode(np.random.default_rng(0).random((6000, space.dimension)))):
        subsets, counts = np.unique(found, axis=0, return_counts=True)
        assert len(subsets) == 20 and (np.diff(subsets) > 0).all()
        assert stats.chisquare(counts).pvalue > 1e-3


def test_integers_are_uniform_with_both_ends(key):
    draws = jax.jit(jax.vmap(Integers(1, 4).sample))(jax.random.split(key, 8000))
    np.testing.assert_allclose(np.bincount(draws)[1:] / 8000, 0.25, atol=4 * 0.005)


def test_interchangeable_runs_get_one_order():
    space, unit = SPACES[0], np.random.default_rng(0).random((3, 2))
    first, second = trees.flatten_rows(
        points.canonical(space, np.stack([unit.ravel(), unit[::-1].ravel()]))
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Box(1, 0), "empty"),
        (lambda: Box(0, np.inf), "finite"),
        (lambda: Box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: Integers(0.5, 3), "whole"),
        (lambda: Times(10, 0, 1, min_gap=0.2), "do not fit"),
        (lambda: Box(0, 1, log=True), "positive"),
        (lambda: Choice(["a", "a"]), "repeated"),
        (lambda: Choice([]), "one or more"),
        (lambda: Subset(3, 4), "exceeds"),
        (lambda: Constrained(Box(0, 1), lambda d: d - 1), "True or False"),
        (
            lambda: points.scatter(
                Constrained(Box(0, 1), lambda d: d > 2), np.random.default_rng(0), 1
            ),
            "infeasible",
        ),
    ],
)
def test_bad_spaces_are_refused(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


@pytest.mark.parametrize(
    ("space", "statistic", "law"),
    [
        (Simplex(4), lambda x: x[:, 2], stats.beta(1, 3)),
        (Box(1e-9, 1e-3, log=True), np.log10, stats.uniform(-9, 6)),
        (Times(2, 1, 100, log=True), lambda x: np.log10(x[:, 1]) / 2, stats.beta(2, 1)),
    ],
)
def test_draws_are_even_on_the_simplex_and_in_the_logarithm(key, space, statistic, law):
    draws = np.asarray(jax.jit(jax.vmap(space.sample))(jax.random.split(key, 4000)))
    assert stats.kstest(statistic(draws), law.cdf).pvalue > 1e-3


def test_every_allocation_is_as_likely(key):
    draws = jax.jit(jax.vmap(Allocation(4, 3).sample))(jax.random.split(key, 6000))
    found, counts = np.unique(draws, axis=0, return_counts=True)
    assert len(found) == 15 and (found.sum(axis=1) == 4).all()
    assert stats.chisquare(counts).pvalue > 1e-3


def test_labels_are_indices_to_the_simulator_and_words_to_the_user(key, tmp_path):
    space = {"assay": Choice(["cheap", "fine", "old"]), "dose": Box(0, 1)}
    model = jd.Model(models.NORMAL, lambda key, theta, d: models.scaled(key, theta, d["dose"]))
    problem = jd.Problem(model, space, lambda y, theta, d: jnp.array([1, 3, 2])[d["assay"]])
    result = jd.optimize(key, problem, budget=10**5)
    result.save(tmp_path / "result.nc")
    assert result.design["assay"] == 1 and "'fine'" in str(jd.load(tmp_path / "result.nc"))
    scored = jd.evaluate(key, problem, [{"assay": "old", "dose": 1}, result.design])
    assert scored.value.tolist() == [2, 3] and "'old'" in str(scored)
    with pytest.raises(ValueError, match="not one of the labels"):
        jd.evaluate(key, problem, {"assay": "new", "dose": 1})
