import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import special as jspecial
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxdesign as jd
from tests import mixed, models

THETA, DOSES = np.array([0.3, 1.2]), np.array([-1.0, 0.2, 1.5])
BASIS = np.column_stack([np.ones(3), DOSES])
LOCAL = jd.Particles(THETA[None])


def _normal(mean, sd):
    return (
        lambda key, theta, x: mean(theta, x) + sd(theta, x) * jax.random.normal(key, x.shape),
        lambda y, theta, x: jstats.norm.logpdf(y, mean(theta, x), sd(theta, x)).sum(),
    )


def _binary(link):
    return (
        lambda key, theta, x: jax.random.bernoulli(key, link(theta[0] + theta[1] * x)),
        lambda y, theta, x: jstats.bernoulli.logpmf(y, link(theta[0] + theta[1] * x)).sum(),
    )


def _growth(theta, x):
    return jnp.exp(theta[0] + theta[1] * x)


LINE = BASIS @ THETA
# The functions, each run's weight in the information matrix, and the tolerance.
FAMILIES = {
    "proportional": (
        _normal(_growth, lambda *given: 0.2 * _growth(*given)),
        np.full(3, 27.0),
        1e-4,
    ),
    "logistic": (_binary(jax.nn.sigmoid), special.expit(LINE) * special.expit(-LINE), 1e-4),
    "probit": (
        _binary(jspecial.ndtr),
        stats.norm.pdf(LINE) ** 2 / special.ndtr(LINE) / special.ndtr(-LINE),
        1e-3,
    ),
}


def value(functions, utility, design=DOSES):
    problem = jd.Problem(jd.Model(mixed.PRIOR, *functions), jd.spaces.Box(-2, 2, 3), utility, LOCAL)
    return jd.evaluate(jax.random.key(0), problem, design, num_samples=256).value


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.brief
def test_the_determinant_against_its_closed_form(family):
    functions, weights, tolerance = FAMILIES[family]
    expected = np.linalg.slogdet((BASIS.T * weights) @ BASIS)[1]
    assert value(functions, jd.utilities.fisher()) == pytest.approx(expected, abs=tolerance)


def test_correlated_normal_readings_with_a_variance_component(key):
    def simulate(key, theta, x):
        shared, *own = jax.random.normal(key, (4,))
        return theta[0] * x + theta[1] * shared + jnp.array(own)

    def covariance(theta):
        return jnp.eye(3) + theta[1] ** 2

    def log_likelihood(y, theta, x):
        return jstats.multivariate_normal.logpdf(y, theta[0] * x, covariance(theta))

    inverse = np.linalg.inv(covariance(THETA))
    of_spread = (2 * THETA[1] * inverse.sum()) ** 2 / 2
    expected = np.log(DOSES @ inverse @ DOSES * of_spread)
    assert value((simulate, log_likelihood), jd.utilities.fisher()) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("law", [dist.Laplace, *models.slow(dist.Gumbel)])
def test_kinked_or_skewed_noise_by_the_variance_of_the_score(law):
    functions = (
        lambda key, theta, x: law(theta[0] + theta[1] * x).sample(key),
        lambda y, theta, x: law(theta[0] + theta[1] * x).log_prob(y).sum(),
    )
    expected = np.linalg.slogdet(BASIS.T @ BASIS)[1]
    assert value(functions, jd.utilities.fisher()) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("log_mean", [6.0, *models.slow(-4.0, 0.3)])
def test_counts_of_any_size_are_summed(key, log_mean):
    theta = np.array([log_mean, 1.0])
    model = jd.from_distribution(mixed.PRIOR, lambda theta, x: dist.Poisson(_growth(theta, x)))
    problem = jd.Problem(
        model, jd.spaces.Box(-2, 2, 3), jd.utilities.fisher(), jd.Particles(theta[None])
    )
    found = jd.evaluate(key, problem, DOSES)
    expected = np.linalg.slogdet((BASIS.T * np.exp(BASIS @ theta)) @ BASIS)[1]
    assert found.value == pytest.approx(expected, abs=2e-3)
    assert found.stderr < 1e-3


def _of_counts(key, law):
    model = jd.from_distribution(mixed.PRIOR, lambda theta, x: law(_growth(theta, x)))
    problem = jd.Problem(model, jd.spaces.Box(-2, 2, 3), jd.utilities.fisher(), LOCAL)
    return jd.evaluate(key, problem, DOSES)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "concentration"), [(20, 0.7), (0.1, 0.02)])
def test_skewed_counts_get_a_longer_list(key, size, concentration):
    """Their chances fall too steeply for every second value, or their variance is in the tail."""
    found = _of_counts(key, lambda mean: dist.NegativeBinomial2(size * mean, concentration))
    weights = 1 / (np.exp(-LINE) / size + 1 / concentration)
    expected = np.linalg.slogdet((BASIS.T * weights) @ BASIS)[1]
    assert found.value == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_counts_that_a_list_would_miss_are_simulated(key):
    """A fifth of them are zeros, which evenly spaced values cannot stand for."""
    found = _of_counts(key, lambda mean: dist.ZeroInflatedPoisson(0.2, 500 * mean))
    expected = np.linalg.slogdet((BASIS.T * 0.8 * 500 * np.exp(LINE)) @ BASIS)[1]
    assert found.value == pytest.approx(expected, abs=0.005 + 4 * found.stderr)


def test_the_other_criteria_and_a_nuisance():
    functions, weights, _ = FAMILIES["logistic"]
    covariance = np.linalg.inv((BASIS.T * weights) @ BASIS)
    utility = (
        jd.utilities.fisher("A") + 10 * jd.utilities.fisher("E") + jd.utilities.fisher(about=1)
    )
    expected = (
        -np.trace(covariance) + 10 / np.linalg.eigvalsh(covariance)[-1] - np.log(covariance[1, 1])
    )
    assert value(functions, utility) == pytest.approx(expected, abs=1e-3)


def test_the_local_logistic_design(key):
    model = jd.Model(mixed.PRIOR, *FAMILIES["logistic"][0])
    result = jd.optimize(
        key, jd.Problem(model, jd.spaces.Times(2, -5, 5), jd.utilities.fisher(), LOCAL)
    )
    np.testing.assert_allclose(THETA[0] + THETA[1] * result.design, [-1.5434, 1.5434], atol=0.1)


def test_a_singular_matrix_names_its_parameters(key):
    prior = {name: stats.lognorm(0.3) for name in ("dose", "volume", "rate")}
    functions = _normal(
        lambda theta, t: theta["dose"] / theta["volume"] * jnp.exp(-theta["rate"] * t),
        lambda *_: 0.1,
    )
    model, space = jd.Model(prior, *functions), jd.spaces.Times(3, 0, 2)
    with pytest.raises(ValueError, match="dose and volume cannot be told apart"):
        jd.optimize(key, jd.Problem(model, space, jd.utilities.fisher()))
    rate = jd.Problem(model, space, jd.utilities.fisher(about="rate"))
    assert not jd.evaluate(key, rate, [0, 1, 2], num_samples=64).warnings


def _in_normal_noise(prior, mean):
    return jd.from_distribution(prior, lambda theta, x: dist.Normal(mean(theta, x)))


def test_units_and_conditioning_do_not_matter(key):
    units, x = np.array([3e12, 1, 1e-9, 1, 1, 1]), np.linspace(0, 1, 8)
    model = _in_normal_noise(jd.Particles(units[None]), lambda b, x: jnp.polyval(b / units, x))
    found = jd.evaluate(key, jd.Problem(model, jd.spaces.Box(0, 1, 8), jd.utilities.fisher()), x)
    exact = 2 * np.log(np.linalg.svd(np.vander(x, 6), compute_uv=False) / units).sum()
    assert found.value == pytest.approx(exact, abs=0.02) and not found.warnings


def test_rivals_are_averaged_for_each_parameter(key):
    rivals = [_in_normal_noise(dist.Normal(jnp.zeros(size), 1), jnp.polyval) for size in (2, 3)]
    x = np.array([-1, 0, 0.5, 1])
    problem = jd.Problem(jd.rivals(rivals, [1, 3]), jd.spaces.Box(-1, 1, 4), jd.utilities.fisher())
    each = [np.linalg.slogdet(np.vander(x, n).T @ np.vander(x, n))[1] / n for n in (2, 3)]
    found = jd.evaluate(key, problem, x)
    assert found.value == pytest.approx(
        np.average(each, weights=[1, 3]), abs=4 * found.stderr + 1e-3
    )
