"""Coordinates in which the real part of theta is nearly a standard normal."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.entries import Entries
from jaxdesign.beliefs.samples import Sample
from jaxdesign.beliefs.transport import Transport, with_shears
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.warps import Scaling, Warp, fit_warp
from jaxdesign.models import programs
from jaxdesign.models.prior import Belief

MOST_CONSTANT_ERROR = 0.2  # nats; a density whose constant is less sure cannot weigh proposals
_MOST_LABELLED_STARTS = 32
_TAIL = 0.001  # the share of the draws whose spacing tells a hard edge from a thin tail
_HARD_EDGE = 0.05  # sds that they span, at most
_BRIDGE_DRAWS, _MOST_BRIDGE_ROUNDS = 4096, 6
_WANTED_ERROR = 0.01  # nats, of the density's constant


def _straightest(reals: np.ndarray, size: float, may_shear: bool) -> Transport:
    shares, warped = np.full(len(reals), 1 / len(reals)), Transport(fit_warp(reals[None, :4096]))
    straight = Transport(Scaling(reals.mean(axis=0), reals.std(axis=0)))
    is_bent = (warped.warp.width != fit_warp(reals[None, :4096], bend=False).width).any()
    bases = [warped, straight] if is_bent else [straight]
    if not may_shear:
        return bases[0]

    def normal_fit(transport: Transport) -> float:
        points, log_jacobians = transport.forward(reals[:4096])
        return log_jacobians.mean() - np.linalg.slogdet(np.atleast_2d(np.cov(points.T)))[1] / 2

    return max((with_shears(base, reals, shares, size) for base in bases), key=normal_fit)


def _logs_of_positives(reals: Array) -> Transport:
    """All that a trace can fit."""
    is_positive, sds = reals.min(axis=0) > 0, reals.std(axis=0)
    anchor = jnp.where(is_positive, 0, reals.mean(axis=0))
    width = jnp.where(is_positive, reals.min(axis=0) / 100, 1e3 * sds)
    bent = jnp.arcsinh((reals - anchor) / width)
    return Transport(Warp(anchor, width, bent.mean(axis=0), bent.std(axis=0), 0 * sds))


class Standardisation(Struct):
    """The entries in `last` take the last coordinates, which then move those entries alone."""

    def __init__(self, thetas: PyTree, last: tuple[int, ...] = ()) -> None:
        rows = trees.flatten_rows(thetas)
        self.anchor = trees.take(thetas, 0)  # stands in for a point outside the support
        is_traced = isinstance(rows, jax.Array)  # a pilot's draws are on the host
        if is_traced:
            self.entries = Entries.by_type(self.anchor, last)
        else:
            sample = Sample.of(rows, np.ones(len(rows)), keys.generator(keys.PILOT))
            self.entries = Entries(sample.rows, last)
        if not self.dimension:
            return
        reals = self.entries.reals(rows)
        if is_traced:
            self.transport = _logs_of_positives(reals)
        else:
            self.transport = _straightest(reals, sample.size, may_shear=not last)
        self._whiten(self.transport.forward(reals)[0])

    def _whiten(self, points: Array) -> None:
        xp = trees.namespace(points)
        self.mean, covariance = points.mean(axis=0), xp.atleast_2d(xp.cov(points.T))
        sds = xp.sqrt(xp.diag(covariance))
        # Chance correlations add up over many parameters.
        largest = xp.abs(covariance / sds / sds[:, None] - xp.eye(len(sds))).max()
        covariance = xp.where(largest < 5 / len(points) ** 0.5, xp.diag(sds**2), covariance)
        self.root = xp.linalg.cholesky(covariance + 1e-10 * xp.diag(sds**2))
        self.whitener = xp.linalg.inv(self.root)
        levels = xp.array([0, 1, _TAIL, 1 - _TAIL])
        ends, inner = xp.split(xp.quantile(points, levels, axis=0), 2)
        is_hard = xp.abs(ends - inner) < _HARD_EDGE * sds
        self.low, self.high = xp.where(is_hard, ends, xp.array([[-1e9], [1e9]]))

    @property
    def dimension(self) -> int:
        return len(self.entries.real)

    def encode(self, rows: Array) -> Array:
        """Of flat thetas."""
        return (self.transport.forward(self.entries.reals(rows))[0] - self.mean) @ self.whitener.T

    def decode(self, points: Array, labels: Array) -> Array:
        return self.entries.rows(self.transport.inverse(self.mean + points @ self.root.T), labels)

    def inside(self, points: Array, steps: Array) -> Array:
        """Moved away from any hard edge, so that a step along each column of `steps` stays in."""
        xp = trees.namespace(points, self.root)
        margins = xp.minimum(xp.abs(self.root @ steps).max(axis=-1), (self.high - self.low) / 2)
        places = self.mean + points @ self.root.T
        moves = xp.clip(places, self.low + margins, self.high - margins) - places
        return points + moves @ self.whitener.T


def _bridged(own: Array, others: Array) -> tuple[Array, Array]:
    """A density's log constant and its error, by bridge sampling (Meng and Wong 1996).

    The arguments are its log ratios to a reference, at draws of each.
    """
    xp = trees.namespace(own)
    constant, shift = xp.median(own), np.log(len(own) / len(others))
    for _ in range(8 if xp is jnp else 30):
        above = (1 + xp.tanh((others - constant + shift) / 2)) / 2
        below = (1 + xp.tanh((constant - own - shift) / 2)) / 2
        constant = constant + xp.log(above.sum() / below.sum())
    return constant, sum(x.var() / x.mean() ** 2 / len(x) for x in (above, below)) ** 0.5


class StandardBelief(Struct):
    """A belief that has a density, seen in standard coordinates."""

    _static = ("num_labelled_starts",)
    _host = ("error",)
    error = 0.0  # of the density's constant

    def __init__(self, belief: Belief, coordinates: Standardisation, num_labels: int) -> None:
        """`num_labels` is how many values the discrete entries of theta take together."""
        self.belief, self.coordinates, self.log_constant = belief, coordinates, 0.0
        self.num_labelled_starts = min(num_labels, _MOST_LABELLED_STARTS) if num_labels > 1 else 0

    @property
    def dimension(self) -> int:
        return self.coordinates.dimension

    def _log_density(self, row: Array) -> Array:
        coordinates = self.coordinates
        log_stretch = coordinates.transport.warp.log_stretch_at(coordinates.entries.reals(row))
        theta = trees.unflatten(row, coordinates.anchor)
        found = self.belief.log_density(theta) + log_stretch - self.log_constant
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def place(self, point: Array, labels: Array) -> tuple[Array, Array]:
        """One flat theta and its log density. The model never sees one outside the support."""
        row = self.coordinates.decode(point, labels)
        log_density = self._log_density(row)
        safe = jnp.where(log_density > -jnp.inf, row, trees.flatten(self.coordinates.anchor))
        return safe, log_density

    def locate(self, row: Array) -> tuple[Array, Array, Array]:
        """The point, labels and log density of one flat theta."""
        coordinates = self.coordinates
        return coordinates.encode(row), coordinates.entries.labels(row), self._log_density(row)

    def normalised(self, rows: np.ndarray) -> Self:
        """With its density's constant, from these flat draws and enough normal ones."""
        generator, labels = keys.generator(keys.PILOT), self.coordinates.entries.labels(rows)
        values, which, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
        block = memory.rows_per_chunk(64 * self.coordinates.dimension, _BRIDGE_DRAWS)

        def log_ratios(points: np.ndarray, picks: np.ndarray) -> np.ndarray:
            inputs = (x.astype(trees.real_dtype()) for x in (points, values[picks]))
            found = programs.in_blocks(functools.partial(_normal_ratios, self), block, *inputs)
            return found.astype(float) - np.log(counts[picks] / len(rows))

        which = which.ravel()
        own = log_ratios(self.coordinates.encode(rows[:_BRIDGE_DRAWS]), which[:_BRIDGE_DRAWS])
        others, constant, error = np.empty(0), 0.0, np.inf
        for _ in range(_MOST_BRIDGE_ROUNDS if np.isfinite(np.median(own)) else 0):
            count = max(len(others), _BRIDGE_DRAWS)
            points = generator.normal(size=(count, self.coordinates.dimension))
            others = np.append(others, log_ratios(points, generator.choice(which, count)))
            if np.isfinite(others).any():
                constant, error = _bridged(own, others)
            if error < _WANTED_ERROR:
                break
        return self._replace(log_constant=float(constant), error=float(error))

    def normalised_in_trace(self, rows: Array) -> Self:
        """The same in one round. If that leaves the constant unsure, it is NaN."""
        labels = self.coordinates.entries.labels(rows)
        log_chances = jnp.log((labels[:, None] == labels).all(axis=2).mean(axis=1))
        normals = keys.normal(keys.PILOT, (len(rows), self.coordinates.dimension))
        own, others = jax.lax.map(
            lambda points: _log_ratios(self, points, labels) - log_chances,
            jnp.stack([self.coordinates.encode(rows), normals]),
        )
        constant, error = jax.lax.stop_gradient(_bridged(own, others))
        return self._replace(log_constant=jnp.where(error < MOST_CONSTANT_ERROR, constant, jnp.nan))


def _log_ratios(belief: StandardBelief, points: Array, labels: Array) -> Array:
    """Of its density to the standard normal's."""
    log_densities = over_rows(belief.place, points, labels)[1]
    return log_densities + (points**2 + np.log(2 * np.pi)).sum(axis=1) / 2


_normal_ratios = program(effort="none")(_log_ratios)
