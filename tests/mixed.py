"""A linear mixed model, whose gain and posterior have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxdesign as jd

EFFECT_SDS, NOISE = np.array([0.6, 0.3]), 0.5
PRIOR = jd.Prior(lambda key: jax.random.normal(key, (2,)), stats.norm.logpdf)


def effects(theta):
    return jd.Prior(
        lambda key: theta + EFFECT_SDS * jax.random.normal(key, (2,)),
        lambda subject: stats.norm.logpdf(subject, theta, EFFECT_SDS),
    )


def simulate(key, subject, theta, times):
    return subject[0] + subject[1] * times + NOISE * jax.random.normal(key, jnp.shape(times))


def log_likelihood(data, subject, theta, times):
    return stats.norm.logpdf(data, subject[0] + subject[1] * times, NOISE).sum()


def model(num_subjects, likelihood=True):
    known = log_likelihood if likelihood else None
    return jd.population(PRIOR, effects, simulate, known, num_subjects=num_subjects)


def regression(times):
    """The basis, and its product with the precision of one subject's readings."""
    basis = np.column_stack([np.ones(len(times)), times])
    covariance = (basis * EFFECT_SDS**2) @ basis.T + NOISE**2 * np.eye(len(times))
    return basis, np.linalg.solve(covariance, basis)


def precision(sizes, rows):
    return np.eye(2) + sum(
        n * basis.T @ weighted for n, (basis, weighted) in zip(sizes, map(regression, rows))
    )


def gain(sizes, rows):
    return np.linalg.slogdet(precision(sizes, rows))[1] / 2
