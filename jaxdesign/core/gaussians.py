"""Normal mixtures: fitting by EM, conditioning, density and draws."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxdesign.core import keys
from jaxdesign.core.struct import Array
from jaxdesign.core.trees import namespace


class Gaussians(NamedTuple):
    log_weights: Array  # (components,)
    means: Array  # (components, dimension)
    whiteners: Array  # lower-triangular inverses of the covariances' Cholesky factors

    def joint_log_prob(self, point: Array) -> Array:
        offsets = point[None] - self.means
        whitened = (self.whiteners * offsets[:, None, :]).sum(axis=-1)
        log_scale = jnp.log(jnp.diagonal(self.whiteners, axis1=-2, axis2=-1)).sum(axis=-1)
        constant = len(point) * math.log(2 * math.pi) / 2
        return self.log_weights + log_scale - constant - (whitened**2).sum(axis=-1) / 2

    def log_prob(self, point: Array) -> Array:
        return jax.nn.logsumexp(self.joint_log_prob(point))

    def roots(self) -> Array:
        return invert_lower(self.whiteners)

    def sample(self, key: keys.Key) -> Array:
        return self.sample_with_component(key)[1]

    def sample_with_component(self, key: keys.Key) -> tuple[Array, Array]:
        pick_key, noise_key = keys.split(key, 2)
        pick = jnp.argmax(
            self.log_weights - jnp.log(-jnp.log(keys.uniform(pick_key, self.log_weights.shape)))
        )
        noise = keys.normal(noise_key, self.means.shape[1:])
        return pick, jnp.asarray(self.means)[pick] + self.roots()[pick] @ noise

    def leading(self, count: int) -> "Gaussians":
        """The marginal of the first coordinates."""
        return Gaussians(self.log_weights, self.means[:, :count], self.whiteners[:, :count, :count])

    def given(self, known: Array) -> "Gaussians":
        """The other coordinates, given the first ones."""
        count = len(known)
        whiteners = self.whiteners[:, count:, count:]
        slopes = -invert_lower(whiteners) @ self.whiteners[:, count:, :count]
        shifts = (slopes * (known[None] - self.means[:, :count])[:, None, :]).sum(axis=-1)
        log_weights = jax.nn.log_softmax(self.leading(count).joint_log_prob(known))
        return Gaussians(log_weights, self.means[:, count:] + shifts, whiteners)


def invert_lower(lower: Array) -> Array:
    if namespace(lower) is np:
        return np.tril(np.linalg.inv(lower))
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return solve_triangular(lower, identity, lower=True)


def covariance_root(points: Array, weights: Array, floor: Array = 0.0) -> tuple[Array, Array]:
    """The weighted mean and a Cholesky factor, which exists even for a singular sample.

    A second pass on the whitened sample keeps the thin directions that float32 loses in the first.
    """
    points = jnp.where(weights[:, None] > 0, points, 0)
    mean = weights @ points
    centred = jnp.sqrt(weights)[:, None] * (points - mean[None])
    spread = jnp.sqrt((centred**2).sum(axis=0))
    spread = jnp.where(spread + floor > 0, spread + floor, 1e-6)
    white, root = centred / spread[None], jnp.diag(spread)
    for _ in range(2):
        gram = jnp.matmul(white.T, white, precision="highest")
        factor = jnp.linalg.cholesky(gram + 1e-5 * len(gram) ** 0.5 * jnp.eye(len(gram)))
        white, root = white @ invert_lower(factor).T, root @ factor
    return mean, root


def joint_log_probs(mixture: Gaussians, columns: Array) -> Array:
    """Up to a constant, with axes (component, point). Each of the `columns` is a point."""
    xp, (count, dimension) = namespace(mixture, columns), mixture.means.shape
    white = (mixture.whiteners.reshape(-1, dimension) @ columns).reshape(count, dimension, -1)
    offsets = white - mixture.whiteners @ mixture.means[:, :, None]
    scales = xp.log(xp.diagonal(mixture.whiteners, axis1=1, axis2=2)).sum(axis=1)
    return (mixture.log_weights + scales)[:, None] - (offsets**2).sum(axis=1) / 2


def _maximised(columns: Array, shares: Array, size: Array) -> Gaussians:
    xp, dimension = namespace(columns, shares), len(columns)
    mass = shares.sum(axis=1) + 1e-12
    means = shares @ columns.T / mass[:, None]
    weighted = (shares[:, None] * columns[None]).reshape(-1, columns.shape[1])
    second = (weighted @ columns.T).reshape(-1, dimension, dimension)
    scatters = second - mass[:, None, None] * means[:, None] * means[:, :, None]
    # A few phantom points with the others' shape keep a starved component from collapsing.
    phantom = (dimension + 1) / size
    covariances = (scatters + phantom * scatters.sum(axis=0)[None]) / (mass + phantom)[
        :, None, None
    ]
    rounding = 100 * xp.finfo(second.dtype).eps * (xp.trace(second, axis1=1, axis2=2) / mass + 0.1)
    covariances = covariances + (rounding + 1e-10)[:, None, None] * xp.eye(dimension)[None]
    return Gaussians(xp.log(mass), means, invert_lower(xp.linalg.cholesky(covariances)))


def by_em(
    columns: Array, weights: Array, members: Array, size: Array, num_iterations: int
) -> Gaussians:
    """Weighted EM (Dempster, Laird and Rubin 1977), on the host or in a kernel.

    Args:
        columns: Points of about unit size. They run along the last axis, where the CPU vectorises.
        weights: They sum to one.
        members: Each point's share in each component to start from, with axes (component, point).
        size: The number of independent points that the sample is worth.
        num_iterations: With none, the members stay as they are given.
    """

    def iterate(_: Any, mixture: Gaussians) -> Gaussians:
        logs = joint_log_probs(mixture, columns)
        odds = namespace(logs).exp(logs - logs.max(axis=0, keepdims=True))
        return _maximised(columns, odds * (weights / odds.sum(axis=0))[None], size)

    mixture = _maximised(columns, members * weights[None], size)
    if namespace(columns) is not np:
        return jax.lax.fori_loop(0, num_iterations, iterate, mixture)
    for index in range(num_iterations):
        mixture = iterate(index, mixture)
    return mixture


def fit(points: Array, weights: Array, num_components: int, num_iterations: int) -> Gaussians:
    """In a kernel, started from the first rows, which must be in random order."""
    weights = weights / weights.sum()
    centre, root = covariance_root(points, weights)
    whitener = invert_lower(root)
    if num_components == 1:
        return Gaussians(jnp.zeros(1), centre[None], whitener[None])
    white = whitener @ jnp.where(weights[:, None] > 0, points - centre[None], 0).T
    # Start from cells of the unwhitened sample, which follow a curved ridge; whitened ones cut it.
    to_standard = root / jnp.linalg.norm(root, axis=1, keepdims=True)
    standard = to_standard @ white
    seeds = standard[:, :num_components].T
    nearness = 8 * (seeds @ standard - (seeds**2).sum(axis=1, keepdims=True) / 2)
    members = jax.nn.softmax(nearness, axis=0)
    mixture = by_em(white, weights, members, 1 / (weights**2).sum(), num_iterations)
    means = centre[None] + mixture.means @ root.T
    return Gaussians(mixture.log_weights, means, mixture.whiteners @ whitener[None])
