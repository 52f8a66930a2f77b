"""The regression-density likelihood of Fan, Nott and Sisson (2013).

Each summary's density given theta is a mixture of regressions. Those margins turn the summaries
into normal scores, whose dependence given theta is a further mixture: a copula. The product is a
likelihood that owes nothing to the prior but the region of theta that it was fitted on.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.core import gaussians
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.samplers.abc.conditional_mixture import num_components

_ITERATIONS = 60


def _margins(margins: gaussians.Gaussians, latent: Array, summaries: Array) -> tuple[Array, Array]:
    """Each summary's log density, and its normal score."""

    def one(joint: gaussians.Gaussians, summary: Array) -> tuple[Array, Array]:
        given = joint.given(latent)
        white = (summary - given.means[:, 0]) * given.whiteners[:, 0, 0]
        below, above = (jnp.exp(given.log_weights) @ ndtr(side) for side in (white, -white))
        score = ndtri(jnp.maximum(jnp.minimum(below, above), 1e-30)) * jnp.where(
            below < above, 1, -1
        )
        return given.log_prob(summary[None]), score

    return jax.vmap(one)(margins, summaries)


class FittedLikelihood(Struct):
    """Call it with a theta for the log likelihood of the data that it was fitted to."""

    def __init__(
        self,
        coordinates: Coordinates,
        margins: gaussians.Gaussians,
        copula: gaussians.Gaussians,
        observed: Array,
        region: Array,
    ) -> None:
        self.coordinates, self.margins, self.copula = coordinates, margins, copula
        self.observed, self.region = observed, region

    def log_likelihood(self, theta: PyTree) -> Array:
        latent = self.coordinates.encode(None, theta)
        logs, scores = _margins(self.margins, latent, self.observed)
        if len(scores) == 1:
            return logs[0]
        # Far out in a margin's tail nothing is known of the dependence.
        scores = jnp.clip(scores, -3.5, 3.5)
        return logs.sum() + self.copula.given(latent).log_prob(scores) + (scores**2).sum() / 2

    __call__ = log_likelihood

    def stored(self) -> dict[str, Any]:
        """With all that it needs of its coordinates."""
        names = ("warp", "origin", "cobasis")
        return {
            **vars(self),
            "coordinates": {name: getattr(self.coordinates, name) for name in names},
        }


@program()
def fit(
    coordinates: Coordinates, latents: Array, summaries: Array, observed: Array
) -> FittedLikelihood:
    ones, (rows, dimension) = jnp.ones(len(latents)), latents.shape

    def margin(column: Array) -> gaussians.Gaussians:
        pairs = jnp.concatenate([latents, column[:, None]], axis=1)
        return gaussians.fit(pairs, ones, num_components(rows, dimension + 1), _ITERATIONS)

    margins = jax.lax.map(margin, summaries.T)
    _, scores = jax.vmap(_margins, (None, 0, 0))(margins, latents, summaries)
    pairs = jnp.concatenate([latents, scores], axis=1)
    copula = gaussians.fit(pairs, ones, min(num_components(*pairs.shape), 3), _ITERATIONS // 2)
    region = jnp.stack([latents.min(axis=0), latents.max(axis=0)])
    return FittedLikelihood(coordinates, margins, copula, observed, region)


@program()
def share_outside(likelihood: FittedLikelihood, thetas: PyTree, shares: Array) -> Array:
    latents = jax.vmap(likelihood.coordinates.encode, (None, 0))(None, thetas)
    low, high = likelihood.region
    return shares @ ((latents < low[None]) | (latents > high[None])).any(axis=1).astype(
        shares.dtype
    )
