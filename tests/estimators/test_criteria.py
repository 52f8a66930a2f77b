import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdesign as jd
from jaxdesign import utilities
from tests import exact, models

WIDE = jd.spaces.Box(0, 1e4)
SKEWED = jd.Model(
    models.EXPONENTIAL,
    lambda key, theta, design: theta * design + jax.random.logistic(key),
    lambda data, theta, design: jax.scipy.stats.logistic.logpdf(data, theta * design),
)
THETAS, DATA = np.arange(0.005, 14, 0.01), np.arange(-12, 40, 0.05)


def skewed_joint(design):
    joint = np.exp(-THETAS)[:, None] * stats.logistic.pdf(DATA[None], design * THETAS[:, None])
    return joint / joint.sum()


def skewed_gain(design):
    """The data's entropy, less the logistic noise's."""
    return stats.entropy(skewed_joint(design).sum(axis=0)) + np.log(0.05) - 2


def agrees(found, expected, bias=0.0):
    assert (np.abs(found.value - np.asarray(expected)) <= 4 * found.stderr + bias).all(), found


def test_plain_utility_matches_the_papers_closed_form(key):
    problem, designs = jd.examples.paper(), [-1, -0.5, 0.5, 1]
    batch = jd.evaluate(key, problem, designs)
    agrees(batch, [4.8184, 7.3466, 8.4431, 9.4236])
    assert jd.evaluate(key, problem, 0.5).value == pytest.approx(batch.value[2])


@pytest.mark.slow
def test_nested_bounds_bracket_huan_and_marzouk(key):
    expected = np.array([3.008, 3.242, 3.171, 3.377])
    found = jd.evaluate(key, jd.examples.huan_marzouk(), [[0], [0.2], [0.5], [1]])
    np.testing.assert_allclose(found.value, expected, atol=0.02)
    assert (found.bounds[0] < expected + 0.002).all() and (expected - 0.002 < found.bounds[1]).all()
    assert "nested" in found.estimator and (found.kind, found.warnings) == ("estimate", [])


def test_a_small_inner_sample_shows_in_the_bounds(key):
    problem = jd.examples.huan_marzouk()
    small = jd.Problem(problem.model, problem.space, utilities.information_gain(num_inner=10))
    found = jd.evaluate(key, small, [1.0])
    assert found.bounds[0] < np.log(11) < 3.377 < found.bounds[1]
    assert found.kind == "lower bound" and models.mentions(found, "too small")


@pytest.mark.slow
def test_stderr_covers_shared_inner_samples():
    utility = utilities.information_gain(num_inner=16)
    problem = jd.Problem(models.SLOPE_WITH_LIKELIHOOD, WIDE, utility)
    runs = [
        jd.evaluate(jax.random.key(seed), problem, 2.0, num_samples=8192) for seed in range(200)
    ]
    values, errors = np.array([(run.value, run.stderr) for run in runs]).T
    assert np.mean(np.abs(values - values.mean()) < 2 * errors) >= 0.9


def test_marginal_entropy_applies_only_to_noise_of_fixed_entropy(key):
    utility = utilities.information_gain(method="marginal_entropy")
    found = jd.evaluate(key, jd.Problem(models.SLOPE_WITH_LIKELIHOOD, WIDE, utility), 2.0)
    agrees(found, np.log(5) / 2, 0.01)
    death = jd.examples.death_process(likelihood=True)
    with pytest.raises(ValueError, match="entropy does not depend"):
        jd.evaluate(key, jd.Problem(death.model, death.space, utility), [1.0])


@pytest.mark.parametrize(
    ("criterion", "method", "bias"),
    [
        ("gain", "marginal_entropy", 0.01),
        ("variance", "likelihood", 0.002),
        pytest.param("gain", "learned", 0.02, marks=pytest.mark.slow),
        ("variance", "mixture", 0.005),
    ],
)
def test_a_skewed_model_against_quadrature(key, criterion, method, bias):
    if criterion == "gain":
        utility, expected = utilities.information_gain, skewed_gain(3)
    else:
        utility, joint = utilities.posterior_variance, skewed_joint(3)
        expected = ((THETAS @ joint) ** 2 / joint.sum(axis=0)).sum() - THETAS**2 @ joint.sum(axis=1)
    problem = jd.Problem(SKEWED, WIDE, utility(method=method))
    agrees(jd.evaluate(key, problem, 3.0, num_samples=2**15), expected, bias)


@pytest.mark.parametrize("method", ["auto", "abc"])
def test_noise_has_no_information_at_any_scale(key, method):
    def simulate(key, theta, design):
        return jnp.where(design == 1, theta, 0) + 0.3 * design * jax.random.laplace(key)

    problem = jd.Problem(
        jd.Model(models.UNIFORM, simulate), WIDE, utilities.information_gain(method=method)
    )
    values = jd.evaluate(key, problem, [1e-3, 1e4, 1], num_samples=4096).value
    assert np.abs(values[:2]).max() < 0.05 < values[2]


@pytest.mark.parametrize(
    ("parameters", "data", "nats"),
    [(1, 1, 3.0), (3, 4, 0.1), pytest.param(5, 15, 3.0, marks=pytest.mark.slow)],
)
def test_linear_gaussian_gain_without_a_likelihood(key, parameters, data, nats):
    found = jd.evaluate(key, *models.linear(parameters, data, nats), num_samples=8192)
    assert found.value == pytest.approx(nats, abs=0.05, rel=0.05)
    assert found.kind == "lower bound"


def test_gain_does_not_depend_on_units(key):
    values = [
        jd.evaluate(key, *models.linear(1, 1, 1.0, *units)).value
        for units in [(1.0, 1.0), (1e-9, 1e8)]
    ]
    assert values[0] == pytest.approx(values[1], abs=2e-3)


@pytest.mark.slow
def test_death_process_information(key):
    assert exact.death_information([1.01, 2.62]) == pytest.approx(0.1711, abs=5e-4)
    found = jd.evaluate(key, jd.examples.death_process(2), [1.01, 2.62])
    assert found.value == pytest.approx(0.1711, abs=0.02)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("mixture", 0.02), ("likelihood", 0.02), ("abc", 0.05)]
)
def test_death_process_precision(key, method, tolerance):
    death = jd.examples.death_process(likelihood=True)
    utility = utilities.posterior_precision(jnp.exp, method=method)
    found = jd.evaluate(key, jd.Problem(death.model, death.space, utility), [1.6], num_samples=8192)
    assert found.value == pytest.approx(133.09, rel=tolerance)


def test_abc_with_several_simulations_and_rejection_control(key):
    utility = utilities.information_gain(
        method="abc", num_simulations=3, tolerance=0.2, rejection_control=0.5, num_inner=2048
    )
    found = jd.evaluate(key, jd.Problem(models.SLOPE, WIDE, utility), 2.0, num_samples=4096)
    agrees(found, np.log(5) / 2, 0.04)


@pytest.mark.slow
def test_gain_about_a_part_and_relative_to_the_prior(key):
    def simulate(key, theta, design):
        return design * theta["effect"] + theta["nuisance"] + jax.random.normal(key)

    model = jd.Model({"effect": models.NORMAL, "nuisance": models.NORMAL}, simulate)
    narrow = jd.Prior(lambda key: 1 + 0.5 * jax.random.normal(key))
    utility = utilities.information_gain("effect", relative_to="prior")
    problem = jd.Problem(model, WIDE, utility, {"effect": narrow, "nuisance": models.NORMAL})
    known = np.log(2) + (0.25 + 1) / 2 - 0.5
    agrees(jd.evaluate(key, problem, 4.0, num_samples=2**16), np.log(3) / 2 + known, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "mixture", "learned"])
def test_variance_and_prediction_criteria_in_one_weighted_sum(key, method):
    variance, at = 1 / 5, np.array([1.0, 3.0])
    spread = np.sqrt(1 + at**2 * variance)
    criteria = [
        (utilities.posterior_variance(method=method), -variance),
        (
            utilities.prediction_error(at, where=lambda d: jnp.array([1, 0]), method=method),
            -(spread[0] ** 2),
        ),
        (utilities.response_variance(jnp.multiply, at, method=method), -10 * variance),
        (utilities.coverage(at, 1.0, method=method), (2 * stats.norm.cdf(1 / spread) - 1).sum()),
        (
            utilities.exceedance(at, 0.0, method=method),
            (1 - np.arccos(np.sqrt(0.8 * at**2 / (1 + at**2))) / np.pi).sum(),
        ),
    ]
    if method == "learned":  # each trains its own networks
        criteria = criteria[2:3]
    total = sum(criterion for criterion, _ in criteria) - 0.5 * utilities.cost(jnp.square)
    found = jd.evaluate(
        key, jd.Problem(models.SLOPE_WITH_LIKELIHOOD, WIDE, total), 2.0, num_samples=2**15
    )
    agrees(found, sum(value for _, value in criteria) - 2, 0.02)


@pytest.mark.parametrize("method", ["likelihood", "mixture"])
@pytest.mark.slow
def test_skewed_predictions_against_quadrature(key, method):
    joint, response = skewed_joint(1), 2 * THETAS[:, None]
    miss = (response * joint).sum(axis=0) / joint.sum(axis=0) - response
    covered = stats.logistic.cdf(miss + 1.5) - stats.logistic.cdf(miss - 1.5)
    above = (joint * stats.logistic.sf(3 - response)).sum(axis=0)
    expected = (
        (joint * covered).sum()
        + np.maximum(above, joint.sum(axis=0) - above).sum()
        - 0.05 * ((joint * miss**2).sum() + stats.logistic.var())
    )
    total = (
        utilities.coverage(2.0, 1.5, method=method)
        + utilities.exceedance(2.0, 3.0, method=method)
        + 0.05 * utilities.prediction_error(2.0, method=method)
    )
    agrees(jd.evaluate(key, jd.Problem(SKEWED, WIDE, total), 1.0, num_samples=2**15), expected)


@pytest.mark.parametrize("method", ["likelihood", "mixture", "learned"])
@pytest.mark.slow
def test_discrimination_between_models_with_different_parameters(key, method):
    pair = jd.Prior(lambda key: jax.random.normal(key, (2,)))
    shifted = jd.Model(
        pair,
        lambda key, theta, design: design + theta.sum() + jax.random.normal(key),
        lambda data, theta, design: jax.scipy.stats.norm.logpdf(data, design + theta.sum()),
    )
    model = jd.rivals([models.SLOPE_WITH_LIKELIHOOD, shifted], [0.3, 0.7])
    grid = np.linspace(-20, 20, 4001)
    joint = np.stack(
        [0.3 * stats.norm.pdf(grid, 0, 10**0.5), 0.7 * stats.norm.pdf(grid, 3, 3**0.5)]
    )
    expected = 0.01 * (joint * np.log(joint / joint.sum(axis=0) / [[0.3], [0.7]])).sum()
    agrees(
        jd.evaluate(
            key,
            jd.Problem(model, WIDE, utilities.discrimination(method=method)),
            3.0,
            num_samples=2**14,
        ),
        expected,
        0.01,
    )
