"""Beliefs whose draws and density agree: one that is known, or one that is fitted."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.entries import Entries
from jaxdesign.beliefs.fitting import Fit, can_fit, fit_density, is_plain_normal
from jaxdesign.beliefs.observations import Observations
from jaxdesign.beliefs.samples import Sample
from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.models import programs
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief, Unweighted

_FITTED_DRAWS = 8192  # of a belief that can give any number
_TRIES = 8  # for a draw inside the prior's support


class PosteriorDensity(Struct):
    """The prior times the likelihood of its observations."""

    def __init__(self, prior: Belief, observations: Observations) -> None:
        self.prior, self.observations = prior, observations

    def log_density(self, theta: PyTree) -> Array:
        total = self.prior.log_density(theta) + self.observations.log_likelihood(theta)
        return jnp.where(total < jnp.inf, total, -jnp.inf)


class _WithDensity(Unweighted):
    def __init__(self, draws: Belief, density: PosteriorDensity) -> None:
        self.draws, self.density = draws, density

    @property
    def has_density(self) -> bool:
        return True

    def draw_theta(self, key: keys.Key) -> PyTree:
        return self.draws.draw_theta(key)

    def log_density(self, theta: PyTree) -> Array:
        return self.density.log_density(theta)

    def for_batch(self, index: Array) -> Belief:
        return self._replace(draws=self.draws.for_batch(index))


class FittedDensity(Unweighted):
    """`misfit` is the nats by which it is surely wider than the draws that it was fitted to."""

    _static = ("layout", "shapes")
    _host = (*Unweighted._host, "misfit", "is_normal")
    misfit = 0.0
    is_normal = False  # whether the draws show nothing that one normal misses

    def __init__(self, like: PyTree, entries: Entries, fit: Fit, misfit: float) -> None:
        shapes, self.layout = jax.tree.flatten(like)
        self.shapes, self.entries, self.fit, self.misfit = tuple(shapes), entries, fit, misfit
        self.support: Belief | None = None  # a prior, if the fit reaches beyond it

    @property
    def has_density(self) -> bool:
        return True

    def _draw(self, key: keys.Key) -> PyTree:
        component, point = self.fit.mixture.sample_with_component(key)
        labels = jnp.asarray(self.fit.labels)[component]
        flat = self.entries.rows(self.fit.transport.inverse(point), labels)
        return trees.unflatten(flat, jax.tree.unflatten(self.layout, self.shapes))

    def _is_supported(self, theta: PyTree) -> Array:
        return True if self.support is None else self.support.log_density(theta) > -jnp.inf

    def draw_theta(self, key: keys.Key) -> PyTree:
        if self.support is None:
            return self._draw(key)
        tries = jax.vmap(self._draw)(keys.derive(key, jnp.arange(_TRIES)))
        return trees.take(tries, jnp.argmax(jax.vmap(self._is_supported)(tries)))

    def log_density(self, theta: PyTree) -> Array:
        flat = trees.flatten(theta)
        point, log_jacobian = self.fit.transport.forward(self.entries.reals(flat))
        matches = (self.fit.labels == self.entries.labels(flat)).all(axis=1)
        logs = jnp.where(matches, self.fit.mixture.joint_log_prob(point), -jnp.inf)
        total = jax.nn.logsumexp(logs) + log_jacobian
        return jnp.where(self._is_supported(theta) & jnp.isfinite(total), total, -jnp.inf)


def sample_of(belief: Belief) -> Sample:
    """The user's own particles, or draws of any other belief without weights."""
    if isinstance(belief, Particles):
        thetas, shares = belief.values, np.exp(belief.log_weights)
    else:
        thetas, shares = programs.draws(belief, keys.PILOT, _FITTED_DRAWS), np.ones(_FITTED_DRAWS)
    rows = trees.flatten_rows(jax.device_get(thetas))
    shares = np.where(np.isfinite(rows).all(axis=1), shares, 0)
    return Sample.of(rows, shares, keys.generator(keys.PILOT))


def with_density(belief: Belief, prior: Belief) -> Belief | None:
    """`belief`, which has no weights, in a form that has a density; None if none can be had."""
    if belief.has_density:
        return belief
    if belief.known_density is not None:
        known = belief.known_density  # which a campaign makes only when it is needed
        return _WithDensity(belief, known() if callable(known) else known)
    sample, like = sample_of(belief), belief.template()
    entries = Entries(sample.rows)
    is_finite = not isinstance(belief, Particles) and len(sample.rows) < _FITTED_DRAWS / 16
    if is_finite or not can_fit(entries, sample):
        return None
    fitted = FittedDensity(like, entries, *fit_density(entries, sample))
    fitted.is_normal = is_plain_normal(fitted.fit, entries, sample)
    if not prior.has_density:
        return fitted

    def are_supported(thetas: PyTree) -> bool:
        return bool(np.isfinite(programs.log_densities(prior, thetas)).all())

    if not are_supported(trees.unflatten(sample.rows, like)) or are_supported(
        programs.draws(fitted, keys.PILOT, _FITTED_DRAWS)
    ):
        return fitted
    return fitted._replace(support=prior)
