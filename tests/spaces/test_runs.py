"""Tables of runs, against designs that are known to be best."""

import functools
import itertools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import strategies

import jaxdesign as jd
from jaxdesign.spaces import Box, Choice, Integers, Runs, Simplex, points

FACTORS = {
    "x": Box(-1, 1),
    "n": Integers(1, 4),
    "kind": Choice(["iron", "zinc"]),
    "mix": Simplex(3),
}


def regression(features, size):
    return jd.from_distribution(
        dist.Normal(jnp.zeros(size), 1), lambda b, x: dist.Normal(features(x) @ b)
    )


QUADRATIC = regression(lambda run: jnp.stack([run["x"] ** power for power in range(3)], -1), 3)


@hypothesis.given(strategies.integers(0, 10**6))
def test_nested_runs_keep_their_rule_and_survive_a_round_trip(seed):
    space = nested()
    design = space.decode(points.scatter(space, np.random.default_rng(seed), 1)[0])
    assert design["plots"]["mix"].shape == (3, 2, 3) and (design["plots"]["x"] > 0.9).all()
    again = space.decode(space.encode(design))
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-4), design, again)


@functools.cache
def nested():
    plots = Runs(FACTORS, 2, where=lambda run: run["x"] > 0.9)
    return Runs({"oven": Box(100, 200), "plots": plots}, 3)


@pytest.mark.brief
def test_added_runs_complete_a_quadratic_design(key, tmp_path):
    done = pd.DataFrame({"note": ["a", "b", "c"], "x": [1.0, 1.0, 0.0]})
    space = Runs({"x": Box(-1, 1)}, 6, fixed=done)
    result = jd.optimize(key, jd.Problem(QUADRATIC, space, jd.utilities.fisher()))
    np.testing.assert_allclose(result.design["x"], [1, 1, 0, -1, -1, 0], atol=0.02)
    assert 0.99 < result.efficiency_bound <= 1 and "(runs)" in str(result)
    result.save(tmp_path / "result.nc")
    assert jd.load(tmp_path / "result.nc").to_frame().equals(result.to_frame())
    cells = [text.get_text() for text in jd.plots.runs(result).texts]
    assert sum(map(int, cells[1::2])) == 6 and {"1", "-1"} <= set(cells[::2])
    assert result._repr_html_().count("<table") == 2


@pytest.mark.parametrize(("criterion", "truth"), [("D", (27 / 32) ** (1 / 3)), ("A", 1.0)])
def test_the_bound_is_below_the_true_efficiency(criterion, truth, key):
    """Four runs cannot have equal weights on three points, but can have the A-optimal ones."""
    problem = jd.Problem(QUADRATIC, Runs({"x": Box(-1, 1)}, 4), jd.utilities.fisher(criterion))
    assert 0.74 * truth < jd.optimize(key, problem).efficiency_bound <= truth + 1e-3


def test_the_corners_of_a_tiny_region_are_reached(key):
    model = regression(lambda x: jnp.c_[jnp.ones(len(x)), x], 3)
    space = Runs(Box(0, 1, 2), 3, where=lambda x: (x[1] > 0.4) & (x[0] > 0.3) & (x.sum() < 0.84))
    result = jd.optimize(key, jd.Problem(model, space, jd.utilities.fisher()))
    assert abs(np.linalg.det(np.c_[np.ones(3), result.design])) > 0.985 * 0.14**2


def test_plackett_and_burman(key):
    model = regression(lambda x: jnp.c_[jnp.ones(len(x)), 2.0 * x - 1], 12)
    result = jd.optimize(
        key, jd.Problem(model, Runs(Integers(0, 1, 11), 12), jd.utilities.fisher())
    )
    runs = np.c_[np.ones(12), 2.0 * result.design - 1]
    assert np.linalg.det(runs.T @ runs / 12) == pytest.approx(1)
    assert result.efficiency_bound == pytest.approx(1, abs=1e-3)


def test_blocks_with_fixed_effects_are_balanced(key):
    def outcome(theta, kinds):
        return dist.Normal(theta[:4, None] + jnp.append(0, theta[4:])[kinds])

    model = jd.from_distribution(dist.Normal(jnp.zeros(7), 1), outcome)
    space = Runs(Runs(Choice(list("abcd")), 3), 4)
    table = jd.optimize(key, jd.Problem(model, space, jd.utilities.fisher())).to_frame()
    blocks = {tuple(sorted(block.design)) for _, block in table.groupby("block")}
    assert blocks == set(itertools.combinations("abcd", 3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": lambda run: run["x"] > 2}, "No run is allowed"),
        ({"fixed": {"x": [0.0, 1.0]}}, "pass num=4"),
        ({"fixed": {"x": [np.nan]}}, "NaN"),
        ({"fixed": {"y": [0.0]}}, "structure"),
    ],
)
def test_bad_runs_get_clear_errors(options, words):
    with pytest.raises(ValueError, match=words):
        Runs({"x": Box(-1, 1)}, 2, **options)
