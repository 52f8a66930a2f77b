"""`fisher` at runs where the likelihood is finite, but plain differentiation gives NaN."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxdesign as jd
from jaxdesign.core import derivatives
from jaxdesign.spaces import Box, Choice, Runs

THETA = np.array([0.2, 0.0, 1.5])  # the floor, the log of the halfway dose, and the steepness
LOCAL, PRIOR = jd.Particles(THETA[None]), dist.Normal(THETA, 0.05)


def on_logs(theta, dose):
    return theta[0] + 0.6 / (1 + jnp.exp(-theta[2] * (jnp.log(dose) - theta[1])))


def by_power(theta, dose):
    return theta[0] + 0.6 - 0.6 / (1 + (dose / jnp.exp(theta[1])) ** theta[2])


def by_ratio(theta, dose):
    return theta[0] + 0.6 * jax.nn.sigmoid(theta[2] * jnp.log(dose / jnp.exp(theta[1])))


def in_a_loop(theta, doses):
    return jax.lax.map(lambda x: jax.lax.cond(x < 9, on_logs, by_power, theta, x), doses)


def slopes(doses):
    doses = np.asarray(doses, float)
    share = doses**1.5 / (1 + doses**1.5)
    bend = 0.6 * share * (1 - share)
    return np.stack([doses**0, -1.5 * bend, bend * np.log(np.where(doses > 0, doses, 1))], axis=1)


def log_determinant(doses, variances=0.01):
    return np.linalg.slogdet(slopes(doses).T / variances @ slopes(doses))[1]


def problem(space, noise=lambda mean: dist.Normal(mean, 0.1)):
    model = jd.from_distribution(PRIOR, lambda theta, dose: noise(on_logs(theta, dose)))
    return jd.Problem(model, space, jd.utilities.fisher(), belief=LOCAL)


@pytest.mark.parametrize("curve", [on_logs, by_power, by_ratio, in_a_loop])
def test_the_slopes_at_a_control(curve):
    doses = np.array([0, 0.5, 3], np.float32)
    found = jax.jit(lambda theta: derivatives.jacobian(lambda t: curve(t, doses), theta))(THETA)
    np.testing.assert_allclose(found, slopes(doses), atol=1e-6)


def test_an_infinite_slope_stays_so_and_a_zero_one_follows_the_design():
    assert np.isinf(derivatives.jacobian(jnp.sqrt, jnp.zeros(1))).all()
    slope_at = lambda x: derivatives.jacobian(lambda theta: theta * x, jnp.ones(1)).sum()  # noqa: E731
    assert jax.grad(slope_at)(0.0) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise, variance",
    [
        (lambda mean: dist.Normal(mean, 0.1), lambda mean: 0.01),
        (dist.Bernoulli, lambda mean: mean * (1 - mean)),
        (lambda mean: dist.Binomial(5, mean), lambda mean: mean * (1 - mean) / 5),
        (dist.Poisson, lambda mean: mean),
    ],
)
def test_the_criterion_with_a_control(noise, variance, key):
    doses = np.array([0, 0.5, 3])
    found = jd.evaluate(key, problem(Runs(Box(0, 9), 3), noise), doses)
    exact = log_determinant(doses, variance(np.asarray(on_logs(THETA, doses))))
    assert found.value == pytest.approx(exact, abs=0.01) and not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("one", [Choice([0, 0.3, 0.6, 1, 2, 4]), Box(0, 4)])
def test_the_best_design_has_a_control(one, key):
    found = jd.optimize(key, problem(Runs(one, 3)))
    best = max(map(log_determinant, itertools.combinations([0, 0.3, 0.6, 1, 2, 4], 3)))
    assert found.design.min() < 0.01 and not found.warnings
    assert found.utility == pytest.approx(log_determinant(found.design), abs=0.01)
    assert found.utility > best - 0.01


@pytest.mark.slow
def test_the_gradient_beside_a_control(key):
    doses, utility = np.array([0, 0.5, 3]), jd.expected_utility(problem(Runs(Box(0, 9), 3)))
    found = jax.grad(utility, 1)(key, doses)
    steps = 1e-5 * np.eye(3)[1:]
    exact = [(log_determinant(doses + x) - log_determinant(doses - x)) / 2e-5 for x in steps]
    assert np.isfinite(found[0])
    np.testing.assert_allclose(found[1:], exact, rtol=0.01)


@pytest.mark.slow
def test_a_campaign_counts_a_control_and_proposes_one(key):
    wide = problem(Choice([0, 0.5, 3]))
    for seen, wanted in (([0.5, 3], 0), ([0, 3], 0.5)):
        campaign = jd.Campaign(jd.Problem(wide.model, wide.space, wide.utility))
        for dose in seen:
            campaign.observe(key, on_logs(THETA, float(dose)), dose)
        proposal = campaign.propose(key)
        assert proposal.design == wanted and not proposal.warnings
