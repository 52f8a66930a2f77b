"""Models whose data are independent normals, from a function that gives their means and sds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxdesign as jd

Moments = Callable[[Any, Any], tuple[Any, Any]]


@functools.cache  # the same functions each time, so that compiled programs are reused
def normal_model(prior: Any, moments: Moments, likelihood: bool) -> jd.Model:
    def simulate(key: jax.Array, theta: Any, design: Any) -> jax.Array:
        mean, sd = moments(theta, design)
        return mean + sd * jax.random.normal(key, jnp.shape(mean))

    def log_likelihood(data: Any, theta: Any, design: Any) -> jax.Array:
        mean, sd = moments(theta, design)
        precision, constant = 1 / sd, jnp.sum(jnp.log(sd * 2.506628275) + jnp.zeros_like(mean))
        return -jnp.sum(((data - mean) * precision) ** 2) / 2 - constant

    return jd.Model(prior, simulate, log_likelihood if likelihood else None)


def normal_prior(mean: Any, sd: Any) -> jd.Prior:
    return jd.Prior(
        lambda key: mean + sd * jax.random.normal(key, jnp.shape(mean)),
        lambda theta: jax.scipy.stats.norm.logpdf(theta, mean, sd),
    )
