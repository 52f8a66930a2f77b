"""Coordinates in which the real part of theta is nearly a standard normal."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxdesign.beliefs.entries import Entries
from jaxdesign.beliefs.samples import Sample
from jaxdesign.beliefs.transport import Transport, with_shears
from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.warps import fit_warp
from jaxdesign.models import programs
from jaxdesign.models.prior import Belief

_BLOCK = 1024  # points in one call: about those of one Newton step for a batch
_TAIL = 0.001  # the share of the draws whose spacing tells a hard edge from a thin tail
_HARD_EDGE = 0.05  # sds that they span, at most
_BRIDGE_DRAWS, _MOST_BRIDGE_ROUNDS = 4096, 6
_WANTED_ERROR = 0.01  # nats, of the density's constant


def _straightest(reals: np.ndarray, size: float, may_shear: bool) -> Transport:
    shares, warped = np.full(len(reals), 1 / len(reals)), Transport(fit_warp(reals[None, :4096]))
    if not may_shear:
        return warped
    straight = Transport(fit_warp(reals[None, :4096], bend=False))
    bases = [warped] if (straight.warp.width == warped.warp.width).all() else [warped, straight]

    def normal_fit(transport: Transport) -> float:
        points, log_jacobians = transport.forward(reals[:4096])
        return log_jacobians.mean() - np.linalg.slogdet(np.atleast_2d(np.cov(points.T)))[1] / 2

    return max((with_shears(base, reals, shares, size) for base in bases), key=normal_fit)


class Standardisation(Struct):
    """The entries in `last` take the last coordinates, which then move those entries alone."""

    def __init__(self, thetas: PyTree, last: tuple[int, ...] = ()) -> None:
        rows = trees.flatten_rows(thetas)
        self.anchor = trees.take(thetas, 0)  # stands in for a point outside the support
        sample = Sample.of(rows, np.ones(len(rows)), keys.generator(keys.PILOT))
        self.entries = Entries(sample.rows, last)
        if not self.dimension:
            return
        reals = self.entries.reals(rows)
        self.transport = _straightest(reals, sample.size, may_shear=not last)
        points = self.transport.forward(reals)[0]
        self.mean, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
        sds = np.sqrt(np.diag(covariance))
        # Chance correlations add up over many parameters.
        if np.abs(covariance / sds / sds[:, None] - np.eye(len(sds))).max() < 5 / len(rows) ** 0.5:
            covariance = np.diag(sds**2)
        self.root = np.linalg.cholesky(covariance + 1e-10 * np.diag(sds**2))
        self.whitener = np.linalg.inv(self.root)
        ends = np.quantile(points, [[0, _TAIL], [1, 1 - _TAIL]], axis=0)
        is_hard = np.abs(ends[:, 0] - ends[:, 1]) < _HARD_EDGE * sds
        self.low, self.high = np.where(is_hard, ends[:, 0], [[-1e9], [1e9]])

    @property
    def dimension(self) -> int:
        return len(self.entries.real)

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """Of flat thetas."""
        return (self.transport.forward(self.entries.reals(rows))[0] - self.mean) @ self.whitener.T

    def decode(self, points: Array, labels: Array) -> Array:
        return self.entries.rows(self.transport.inverse(self.mean + points @ self.root.T), labels)

    def inside(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Moved away from any hard edge, so that a step along each column of `steps` stays in."""
        margins = np.minimum(np.abs(self.root @ steps).max(axis=-1), (self.high - self.low) / 2)
        places = np.clip(self.mean + points @ self.root.T, self.low + margins, self.high - margins)
        return (places - self.mean) @ self.whitener.T


@program()
def _placed(coordinates: Standardisation, belief: Belief, points: Array, labels: Array) -> PyTree:
    def one(point: Array, label: Array) -> tuple[Array, Array]:
        row = coordinates.decode(point, label)
        log_jacobian = coordinates.transport.forward(coordinates.entries.reals(row))[1]
        height = belief.log_density(trees.unflatten(row, coordinates.anchor)) - log_jacobian
        is_inside = jnp.isfinite(height)
        safe = jnp.where(is_inside, row, trees.flatten(coordinates.anchor))
        return safe, jnp.where(is_inside, height, -jnp.inf)

    return over_rows(one, points, labels)


class StandardBelief:
    """A belief that has a density, seen in standard coordinates."""

    def __init__(self, belief: Belief, coordinates: Standardisation, thetas: PyTree) -> None:
        self.belief, self.coordinates = belief, coordinates
        self.log_constant = 0.0
        self.log_constant, self.error = self._bridged(trees.flatten_rows(thetas))

    def place(self, points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flat thetas and their log density. The model never sees one outside the support."""
        shape, real = points.shape[:-1], trees.real_dtype()
        labels = np.broadcast_to(labels, (*shape, labels.shape[-1]))
        flat = (x.astype(real).reshape(np.prod(shape), x.shape[-1]) for x in (points, labels))
        block = memory.rows_per_chunk(64 * points.shape[-1], _BLOCK * hardware.steps().widening)
        call = functools.partial(_placed, self.coordinates, self.belief)
        rows, heights = programs.in_blocks(call, block, *flat)
        return rows.reshape(*shape, -1), heights.reshape(shape).astype(float) - self.log_constant

    def _bridged(self, rows: np.ndarray) -> tuple[float, float]:
        """The density's constant and its error, by bridge sampling (Meng and Wong 1996)."""
        generator, labels = keys.generator(keys.PILOT), self.coordinates.entries.labels(rows)
        values, which, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)

        def log_ratios(points: np.ndarray, picks: np.ndarray) -> np.ndarray:
            normal = -(points**2 + np.log(2 * np.pi)).sum(axis=1) / 2
            return self.place(points, values[picks])[1] - normal - np.log(counts[picks] / len(rows))

        which = which.ravel()
        own = log_ratios(self.coordinates.encode(rows[:_BRIDGE_DRAWS]), which[:_BRIDGE_DRAWS])
        others, constant, error = np.empty(0), np.median(own), np.inf
        for _ in range(_MOST_BRIDGE_ROUNDS):
            if error < _WANTED_ERROR or not np.isfinite(constant):
                break
            count = max(len(others), _BRIDGE_DRAWS)
            points = generator.normal(size=(count, self.coordinates.dimension))
            others = np.append(others, log_ratios(points, generator.choice(which, count)))
            if not np.isfinite(others).any():
                continue
            shift = np.log(len(own) / len(others))
            for _ in range(30):
                above = special.expit(others - constant + shift)
                below = special.expit(constant - own - shift)
                constant += np.log(above.sum() / below.sum())
            error = sum(x.var() / x.mean() ** 2 / len(x) for x in (above, below)) ** 0.5
        return float(constant), float(error)
