"""One rule for a draw that fails, in searches, evaluations and campaigns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdesign as jd
from jaxdesign.estimators import failures
from tests import models

KEY = jax.random.key(0)


def fragile(key, theta, x):
    """Half of the runs above 0.8 fail."""
    coin, noise = jax.random.split(key)
    reading = 3 * theta * x + jax.random.normal(noise)
    return jnp.where((x > 0.8) & jax.random.bernoulli(coin), jnp.nan, reading)


def log_likelihood(y, theta, x):
    return jax.scipy.stats.norm.logpdf(y, 3 * theta * x)


MODEL = jd.Model(models.NORMAL, fragile, log_likelihood)
UTILITIES = {
    "gain": None,
    "variance": jd.utilities.posterior_variance(),
    "plain": lambda y, theta, x: jnp.nan_to_num(y) ** 2,
}


@given(st.floats(-9, 9), st.floats(0, 1), st.floats(-9, 9))
def test_failing_never_raises_a_value(mean, failed, floor):
    found = failures.floored(np.array(mean), np.array(failed), np.array(floor))
    assert min(mean, floor) - 1e-9 <= found and (found <= mean or failed == 1)


@pytest.mark.parametrize("name", ["gain", "plain", *models.slow("variance")])
def test_searches_and_campaigns_shun_the_designs_that_fail(name):
    problem = jd.Problem(MODEL, models.UNIT, UTILITIES[name])
    assert 0.75 < jd.optimize(KEY, problem).design <= 0.8
    campaign = jd.Campaign(problem, num_particles=2000)
    assert all(0.6 < campaign.propose(key).design <= 0.8 for key in jax.random.split(KEY, 5))


@pytest.mark.slow
def test_an_emulator_learns_where_its_simulator_fails():
    problem = jd.Problem(jd.Model(models.NORMAL, fragile), models.UNIT)
    assert 0.65 < jd.optimize(KEY, problem, budget=8000).design <= 0.8
    assert 0.65 < jd.Campaign(problem, num_particles=2000).propose(KEY).design <= 0.8


def test_the_floor_does_not_depend_on_the_other_designs_or_the_key():
    # The least utility is that of the smallest design, and those that work at 1 have exactly 2.
    problem = jd.Problem(MODEL, models.UNIT, lambda y, theta, x: 1 + x + 0 * y)
    alone = jd.evaluate(KEY, problem, 1.0, num_samples=2**14)
    among = jd.evaluate(jax.random.key(1), problem, [0.9, 1.0], num_samples=2**14)
    assert [alone.value, among.value[1]] == pytest.approx([1.5, 1.5], abs=0.02)
    assert alone.num_failed == pytest.approx(2**13, rel=0.05) and models.mentions(alone, "failed")
