"""The pure function: its values and gradients against closed forms and quadrature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxdesign as jd
from jaxdesign.core import warps
from tests import models
from tests.test_spellings import precision_of

KEYS = jax.random.split(jax.random.key(0), 32)
SLOPE = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 3))
NODES, SHARES = np.polynomial.hermite_e.hermegauss(80)
SHARES = SHARES / SHARES.sum()
U = jd.utilities


def assert_mean(function, expected, bias=0.0):
    """Over keys, within its own Monte Carlo error, which must be small enough to tell."""
    found = np.column_stack([x.reshape(len(KEYS), -1) for x in jax.tree.leaves(vmapped(function))])
    expected = np.concatenate([np.ravel(x) for x in jax.tree.leaves(expected)])
    errors = stats.sem(found)
    assert (np.abs(found.mean(axis=0) - expected) <= 4 * errors + bias).all(), found.mean(axis=0)
    assert errors.max() < 0.05 * np.abs(expected).max()


def vmapped(function):
    return jax.jit(jax.vmap(function))(KEYS)


def with_slope(exact, x):
    return exact(x), (exact(x + 1e-4) - exact(x - 1e-4)) / 2e-4


def assert_at(problem, exact, x, bias=0.0, **options):
    function = jax.value_and_grad(jd.expected_utility(problem, **options), 1)
    assert_mean(lambda key: function(key, x), with_slope(exact, x), bias)


def slope_gain(x):
    return np.log1p(x**2) / 2


def discrete_gain(chances):
    """With axes (node, outcome)."""
    return special.entr(SHARES @ chances).sum() - SHARES @ special.entr(chances).sum(axis=1)


def coin_gain(x):
    heads = special.expit(x * NODES)
    return discrete_gain(np.column_stack([heads, 1 - heads]))


def count_gain(x):
    return discrete_gain(stats.poisson.pmf(np.arange(400), x * np.exp(NODES / 2)[:, None]))


@pytest.mark.brief
def test_a_tenth_of_a_nat_with_no_optional_argument():
    assert_at(SLOPE, slope_gain, 0.47, bias=0.002)


def test_fifty_nats_at_a_design_that_is_a_tree():
    class Knobs(NamedTuple):
        near: jax.Array
        far: list

    def outcome(theta, knobs):
        return dist.Normal(theta * jnp.append(knobs.near, knobs.far[0]), 1e-3)

    model = jd.from_distribution(dist.Normal(jnp.zeros(7), 1), outcome)
    space = Knobs(jd.spaces.Box(1, 2, 6), [jd.spaces.Box(1, 2)])
    function = jax.value_and_grad(jd.expected_utility(jd.Problem(model, space)), 1)
    design = Knobs(np.linspace(1, 1.5, 6), [2.0])
    flat = np.append(design.near, design.far)
    assert_mean(lambda key: function(key, design), (slope_gain(1e3 * flat).sum(), 1 / flat), 0.04)


@pytest.mark.slow
def test_counts_get_a_score_function_gradient():
    model = jd.from_distribution(models.NORMAL, lambda t, x: dist.Poisson(x * jnp.exp(t / 2)))
    assert_at(jd.Problem(model, jd.spaces.Box(1, 20)), count_gain, 2.0, bias=0.005)


def test_few_outcomes_are_summed_exactly(key):
    model = jd.from_distribution(models.NORMAL, lambda theta, x: dist.Bernoulli(logits=theta * x))
    problem = jd.Problem(model, jd.spaces.Box(0, 3))
    assert_at(problem, coin_gain, 2.0, bias=0.001)
    assert "every outcome" in jd.evaluate(key, problem, 2.0).estimator


@pytest.mark.parametrize("noise", [0.5, *models.slow(1e-4)])
def test_gradients_reach_the_likelihood_and_a_skewed_prior(noise):
    def gain(key, spread, noise):
        prior = dist.LogNormal(0.0, spread)
        model = jd.from_distribution(prior, lambda t, x: dist.Normal(x * jnp.log(t), noise))
        return jd.expected_utility(jd.Problem(model, models.UNIT))(key, 1.0)

    def scaled(key):  # by each argument, so that one tolerance serves
        value, slopes = jax.value_and_grad(gain, (1, 2))(key, 0.7, noise)
        return value, 0.7 * slopes[0], noise * slopes[1]

    share = 0.7**2 / (0.7**2 + noise**2)
    assert_mean(scaled, (slope_gain(0.7 / noise), share, -share), bias=0.03)


@pytest.mark.slow
def test_a_trace_sees_that_real_numbers_are_discrete():
    def gain(key, steepness):
        model = jd.Model(
            models.NORMAL,
            lambda key, t, x: 0.5 * jax.random.bernoulli(key, jax.nn.sigmoid(steepness * t)),
            lambda y, t, x: 2 * y * steepness * t - jax.nn.softplus(steepness * t),
        )
        return jd.expected_utility(jd.Problem(model, models.UNIT))(key, 0.0)

    assert_mean(lambda key: jax.value_and_grad(gain, 1)(key, 2.0), with_slope(coin_gain, 2.0), 0.01)


@pytest.mark.parametrize(
    ("utility", "exact"),
    [
        (U.posterior_variance() - U.cost(jnp.square) / 20, lambda x: -1 / (1 + x**2) - x**2 / 20),
        (U.posterior_precision(log=True), lambda x: np.log1p(x**2)),
        (U.prediction_error(2.0), lambda x: -1 - 4 / (1 + x**2)),
        (U.fisher(), lambda x: np.log(x**2)),
        (U.information_gain(method="mixture"), slope_gain),
        (lambda data, theta, x: data * theta, lambda x: x),
    ],
)
@pytest.mark.slow
def test_other_utilities(utility, exact):
    assert_at(jd.Problem(SLOPE.model, SLOPE.space, utility), exact, 1.5, bias=0.02)


@pytest.mark.slow
def test_a_nuisance_and_a_posterior_as_the_belief(key):
    model = jd.from_distribution(
        dist.Normal(jnp.zeros(2), 1), lambda b, x: dist.Normal(x * b[0] + b[1], 0.1)
    )
    belief = jd.posterior(key, model, jd.Observed(0.3, 0.0))
    problem = jd.Problem(model, jd.spaces.Box(0, 3), U.information_gain(0), belief)
    assert_at(problem, lambda x: slope_gain(x / (0.01 + 1 / 101) ** 0.5), 1.0, bias=0.05)


@pytest.mark.parametrize("bits", models.slow("32", "64"))
def test_a_simulator_alone(bits):
    with precision_of(bits):
        problem = jd.Problem(models.SLOPE, SLOPE.space)
        assert_at(problem, slope_gain, 2.0, bias=0.02, num_samples=300, num_inner=200)


@pytest.mark.slow
def test_a_wrong_jacobian_shows(monkeypatch):
    def problem():
        model = jd.from_distribution(dist.LogNormal(), lambda t, x: dist.Normal(jnp.log(t), x))
        return jd.Problem(model, jd.spaces.Box(0.01, 1))

    def check():
        gain = jd.expected_utility(problem())
        assert_mean(lambda key: gain(key, 0.01), slope_gain(100), 0.03)

    check()
    monkeypatch.setattr(warps.Warp, "log_stretch_at", lambda self, values: 0.0)
    with pytest.raises(AssertionError):
        check()


def test_it_lowers_for_cuda_and_refuses_what_it_cannot_do(key):
    gain = jd.expected_utility(SLOPE)
    assert jax.jit(jax.grad(gain, 1)).trace(key, 1.0).lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(ValueError, match="vmap"):
        gain(key, np.ones(3))
    black_box = jd.Model(models.NORMAL, jd.external(lambda rng, theta, x: rng.normal(), 0.0))
    with pytest.raises(TypeError, match="jd.emulate"):
        jd.expected_utility(jd.Problem(black_box, models.UNIT))

    def without_likelihood(noise):
        model = jd.Model(models.NORMAL, lambda key, t, x: t + noise * jax.random.normal(key))
        return jd.expected_utility(jd.Problem(model, models.UNIT))(key, 1.0)

    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(without_likelihood)(1.0)


@pytest.mark.slow
def test_noise_with_a_hard_edge_has_no_gradient(key):
    model = jd.Model(
        models.NORMAL,
        lambda key, theta, x: theta * x + jax.random.uniform(key) - 0.5,
        lambda y, theta, x: jnp.where(jnp.abs(y - theta * x) <= 0.5, 0.0, -jnp.inf),
    )
    with pytest.raises(TypeError, match="support"):
        jax.grad(jd.expected_utility(jd.Problem(model, SLOPE.space)), 1)(key, 1.0)


def test_a_utility_that_jumps_has_a_value_but_no_gradient(key):
    def is_positive(data, theta, x):
        return 1.0 * (data + x > 0)

    chance = jd.expected_utility(jd.Problem(models.SLOPE, SLOPE.space, is_positive))
    assert_mean(lambda key: chance(key, 1.0), stats.norm.cdf(0.5**0.5))
    with pytest.raises(TypeError, match="jump"):
        jax.grad(chance, 1)(key, 1.0)
