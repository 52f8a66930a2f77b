"""The importance belief (Hainy, Mueller and Wagner 2013, section 3).

Theta comes from a proposal, and its weight is likelihood times prior over the proposal's density.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.coordinates import Coordinates
from jaxdesign.beliefs.densities import PosteriorDensity
from jaxdesign.beliefs.evidence import Evidence
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, check_option
from jaxdesign.core.held import current
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief, Unweighted, as_prior, draw_many

_DEGREES_OF_FREEDOM = 7
_NUM_STARTS = 8


class Importance(Belief):
    is_weighted = True

    def __init__(self, evidence: Evidence, proposal: Belief, walk: Any = None) -> None:
        self.evidence, self.proposal, self.walk = evidence, proposal, walk
        self.offset = 0.0  # keeps log weights near zero, where float32 is finest

    @property
    def has_density(self) -> bool:
        return True

    def log_density(self, theta: PyTree) -> Array:
        return self.proposal.log_density(theta)

    def _log_weight(self, theta: PyTree) -> Array:
        total = self.evidence.log_likelihood(theta) + self.evidence.model.prior.log_density(theta)
        total = total - self.proposal.log_density(theta) - self.offset
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def weighted_draw(self, key: keys.Key) -> tuple[PyTree, Array]:
        theta = self.proposal.draw_theta(key)
        return theta, self._log_weight(theta)

    def move(self, key: keys.Key, theta: PyTree) -> tuple[PyTree, Array, Array]:
        if self.walk is None:
            return super().move(key, theta)
        coordinates, root = self.walk
        cell_key, step_key = keys.split(key, 2)
        before = coordinates.encode(cell_key, theta)
        after = before + root @ keys.normal(step_key, before.shape)
        # Weights are relative to the proposal, which a symmetric step does not draw from.
        densities = [coordinates.log_density(self.proposal, end) for end in (after, before)]
        moved = coordinates.decode(after)
        return moved, self._log_weight(moved), densities[0] - densities[1]


class Laplace(Unweighted):
    """A normal or t distribution at the posterior's mode, in free coordinates."""

    _static = ("heavy",)

    def __init__(self, coordinates: Coordinates, mode: Array, root: Array, heavy: bool) -> None:
        self.coordinates, self.mode, self.root, self.heavy = coordinates, mode, root, heavy
        self.whitener = np.linalg.inv(root)

    def draw_theta(self, key: keys.Key) -> PyTree:
        noise = keys.normal(key, (len(self.mode) + _DEGREES_OF_FREEDOM,))
        step, rest = noise[: len(self.mode)], noise[len(self.mode) :]
        step = step / jnp.sqrt(jnp.mean(rest**2)) if self.heavy else step
        return self.coordinates.decode(self.mode + (self.root * step[None]).sum(axis=1))

    def log_density(self, theta: PyTree) -> Array:
        offset = self.coordinates.encode(keys.PILOT, theta) - self.mode
        radius = ((self.whitener * offset[None]).sum(axis=1) ** 2).sum()
        power = (_DEGREES_OF_FREEDOM + len(offset)) / 2
        log_kernel = -power * jnp.log1p(radius / _DEGREES_OF_FREEDOM) if self.heavy else -radius / 2
        warp = self.coordinates.warp
        return log_kernel - warp.log_stretch(warp.forward(trees.flatten(theta)))


def _energy(latent: Array, evidence: Evidence, coordinates: Coordinates) -> Array:
    log_prior = coordinates.log_density(evidence.model.prior, latent)
    total = -log_prior - evidence.log_likelihood(coordinates.decode(latent))
    return jnp.where(jnp.isnan(total), jnp.inf, total)


@program()
def _derivatives(latent: Array, evidence: Evidence, coordinates: Coordinates) -> tuple[Array, ...]:
    arguments = (latent, evidence, coordinates)
    return *jax.value_and_grad(_energy)(*arguments), jax.jacrev(jax.grad(_energy))(*arguments)


@program()
def _energies(thetas: PyTree, evidence: Evidence, coordinates: Coordinates) -> tuple[Array, Array]:
    latents = jax.vmap(coordinates.encode, (None, 0))(keys.PILOT, thetas)
    return latents, jax.vmap(_energy, (0, None, None))(latents, evidence, coordinates)


def _descend(latent: Array, evidence: Evidence, coordinates: Coordinates) -> tuple[Any, ...]:
    """Damped Newton steps, which back off from the edge of the support."""
    energy, slope, hessian = _derivatives(latent, evidence, coordinates)
    damping = 1.0
    for _ in range(200):
        if damping > 1e10 or not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian.astype(float))
        trial = (latent - axes @ (axes.T @ slope / (np.abs(curvatures) + damping))).astype(
            latent.dtype
        )
        found = _derivatives(trial, evidence, coordinates)
        if found[0] < energy:
            latent, (energy, slope, hessian), damping = trial, found, damping / 4
        else:
            damping = max(damping * 16, 1e-3)
    return float(energy), latent, hessian.astype(float)


def _laplace(evidence: Evidence, coordinates: Coordinates, heavy: bool) -> Laplace:
    if coordinates.cells.any():
        raise ValueError(
            "A proposal from the Hessian needs continuous parameters. Pass your own proposal, or "
            'use jd.posterior(method="tempered").'
        )
    thetas, _ = draw_many(evidence.model.prior, keys.PILOT, count=4096)
    latents, energies = _energies(thetas, evidence, coordinates)
    starts = latents[np.argsort(energies)[:_NUM_STARTS]]
    ends = sorted((_descend(x, evidence, coordinates) for x in starts), key=lambda end: end[0])
    energy, mode, hessian = ends[0]
    if not (np.isfinite(energy) and np.isfinite(hessian).all()):
        raise DesignError(
            "No posterior mode with a finite Hessian was found. Pass your own proposal, or use "
            'jd.posterior(method="tempered").'
        )
    curvatures, axes = np.linalg.eigh(hessian)
    # The prior has unit variance here, which bounds the width where the posterior is flat.
    root = axes / np.sqrt(np.maximum(curvatures, 0.5))
    laplace = Laplace(coordinates, mode, root.astype(mode.dtype), heavy)
    if any(e < energy + 5 and (x - mode) @ hessian @ (x - mode) > 25 for e, x, _ in ends):
        laplace.warnings = [
            (
                "The posterior has several modes, and these draws come from only one of them. "
                'Use jd.posterior(method="tempered") instead.'
            )
        ]
    return laplace


def importance(
    model: Model, observed: Any, proposal: Any = None, *, random_walk: bool = False
) -> Belief:
    """Weight draws of `proposal` by likelihood times prior over the proposal's density.

    Args:
        model: A `Model`.
        observed: One `Observed`, or a list of them.
        proposal: Anything that can be a prior and has a density; or "normal" or "t" (the default),
            for one at the posterior's mode, scaled by the Hessian there.
        random_walk: Whether Markov chains move each theta by a small step, in place of drawing it
            afresh.
    """
    evidence = Evidence(current(model), observed)
    evidence.require_complete("The importance belief")
    model = evidence.model
    if model.log_likelihood is None or not model.prior.has_density:
        raise ValueError(
            "The importance belief needs a log_likelihood and a prior with log_prob. Without "
            "them use jd.beliefs.augmented or jd.posterior."
        )
    if proposal is None or isinstance(proposal, str):
        check_option("proposal", proposal, (None, "normal", "t"))
        source: Belief = _laplace(evidence, Coordinates(model.prior), proposal != "normal")
    else:
        source = current(as_prior(proposal, "proposal"))
        if not source.has_density:
            raise ValueError("The proposal needs a log_prob.")
        if trees.describe(source.template()) != trees.describe(model.prior.template()):
            raise ValueError("The proposal must draw theta in the same structure as the prior.")
    belief = Importance(evidence, source)
    thetas, log_weights = draw_many(belief, keys.PILOT, count=4096)
    if not np.isfinite(log_weights).any():
        raise DesignError(
            "Every draw of the proposal has weight zero. Move it nearer the posterior."
        )
    belief.offset, belief.warnings = float(log_weights.max()), list(source.warnings)
    belief.known_density = PosteriorDensity(model.prior, evidence)
    if random_walk:
        coordinates = Coordinates(model.prior)
        latents, _ = _energies(thetas, evidence, coordinates)
        shares = weights.normalise(log_weights.astype(float)) + 1e-12
        spread = np.atleast_2d(np.cov(np.nan_to_num(latents).T, aweights=shares, ddof=0))
        root = np.linalg.cholesky(spread + 1e-10 * np.eye(len(spread))) * 2 / len(spread) ** 0.5
        belief.walk = (coordinates, root.astype(latents.dtype))
    return belief
