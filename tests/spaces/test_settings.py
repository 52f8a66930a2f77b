"""Grids of settings, rounding, and held factors."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdesign as jd
from jaxdesign.spaces import Box, Choice, Constrained, Runs, Simplex, Times, points, settings

SEEDS = st.integers(0, 2**31)


def scattered(space, seed, count=8):
    return space.decode(points.scatter(space, np.random.default_rng(seed), count))


@pytest.mark.parametrize(
    ("space", "designs"),
    [
        (Box(0, 0.3, step=0.1), [0, 0.1, 0.2, 0.3]),
        (Box(-1, 1.4, step=0.5), [-1, -0.5, 0, 0.5, 1]),
        (
            Times(2, 1, 2.2, 0.3, step=0.25),
            [(1, 1.5), (1, 1.75), (1, 2), (1.25, 1.75), (1.25, 2), (1.5, 2)],
        ),
    ],
)
def test_a_grid_has_exactly_its_designs(space, designs, key):
    found = np.unique(scattered(space, 0, 400), axis=0)
    np.testing.assert_allclose(found, designs, atol=1e-6)
    for design in found:
        assert space.contains(design) and not space.contains(design + 0.03)
        np.testing.assert_array_equal(space.decode(space.encode(design)), design)
    assert space.contains(jax.jit(lambda space: space.sample(key))(space))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": -1}, "positive"),
        ({"step": 1, "log": True}, "Choice"),
        ({"step": 1e-9}, "too fine"),
    ],
)
def test_a_bad_step_is_refused(options, words):
    for make in (lambda: Box(1, 5, **options), lambda: Times(2, 1, 5, **options)):
        with pytest.raises(ValueError, match=words):
            make()


@pytest.mark.slow
def test_the_search_finds_the_best_design_on_a_grid(key):
    def rows(x, xp):
        return xp.stack([xp.exp(-x), x * xp.exp(-x / 1.37)], axis=-1)

    def gain(x):
        return np.linalg.slogdet(np.eye(2) + 100 * rows(x, np).T @ rows(x, np))[1]

    model = jd.from_distribution(
        dist.Normal(np.zeros(2), 1), lambda b, x: dist.Normal(rows(x, jax.numpy) @ b, 0.1)
    )
    best = max(map(np.array, itertools.combinations(np.arange(0.2, 5, 0.4), 3)), key=gain)
    found = jd.optimize(key, jd.Problem(model, Times(3, 0.2, 5, 0.1, step=0.4))).design
    assert found == pytest.approx(best)


RULED = Constrained(
    {"dose": Box(0.1, 30), "mix": Simplex(3), "heat": Box(20, 80, step=2.5)},
    lambda run: run["dose"] * run["mix"][0] <= 3.333,
)


@given(SEEDS)
def test_every_rounding_keeps_the_rule_the_sum_and_the_grid(seed):
    runs = scattered(RULED, seed, 2)
    runs["dose"][0] = np.clip(3.3329 / runs["mix"][0, 0], 0.11, 29)  # at the rule's edge
    first, *others = settings.roundings(RULED, runs)
    assert max(len(f"{x:.12g}") for x in first["dose"]) <= 5
    for rounded in [first, *others]:
        assert (rounded["dose"] * rounded["mix"][:, 0] <= 3.33301).all()
        assert rounded["mix"].sum(axis=1) == pytest.approx(1, abs=1e-12)
        np.testing.assert_array_equal(rounded["heat"], runs["heat"])
        np.testing.assert_allclose(rounded["dose"], runs["dose"], atol=1)


def test_a_setting_at_a_bound_is_that_bound():
    space = Box(0.1, 1.555)
    runs = space.decode(np.array([[0], [1e-6], [0.3], [1 - 1e-6], [1]]))
    assert next(settings.roundings(space, runs)).tolist() == [0.1, 0.1, 0.54, 1.555, 1.555]
    assert [*settings.roundings(space, runs)][-1][[0, -1]].tolist() == [0.1, 1.555]
    narrow = Box(1000, 1001)
    assert next(settings.roundings(narrow, narrow.decode(np.array([[0.372]])))) == 1000.4


@given(SEEDS, st.floats(0, 0.75))
def test_held_factors_stay_and_the_others_move(seed, share):
    space = Runs({"heat": Box(20, 80, step=5), "mix": Simplex(3), "kind": Choice(list("abc"))}, 2)
    values = {"heat": [37.0] * 2, "kind": [2] * 2, "mix": [[np.nan, share, np.nan]] * 2}
    designs = scattered(settings.held(space, {x: np.array(y) for x, y in values.items()}), seed)
    assert (designs["heat"] == 37).all() and (designs["kind"] == 2).all()
    assert designs["mix"][..., 1] == pytest.approx(share, abs=1e-6)
    assert designs["mix"].sum(axis=2) == pytest.approx(1, abs=1e-6)
    assert np.ptp(designs["mix"][..., 0]) > 0.02


def test_holding_a_column_of_a_list_keeps_its_rows_with_that_value():
    space = settings.held(Choice([[0, 1], [1, 1], [2, 5]]), np.array([np.nan, 1]))
    assert np.unique(scattered(space, 0), axis=0).tolist() == [[0, 1], [1, 1]]
    with pytest.raises(ValueError, match="outside"):
        settings.held(Box(0, 1), np.array(2.0))
