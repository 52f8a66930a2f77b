"""Small models with known answers. Tests share them, and so share their compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxdesign as jd
from jaxdesign.examples.regression import regression

NORMAL = jd.Prior(jax.random.normal, jstats.norm.logpdf)
UNIFORM = jd.Prior(jax.random.uniform, jstats.uniform.logpdf)
EXPONENTIAL = jd.Prior(jax.random.exponential, jstats.expon.logpdf)
UNIT = jd.spaces.Box(0, 1)


def scaled(key, theta, design):
    return theta * design + jax.random.normal(key, jnp.shape(design))


def scaled_log_likelihood(data, theta, design):
    return jstats.norm.logpdf(data, theta * design).sum()


SLOPE = jd.Model(NORMAL, scaled)
SLOPE_WITH_LIKELIHOOD = jd.Model(NORMAL, scaled, scaled_log_likelihood)


def _linear(scale, noise, key, theta, design):
    return noise * (design @ (theta / scale) + jax.random.normal(key, (len(design),)))


def linear(num_parameters, num_data, nats, theta_unit=1.0, data_unit=1.0):
    """A linear-Gaussian problem, and a design whose information gain is `nats`."""
    matrix = np.random.default_rng(num_data).normal(size=(num_data, num_parameters))
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    factors = np.geomspace(1e-3, 1e2, 20_000)
    gains = np.log1p(factors[:, None] ** 2 * squares).sum(axis=1) / 2
    partial = jax.tree_util.Partial
    prior = jd.Prior(partial(_spread, np.full(num_parameters, theta_unit)))
    model = jd.Model(prior, partial(_linear, np.array(theta_unit), np.array(data_unit)))
    space = jd.spaces.Box(-1e3, 1e3, shape=matrix.shape)
    return jd.Problem(model, space), matrix * np.interp(nats, gains, factors)


def _spread(scales, key):
    return scales * jax.random.normal(key, scales.shape)


def two_peaks(data, theta, design):
    """A wide low mode at 0.25 and a narrow high one at 0.85."""
    wide, narrow = (
        jnp.exp(-(((design - at) / sd) ** 2) / 2) for at, sd in ((0.25, 0.15), (0.85, 0.01))
    )
    return (0.2 + wide + 1.3 * narrow) * jnp.exp(0.3 * theta) + 0.1 * (data - theta * design)


TWO_PEAKS = jd.Problem(SLOPE, UNIT, two_peaks)

_WAITS = np.random.default_rng(0).exponential(1 / 1.5, 20)
_PAPER = regression(1)
_GAMMA, _BETA = stats.gamma(21, scale=1 / (1 + _WAITS.sum())), stats.beta(2, 12)
# Model, observations, and the exact posterior's mean and sd.
POSTERIORS = {
    "paper": (_PAPER.models[True], _PAPER.observed, _PAPER.mean, np.diag(_PAPER.covariance) ** 0.5),
    "skewed": (
        jd.Model(
            EXPONENTIAL,
            lambda key, rate, design: jax.random.exponential(key, (20,)) / rate,
            lambda data, rate, design: jnp.sum(jnp.log(rate) - rate * data),
        ),
        jd.Observed(_WAITS, 0.0),
        _GAMMA.mean(),
        _GAMMA.std(),
    ),
    "discrete": (
        jd.Model(
            UNIFORM,
            lambda key, chance, design: (jax.random.uniform(key, (12,)) < chance).sum(),
            lambda count, chance, design: jstats.binom.logpmf(count, 12, chance),
        ),
        jd.Observed(1, 0.0),
        _BETA.mean(),
        _BETA.std(),
    ),
}


def slow(*values):
    """As parameters of a test, which only `make test-all` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def mentions(result, words):
    return any(words in warning for warning in result.warnings)


def gain(model, space, design, about=None, **options):
    problem = jd.Problem(model, space, jd.utilities.information_gain(about, **options))
    return jd.evaluate(jax.random.key(0), problem, design, num_samples=4096).value
