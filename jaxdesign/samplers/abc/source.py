"""A prior in free coordinates, and the move that every posterior sampler makes in them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.beliefs.densities import with_density
from jaxdesign.beliefs.resampling import resampled
from jaxdesign.core import gaussians, keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.models.prior import Belief, draw_many

_FITTED_DRAWS = 8192


class Source(Struct):
    """Draws and densities of the prior, or of a mixture that replaces it within its support."""

    def __init__(self, prior: Belief) -> None:
        self.prior, self.coordinates = prior, Coordinates(prior)
        self.smoothing: gaussians.Gaussians | None = None

    @property
    def has_density(self) -> bool:
        return self.prior.has_density or self.smoothing is not None

    def supports(self, latent: Array) -> Array:
        if self.prior.has_density:
            return self.coordinates.log_density(self.prior, latent) > -jnp.inf
        return self.coordinates.within_range(latent)

    def draw(self, key: keys.Key) -> tuple[PyTree, Array]:
        theta_key, cell_key = keys.split(key, 2)
        if self.smoothing is None:
            theta = self.prior.draw_theta(theta_key)
            return theta, self.coordinates.encode(cell_key, theta)
        tries = jax.vmap(self.smoothing.sample)(keys.derive(key, jnp.arange(8)))
        latent = tries[jnp.argmax(jax.vmap(self.supports)(tries))]
        return self.coordinates.decode(latent), latent

    def log_density(self, latent: Array) -> Array:
        if self.smoothing is None:
            return self.coordinates.log_density(self.prior, latent)
        return jnp.where(self.supports(latent), self.smoothing.log_prob(latent), -jnp.inf)

    def smoothed(self, thetas: PyTree, log_weights: Array) -> "Source":
        """With a mixture fitted to these particles in place of the prior."""
        order = keys.generator(keys.PILOT).choice(
            len(log_weights), _FITTED_DRAWS, p=np.exp(log_weights)
        )
        return self._replace(smoothing=_fit(self.coordinates, trees.take(thetas, order)))


def source_of(prior: Belief, belief: Belief) -> Source:
    """The belief with a density: its own, or that of a mixture fitted to its draws."""
    if not belief.is_weighted and belief.has_density:
        return Source(belief)
    plain = resampled(keys.PILOT, belief, Ledger(), 2**22)
    if (dense := with_density(plain, prior)) is not None:
        return Source(dense)
    # A few distinct draws, or many whole numbers, are spread over the prior's own coordinates.
    thetas, _ = draw_many(plain, keys.PILOT, count=_FITTED_DRAWS)
    return Source(prior).smoothed(thetas, np.full(_FITTED_DRAWS, -np.log(_FITTED_DRAWS)))


@program()
def decode(source: Source, latents: Array) -> PyTree:
    return jax.vmap(source.coordinates.decode)(latents)


@program()
def _fit(coordinates: Coordinates, thetas: PyTree) -> gaussians.Gaussians:
    subkeys = keys.derive(keys.PILOT, jnp.arange(trees.length(thetas)))
    latents = jax.vmap(coordinates.encode)(subkeys, thetas)
    count = max(1, min(8, 48 // coordinates.dimension))
    return gaussians.fit(latents, jnp.ones(len(latents)), count, 30)


def difference_step(key: keys.Key, latent: Array, population: Array) -> Array:
    """A symmetric step along the difference of two particles (ter Braak 2006).

    Differences have the population's shape, even a singular one, and at full length they lead
    from one mode to another. A little noise lets a collapsed population spread again.
    """
    pair_key, length_key, noise_key = keys.split(key, 3)
    first, second = jnp.asarray(population)[keys.index(pair_key, len(population), (2,))]
    kind, level = keys.uniform(length_key, (2,))
    usual = 1.7 / len(latent) ** 0.5
    length = jnp.where(kind < 0.15, 1.0, usual * jnp.exp(jnp.where(kind < 0.7, -1.5, -5.0) * level))
    jitter = 1e-3 * jnp.abs(first - second) + 1e-6
    return latent + length * (first - second) + jitter * keys.normal(noise_key, latent.shape)
