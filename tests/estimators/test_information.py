"""Gains beyond a contrastive bound's ceiling, likelihoods found from simulators, and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxdesign as jd
from tests import models

WIDE = jd.spaces.Box(0, 1e4)
SIZE = 6
VECTOR = jd.Prior(lambda key: jax.random.normal(key, (SIZE,)), jstats.norm.logpdf)
DIRECT = jd.Model(
    VECTOR,
    lambda key, theta, design: theta * design + jax.random.normal(key, (SIZE,)),
    models.scaled_log_likelihood,
)


def entropy_of_a_blurred(density, grid):
    """Of a variable plus standard normal noise, less the noise's own: the gain about it."""
    step = grid[1] - grid[0]
    blurred = np.convolve(density * step, stats.norm.pdf(np.arange(-8, 8, step)))
    return special.entr(blurred).sum() * step - stats.norm.entropy()


def is_bracketed(found, exact):
    assert found.value == pytest.approx(exact, abs=0.05, rel=0.01)
    assert found.bounds[0] - found.stderr < exact < found.bounds[1] + found.stderr
    assert (found.kind, found.warnings) == ("estimate", [])


@pytest.mark.brief
def test_forty_nats_with_a_likelihood(key):
    found = jd.evaluate(key, jd.Problem(DIRECT, WIDE), 1000.0, num_samples=4096)
    is_bracketed(found, SIZE * np.log1p(1e6) / 2)


@pytest.mark.brief
def test_forty_nats_from_the_simulator_alone(key):
    problem = jd.Problem(jd.Model(VECTOR, DIRECT.simulate.value), WIDE)
    found = jd.evaluate(key, problem, 1000.0, num_samples=4096)
    assert found.value == pytest.approx(SIZE * np.log1p(1e6) / 2, rel=0.01)
    assert found.kind == "lower bound" and "recovered" in found.estimator


@pytest.mark.slow
def test_a_second_mode_and_a_bounded_prior(key):
    """The sign of theta is never learned. A search from the truth would add log 2 for it."""
    prior = jd.Prior(
        lambda key: jax.random.uniform(key, minval=-1), lambda x: jstats.uniform.logpdf(x, -1, 2)
    )
    model = jd.Model(
        prior,
        lambda key, theta, design: models.scaled(key, jnp.abs(theta), design),
        lambda data, theta, design: models.scaled_log_likelihood(data, jnp.abs(theta), design),
    )
    found = jd.evaluate(key, jd.Problem(model, WIDE), 1e4, num_samples=8192)
    grid = np.arange(0, 1e4, 0.1)
    is_bracketed(found, entropy_of_a_blurred(np.full(len(grid), 1e-4), grid))
    assert "proposal" in found.estimator


def test_a_nuisance_is_integrated_out(key):
    def mean(theta, design):
        return design * jnp.array([theta["effect"] + theta["nuisance"], 0.1 * theta["nuisance"]])

    model = jd.Model(
        {"effect": models.NORMAL, "nuisance": models.NORMAL},
        lambda key, theta, design: mean(theta, design) + jax.random.normal(key, (2,)),
        lambda data, theta, design: jstats.norm.logpdf(data, mean(theta, design)).sum(),
    )
    problem = jd.Problem(model, WIDE, jd.utilities.information_gain("effect"))
    rows = 500 * np.array([[1, 1], [0, 0.1]])
    exact = -np.log(np.linalg.inv(np.eye(2) + rows.T @ rows)[0, 0]) / 2
    is_bracketed(jd.evaluate(key, problem, 500.0, num_samples=8192), exact)


@pytest.mark.slow
def test_lost_readings_from_the_simulator_alone(key):
    def simulate(key, theta, design):
        noise_key, loss_key = jax.random.split(key)
        is_lost = jax.random.uniform(loss_key, (8,)) < 0.4
        return jnp.where(is_lost, -999, theta * design + jax.random.normal(noise_key, (8,)))

    problem = jd.Problem(jd.Model(models.NORMAL, simulate), WIDE)
    found, kept = jd.evaluate(key, problem, 2.0, num_samples=8192), np.arange(9)
    exact = stats.binom.pmf(kept, 8, 0.6) @ np.log1p(4 * kept) / 2
    assert exact - 0.03 - 4 * found.stderr < found.value < exact + 4 * found.stderr
    assert "learned likelihood" in found.estimator


def test_noise_that_grows_with_theta_from_the_simulator_alone(key):
    """Only the spread of the data tells of theta, so the likelihood's log scale is all there is."""
    model = jd.Model(
        models.NORMAL, lambda key, theta, d: jnp.exp(d * theta) * jax.random.normal(key, (4,))
    )
    found = jd.evaluate(key, jd.Problem(model, models.UNIT), 1.0, num_samples=8192)
    grid = np.linspace(-14, 10, 4801)
    noise = stats.chi2.pdf(np.exp(2 * grid), 4) * 2 * np.exp(2 * grid)  # of the log of their norm
    total = np.convolve(noise, stats.norm.pdf(np.arange(-8, 8, 0.005))) * 0.005
    exact = (special.entr(total).sum() - special.entr(noise).sum()) * 0.005
    assert "recovered" in found.estimator
    assert found.value == pytest.approx(exact, abs=0.02 + 3 * found.stderr)


@pytest.mark.slow
def test_four_effects_that_are_each_on_or_off(key):
    def sample(key):
        on_key, size_key = jax.random.split(key)
        return {
            "on": jax.random.bernoulli(on_key, shape=(4,)),
            "size": jax.random.normal(size_key, (4,)),
        }

    model = jd.Model(
        jd.Prior(sample, lambda theta: jstats.norm.logpdf(theta["size"])),
        lambda key, x, d: d * x["on"] * x["size"] + jax.random.normal(key, (4,)),
        lambda y, x, d: jstats.norm.logpdf(y, d * x["on"] * x["size"]).sum(),
    )
    grid = np.arange(-800, 800, 0.02)
    mixed = (stats.norm.pdf(grid) + stats.norm.pdf(grid, 0, np.hypot(1, 100))) / 2
    exact = 4 * (special.entr(mixed).sum() * 0.02 - stats.norm.entropy())
    found = jd.evaluate(key, jd.Problem(model, WIDE), 100.0, num_samples=4096)
    assert found.value == pytest.approx(exact, abs=0.1 + 3 * found.stderr)


@pytest.mark.slow
def test_a_hundred_parameters(key):
    rows = np.random.default_rng(0).normal(size=(8, 100))
    model = jd.Model(
        jd.Prior(lambda key: jax.random.normal(key, (100,)), jstats.norm.logpdf),
        lambda key, theta, d: d * (rows @ theta) + jax.random.normal(key, (8,)),
        lambda y, theta, d: jstats.norm.logpdf(y, d * (rows @ theta)).sum(),
    )
    found = jd.evaluate(key, jd.Problem(model, WIDE), 1.0, num_samples=1024)
    assert found.value == pytest.approx(
        np.linalg.slogdet(np.eye(8) + rows @ rows.T)[1] / 2, rel=0.03
    )
