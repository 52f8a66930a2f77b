"""Normal mixtures: fitting by EM, conditioning, density and draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxdesign.core import keys
from jaxdesign.core.struct import Array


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


def fit(points: Array, weights: Array, num_components: int, num_iterations: int) -> Gaussians:
    """Weighted EM, started from the first rows, which must be in random order."""
    dimension = points.shape[1]
    weights = weights / weights.sum()
    centre, root = covariance_root(points, weights)
    whitener = invert_lower(root)
    if num_components == 1:
        return Gaussians(jnp.zeros(1), centre[None], whitener[None])
    # Points run along the last axis, where the CPU vectorises.
    white = whitener @ jnp.where(weights[:, None] > 0, points - centre[None], 0).T
    products = (white[:, None] * white[None]).reshape(dimension**2, -1)
    features = jnp.concatenate([jnp.ones_like(white[:1]), white, products])
    feature_rows = jnp.concatenate([jnp.ones_like(white[:1]).T, white.T, products.T], axis=1)
    identity = jnp.eye(dimension)[None]
    # A few phantom points keep a starved component from collapsing.
    phantom = (dimension + 1) * (weights**2).sum()

    def maximise(log_shares: Array) -> Gaussians:
        shares = jax.nn.softmax(log_shares, axis=0) * weights[None]
        sums = jnp.matmul(shares, feature_rows, precision="highest")
        mass = sums[:, 0] + 1e-12
        means = sums[:, 1 : dimension + 1] / mass[:, None]
        second = sums[:, dimension + 1 :].reshape(-1, dimension, dimension) / mass[:, None, None]
        floor = (
            1e-5 * jnp.trace(second, axis1=1, axis2=2) + 1e-6 + (phantom / (mass + phantom)) ** 2
        )
        covariances = second - means[:, None] * means[:, :, None] + floor[:, None, None] * identity
        return Gaussians(jnp.log(mass), means, invert_lower(jnp.linalg.cholesky(covariances)))

    def iterate(_: Array, mixture: Gaussians) -> Gaussians:
        precisions = jnp.swapaxes(mixture.whiteners, 1, 2) @ mixture.whiteners
        linear = (precisions * mixture.means[:, None]).sum(axis=-1)
        constant = mixture.joint_log_prob(jnp.zeros(dimension))
        quadratic = -precisions.reshape(num_components, -1) / 2
        coefficients = jnp.concatenate([constant[:, None], linear, quadratic], axis=1)
        return maximise(jnp.matmul(coefficients, features, precision="highest"))

    # Start from cells of the unwhitened sample, which follow a curved ridge; whitened ones cut it.
    to_standard = root / jnp.linalg.norm(root, axis=1, keepdims=True)
    standard = to_standard @ white
    seeds = standard[:, :num_components].T
    start = maximise(8 * (seeds @ standard - (seeds**2).sum(axis=1, keepdims=True) / 2))
    mixture = jax.lax.fori_loop(0, num_iterations, iterate, start)
    means = centre[None] + mixture.means @ root.T
    return Gaussians(mixture.log_weights, means, mixture.whiteners @ whitener[None])
