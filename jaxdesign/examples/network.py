"""Which stations of a monitoring network to keep, after Mueller, Sanso and De Iorio (2004)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxdesign as jd

NOISE_SD = 0.5
STATIONS = np.random.default_rng(1).random((20, 2))
COVARIANCE = np.exp(-np.linalg.norm(STATIONS[:, None] - STATIONS[None], axis=-1) / 0.4)
_ROOT = np.linalg.cholesky(COVARIANCE)
_ALL = np.arange(len(STATIONS))
_FIELD = jd.Prior(lambda key: _ROOT @ jax.random.normal(key, (len(STATIONS),)))


def _read(key: jax.Array, field: jax.Array, stations: jax.Array) -> jax.Array:
    return field[stations] + NOISE_SD * jax.random.normal(key, stations.shape)


def _unobserved(stations: jax.Array) -> jax.Array:
    return (_ALL[:, None] != stations[None]).all(axis=1)


def _upkeep(stations: jax.Array) -> jax.Array:
    """Stations cost more the further they are from the depot at the origin."""
    return jnp.linalg.norm(jnp.asarray(STATIONS)[stations], axis=1).sum()


@functools.cache
def monitoring_network(num_stations: int = 5) -> jd.Problem:
    """Stations among 20 on a Gaussian field, chosen to predict the others at a low cost.

    The utility counts readings predicted to within 0.5 and correct calls of readings above 1,
    less a tenth of the squared error and the stations' upkeep.

    Args:
        num_stations: How many to choose.
    """
    utility = (
        jd.utilities.coverage(_ALL, 0.5, where=_unobserved)
        + jd.utilities.exceedance(_ALL, 1.0, where=_unobserved)
        + 0.1 * jd.utilities.prediction_error(_ALL, where=_unobserved)
        - 0.2 * jd.utilities.cost(_upkeep)
    )
    return jd.Problem(
        jd.Model(_FIELD, _read), jd.spaces.Subset(len(STATIONS), num_stations), utility
    )
