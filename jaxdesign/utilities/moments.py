"""Criteria on the posterior's covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core.struct import Array, PyTree
from jaxdesign.utilities.base import AboutTheta, Utility


def centred(points: Array, weights: Array) -> tuple[Array, Array]:
    """The posterior mean, and the points less the first, which float32 can square."""
    offsets = points - points[:1]
    return points[0] + weights @ offsets, offsets


def squared_errors(points: Array, weights: Array, trust: Array, truth: Array) -> Array:
    """Each coordinate's posterior variance.

    The squared error of the posterior mean has the same expectation. It is noisier, but collapsed
    weights or a poor fit cannot flatter it, so it takes over where the spread is not trusted.
    """
    mean, offsets = centred(points, weights)
    variance = jnp.maximum(weights @ offsets**2 - (weights @ offsets) ** 2, 0)
    return trust * variance + (1 - trust) * (truth - mean) ** 2


def _normal_fit(points: Array, weights: Array, truth: Array) -> tuple[Array, Array]:
    """The log determinant of the precision, and the truth's squared Mahalanobis distance."""
    mean, offsets = centred(points, weights)
    scale = weights @ jnp.abs(offsets)
    offsets = offsets / scale[None]
    offsets = offsets - (weights @ offsets)[None]
    covariance = (weights[:, None, None] * offsets[:, :, None] * offsets[:, None]).sum(axis=0)
    log_precision, errors, distance = -2 * jnp.log(scale).sum(), (truth - mean) / scale, 0.0
    # Elimination by hand: thousands of tiny LAPACK calls would dominate the run.
    for _ in range(len(scale)):
        pivot = covariance[0, 0]
        log_precision, distance = log_precision - jnp.log(pivot), distance + errors[0] ** 2 / pivot
        errors = errors[1:] - covariance[1:, 0] * errors[0] / pivot
        covariance = covariance[1:, 1:] - covariance[1:, :1] * covariance[:1, 1:] / pivot
    return log_precision, distance


class Precision(AboutTheta):
    _static = (*AboutTheta._static, "log")
    normal_form = "determinant"

    def __init__(self, about: Any, log: bool, method: str, options: Any) -> None:
        super().__init__(about, method, options)
        self.log = bool(log)

    def of_normal_form(self, value: Array) -> Array | None:
        return 2 * value if self.log else None

    def scale(self, value: float, spread: float, size: int) -> float:
        return min(spread or math.inf, size if self.log else size * abs(value))

    def efficiency(self, value: float, reference: float, size: int) -> float:
        return (
            math.exp((value - reference) / size) if self.log else (value / reference) ** (1 / size)
        )

    def judge(
        self, points: Array, weights: Array, trust: Array, truth: Array, design: PyTree
    ) -> Array:
        log_precision, _ = _normal_fit(points, weights, truth)
        return log_precision if self.log else jnp.exp(log_precision)

    def tested(self, points: Array, weights: Array, truth: Array, design: PyTree) -> Array:
        # It is convex in the covariance, so its tangent at the stated one lies below it.
        log_precision, distance = _normal_fit(points, weights, truth)
        rise = len(truth) - distance
        return log_precision + rise if self.log else jnp.exp(log_precision) * (1 + rise)

    def jackknifed(self, value: Array, of_halves: Array, shares: Array, trust: Array) -> Array:
        # As a ratio, a precision stays positive.
        bias = shares @ of_halves - value if self.log else jnp.log(shares @ of_halves / value)
        bias = jax.lax.stop_gradient(trust * jnp.where(jnp.isfinite(bias), bias, 0))
        return value - bias if self.log else value * jnp.exp(-bias)


def posterior_precision(
    about: Any = None, *, log: bool = False, method: str = "auto", **options: Any
) -> Utility:
    """One over the determinant of the posterior covariance: Bayesian D-optimality.

    Args:
        about: As for `information_gain`.
        log: Whether to average its logarithm, which is steadier with many parameters.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    return Precision(about, log, method, options)


class Variance(AboutTheta):
    needs_covariance = needs_spread = False
    normal_form = "trace"

    def of_normal_form(self, value: Array) -> Array | None:
        return value

    def scale(self, value: float, spread: float, size: int) -> float:
        return min(spread or math.inf, abs(value))

    def judge(
        self, points: Array, weights: Array, trust: Array, truth: Array, design: PyTree
    ) -> Array:
        return -squared_errors(points, weights, trust, truth).sum()


class Spreads(AboutTheta):
    """Each coordinate's posterior sd. It is a vector, for `compare`, and no utility."""

    def judge(
        self, points: Array, weights: Array, trust: Array, truth: Array, design: PyTree
    ) -> Array:
        return jnp.sqrt(squared_errors(points, weights, jnp.ones(()), truth))

    def jackknifed(self, value: Array, of_halves: Array, shares: Array, trust: Array) -> Array:
        # The halves' sds cannot exceed the whole's on average, so this at most doubles it.
        return value + trust * jnp.clip(value - shares @ of_halves, 0, value)


def posterior_variance(about: Any = None, *, method: str = "auto", **options: Any) -> Utility:
    """Minus the sum of the posterior variances: Bayesian A-optimality.

    The sum is in theta's own units, so rescale with `about` if they differ.

    Args:
        about: As for `information_gain`.
        method: As for `information_gain`.
        **options: As for `information_gain`.
    """
    return Variance(about, method, options)
