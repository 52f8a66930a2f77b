"""Beliefs from earlier data: their draws and their density must agree."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign.beliefs.densities import with_density
from jaxdesign.models import programs
from tests import models


def test_the_fitted_density_of_skewed_draws_is_theirs():
    """It fails without the Jacobian, which varies by several nats over these points."""
    exact = stats.lognorm(0.8)
    draws = jd.Particles(exact.rvs(4000, random_state=0))
    places = exact.ppf(np.linspace(0.02, 0.98, 25)).astype(np.float32)
    gaps = programs.log_densities(with_density(draws, draws), places) - exact.logpdf(places)
    assert np.ptp(gaps) < 0.3


@pytest.mark.slow
def test_a_thousand_draws_of_a_sharp_normal(key):
    generator = np.random.default_rng(1)
    earlier, runs = generator.normal(size=(2, 4)), generator.uniform(-1, 1, (4, 4))
    covariance = np.linalg.inv(np.eye(4) + earlier.T @ earlier / 0.09)
    draws = jd.Particles(generator.multivariate_normal(np.zeros(4), covariance, 1000))
    model = jd.from_distribution(dist.Normal(jnp.zeros(4), 1), lambda b, x: dist.Normal(x @ b, 0.1))
    found = jd.evaluate(key, jd.Problem(model, jd.spaces.Box(-1, 1, (4, 4)), belief=draws), runs)
    exact = np.linalg.slogdet(np.eye(4) + runs @ covariance @ runs.T / 0.01)[1] / 2
    assert found.value == pytest.approx(exact, abs=3 * found.stderr) and found.stderr < 0.1


@pytest.mark.slow
def test_draws_on_curved_ridges(key):
    z = np.random.default_rng(1).normal(size=(4000, 4))
    draws = jd.Particles(np.c_[z[:, :2], z[:, :2] ** 2 + 0.05 * z[:, 2:]])

    def outcome(theta, d):
        return dist.Normal(d * jnp.r_[theta[:2], (theta[2:] - theta[:2] ** 2) / 0.05])

    problem, designs = (
        jd.Problem(jd.from_distribution(draws, outcome), jd.spaces.Box(0, 10)),
        np.array([0.3, 8]),
    )
    np.testing.assert_allclose(
        jd.evaluate(key, problem, designs).value, 2 * np.log1p(designs**2), rtol=0.06
    )


@pytest.mark.slow
def test_too_few_draws_are_warned_of(key):
    draws = jd.Particles(np.repeat(np.random.default_rng(0).normal(size=80), 10))
    problem = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 9), belief=draws)
    assert models.mentions(jd.evaluate(key, problem, 3.0), "too few draws")


@pytest.mark.slow
def test_a_posterior_with_many_modes_keeps_its_own_density(key):
    model = jd.from_distribution(
        dist.Uniform(0.0, 10.0), lambda rate, t: dist.Normal(jnp.cos(rate * t), 0.01)
    )
    belief = jd.posterior(key, model, jd.Observed(0.3, 12.0))
    found = jd.evaluate(key, jd.Problem(model, jd.spaces.Box(0, 20), belief=belief), 12.0)
    assert found.value == pytest.approx(np.log(2) / 2, abs=0.04)  # the same reading, once more


@pytest.mark.parametrize("truth", [0.0, 1.0])
def test_power_is_that_of_the_test_under_the_prior(truth, key):
    utility = jd.utilities.assurance(lambda theta: theta > 0, 0.95, analysis="prior")
    problem = jd.Problem(
        models.SLOPE_WITH_LIKELIHOOD, jd.spaces.Box(0, 9), utility, jd.Particles([truth])
    )
    found = jd.evaluate(key, problem, 2.0)
    exact = stats.norm.sf(stats.norm.ppf(0.95) * 5**0.5 / 2 - 2 * truth)
    assert found.value == pytest.approx(exact, abs=0.005 + 4 * found.stderr) and not found.warnings


def test_a_belief_that_passes_without_data_is_warned_of(key):
    utility = jd.utilities.assurance(lambda theta: theta > -2)
    assert models.mentions(
        jd.evaluate(key, jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT, utility), 1.0),
        "no data",
    )


def test_fisher_says_that_a_pilot_is_not_counted(key):
    belief = jd.posterior(key, models.SLOPE_WITH_LIKELIHOOD, jd.Observed(1.0, 1.0))
    found = jd.evaluate(
        key,
        jd.Problem(models.SLOPE_WITH_LIKELIHOOD, models.UNIT, jd.utilities.fisher(), belief),
        0.5,
    )
    assert found.value == pytest.approx(np.log(0.25), abs=1e-3) and models.mentions(found, "fixed=")


def _reading(rate, x):
    return dist.Normal(rate * x, 0.5)


@pytest.mark.slow
def test_lognormal_subjects_one_of_whom_missed_a_visit(key):
    """It fails without the Jacobian of the effects' coordinates."""
    model = jd.population(
        models.NORMAL,
        lambda mu: dist.LogNormal(mu, 1.0),
        lambda key, rate, mu, x: _reading(rate, x).sample(key),
        lambda y, rate, mu, x: _reading(rate, x).log_prob(y).sum(),
        num_subjects=4,
    )
    data, x = np.array([[0.3, 0.1], [0.4, np.nan], [1.2, 1.5], [-0.2, 0.6]]), np.array([1.0, 2.0])
    mus, logs = np.linspace(-5, 5, 401), np.linspace(-10, 4, 1401)
    each = np.exp(np.nansum(stats.norm.logpdf(data, np.exp(logs)[:, None, None] * x, 0.5), axis=2))
    shares = stats.norm.pdf(mus) * (stats.norm.pdf(logs, mus[:, None]) @ each).prod(axis=1)
    belief = jd.posterior(key, model, jd.Observed(data, x))
    assert belief.method == "subjects"
    assert belief.mean() == pytest.approx(shares @ mus / shares.sum(), abs=0.06)


def rings(generator, count):
    angles = generator.uniform(0, 2 * np.pi, (count, 15))
    flat = np.c_[np.sin(angles), np.cos(angles)] + 0.02 * generator.normal(size=(count, 30))
    return flat @ stats.ortho_group.rvs(30, random_state=generator)


def test_a_normal_in_many_dimensions_is_told_from_rings():
    generator = np.random.default_rng(0)
    normal = generator.normal(size=(1000, 30)) @ generator.normal(size=(30, 30))
    beliefs = map(jd.Particles, (normal, rings(generator, 1000)))
    assert [with_density(draws, draws).is_normal for draws in beliefs] == [True, False]


@pytest.mark.slow
def test_a_gain_far_beyond_what_the_draws_alone_can_show(key):
    generator = np.random.default_rng(2)
    model = jd.from_distribution(dist.Normal(jnp.zeros(30)), lambda b, x: dist.Normal(x * b, 0.2))
    plain, curved = (
        jd.evaluate(key, jd.Problem(model, models.UNIT, belief=jd.Particles(draws)), 1.0)
        for draws in (generator.normal(size=(1000, 30)), rings(generator, 1000))
    )
    # A sample's log determinant is too low by d (d + 1) / 2n.
    assert plain.value == pytest.approx(15 * np.log(26) - 0.23, abs=4 * plain.stderr)
    assert not plain.warnings
    assert models.mentions(curved, "describes them well") and curved.kind == "lower bound"
    # Each ring's readings have about the entropy of its circle and of one normal across it.
    assert curved.bounds[0] < 15 * np.log(2 * np.pi / (0.2 * 4.13)) < curved.bounds[1]
