"""The likelihood of a simulator whose noise only shifts and scales: a synthetic one (Wood 2010).

With its key fixed, such a simulator gives mean(theta) + scale(theta) * noise. Once the noise under
a few keys is known, simulating with them gives the mean and the scale without Monte Carlo error.
"""

import jax
import jax.numpy as jnp

from jaxdesign.core import gaussians, keys, trees
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.likelihoods.noise import Noise, student_location_scale
from jaxdesign.models.model import Model

_LEAST_REPEATS, _MOST_REPEATS = 512, 4096
_REPEATS_PER_READING = 64  # for a full covariance


def mean_and_scale(rows: Array, draws: Array) -> tuple[Array, Array]:
    """By regression of readings on their noise. Both end in the axes (key, reading)."""
    offsets = draws - draws.mean(axis=0)
    slopes = offsets / ((offsets**2).sum(axis=0) + 1e-20)
    scale = ((rows - rows[..., :1, :]) * slopes).sum(axis=-2)
    return rows.mean(axis=-2) - scale * draws.mean(axis=0), scale


class LocationScale(Struct):
    """A `log_likelihood`."""

    _static = ("is_logarithmic", "is_correlated", "degrees")

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model, self.theta = model, noise.typical_theta
        self.subkeys, self.draws = noise.subkeys, noise.draws
        self.is_logarithmic, self.is_correlated = noise.is_logarithmic, noise.is_correlated
        self.degrees = noise.degrees

    def _read(self, data: PyTree) -> Array:
        summary = self.model.summarise(data)
        return jnp.log(summary) if self.is_logarithmic else summary

    def _simulated(self, subkeys: keys.Key, theta: PyTree, design: PyTree) -> Array:
        return jax.vmap(lambda key: self._read(self.model.draw_data(key, theta, design)))(subkeys)

    def _noise_at(self, design: PyTree, num_readings: int) -> tuple[Array, Array | None]:
        """The standard noise under each key, and what makes the readings independent.

        It does not depend on theta, so a batch of thetas computes it once.
        """
        if self.draws is not None:
            return jnp.asarray(self.draws, trees.real_dtype()), None
        count = min(_LEAST_REPEATS + _REPEATS_PER_READING * num_readings, _MOST_REPEATS)
        rows = self._simulated(keys.derive(keys.PILOT, jnp.arange(count)), self.theta, design)
        centre, scale = student_location_scale(rows, self.degrees)
        draws = (rows - centre) / jnp.where(scale > 0, scale, 1)
        if not self.is_correlated:
            return draws[: len(self.subkeys)], None
        correlation = draws.T @ draws / count + jnp.diag(jnp.where(scale > 0, 1e-5, 1))
        return draws[: len(self.subkeys)], gaussians.invert_lower(jnp.linalg.cholesky(correlation))

    def __call__(self, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        seen = self._read(data)
        draws, whitener = self._noise_at(design, len(seen))
        mean, scale = mean_and_scale(self._simulated(self.subkeys, theta, design), draws)
        is_noisy = scale != 0
        scale = jnp.where(is_noisy, scale, 1)
        white = (seen - mean) * jnp.where(is_noisy, 1 / scale, 0)
        if whitener is not None:
            white = whitener @ white
        log_scale = jnp.log(jnp.abs(scale)).sum()
        if self.degrees is None:
            return -(white**2).sum() / 2 - log_scale
        return -(self.degrees + 1) / 2 * jnp.log1p(white**2 / self.degrees).sum() - log_scale
