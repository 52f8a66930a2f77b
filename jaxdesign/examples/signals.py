"""Nonlinear responses with normal noise."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdesign as jd
from jaxdesign.examples.normal import normal_model, normal_prior

_UNIFORM = jd.Prior(jax.random.uniform, lambda theta: jax.scipy.stats.uniform.logpdf(theta))
_SOURCES = normal_prior(np.zeros((2, 2)), 1.0)


def _response(theta: jax.Array, design: jax.Array) -> tuple[jax.Array, float]:
    return theta**3 * design**2 + theta * jnp.exp(-jnp.abs(0.2 - design)), 0.01


def huan_marzouk(num_experiments: int = 1, *, likelihood: bool = True) -> jd.Problem:
    """The nonlinear response of Huan and Marzouk (2013), with a local and a global optimum.

    Args:
        num_experiments: How many to plan.
        likelihood: Whether the model has one.
    """
    space = jd.spaces.Box(0, 1, shape=num_experiments, exchangeable=True)
    return jd.Problem(normal_model(_UNIFORM, _response, likelihood), space)


def _log_intensity(sources: jax.Array, points: jax.Array) -> tuple[jax.Array, float]:
    def signal(source: jax.Array) -> jax.Array:
        return 1 / (1e-4 + (points[:, 0] - source[0]) ** 2 + (points[:, 1] - source[1]) ** 2)

    return jnp.log(0.1 + signal(sources[0]) + signal(sources[1])), 0.5


def source_location(num_points: int = 30, *, likelihood: bool = True) -> jd.Problem:
    """Where to measure a signal from two hidden sources in the plane (Foster et al. 2021).

    Args:
        num_points: The measurements to plan.
        likelihood: Whether the model has one.
    """
    space = jd.spaces.Box(-4, 4, shape=(num_points, 2), exchangeable=True)
    return jd.Problem(normal_model(_SOURCES, _log_intensity, likelihood), space)
