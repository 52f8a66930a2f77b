"""The modes of many posteriors at once, and the normal that fits at each.

Derivatives are finite differences on the scale of the posterior itself. They need nothing of the
model but its values, so they pass through adaptive solvers and custom gradient rules, and they
smooth over roughness that is too fine to matter. The belief is near a standard normal here.

The caller evaluates the log density at a `Search`'s `stencil`, and hands the values to `advanced`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array

_STEP = 0.5  # of a posterior sd, between the points of a difference
_FIRST_WIDTH = 0.05  # of the belief's sd: the guess at the posterior's that a search starts from
_BACKTRACK = 0.25
_SLACK = 0.3  # nats that a step may lose, as the differences are coarse

Inside = Callable[[Array, Array], Array]  # moves points so that steps along some axes stay allowed


class Shapes(NamedTuple):
    """Of normal distributions, with a row for each search or one row for all."""

    roots: Array  # of the covariances
    whiteners: Array  # their inverses
    log_volumes: Array  # and their log determinants


class Modes(NamedTuple):
    centres: Array  # (search, coordinate)
    shapes: Shapes
    log_densities: Array


def stencil_size(dimension: int, fits_shape: bool = True) -> int:
    return 1 + (dimension * (dimension + 3) // 2 if fits_shape else 2 * dimension)


def _stencil(dimension: int, has_pairs: bool) -> np.ndarray:
    """The centre, a step each way along each axis, and perhaps a step along each pair of axes."""
    axes = np.eye(dimension)
    first, second = np.triu_indices(dimension if has_pairs else 0, 1)
    return np.concatenate([np.zeros((1, dimension)), axes, -axes, axes[first] + axes[second]])


def _newton(shapes: Shapes, rises: Array) -> tuple[Shapes, Array]:
    """The shapes that fit here, and the steps to the modes in their sds."""
    size = shapes.roots.shape[1]
    up, down, pairs = jnp.split(rises, [size, 2 * size], axis=1)
    first, second = np.triu_indices(size, 1)
    places = np.diag(np.arange(size))
    places[first, second] = places[second, first] = size + np.arange(len(first))
    differences = jnp.hstack([up + down, pairs - up[:, first] - up[:, second]])
    axes, curvatures = jax.lax.linalg.eigh(
        -differences[:, places] / _STEP**2, symmetrize_input=False
    )
    # Where the density curves upwards, the size of its curvature still gives the right scale.
    turned = shapes.roots @ axes
    scales = jnp.sqrt(jnp.maximum(jnp.abs(curvatures), (turned**2).sum(axis=1)))
    fitted = Shapes(
        roots=turned / scales[:, None],
        whiteners=scales[..., None] * (jnp.swapaxes(axes, 1, 2) @ shapes.whiteners),
        log_volumes=shapes.log_volumes - jnp.log(scales).sum(axis=1),
    )
    return fitted, (axes * (up - down)[..., None]).sum(axis=1) / (2 * _STEP * scales)


def _axis_steps(rises: Array) -> Array:
    up, down = jnp.split(rises, 2, axis=1)
    return (up - down) / (2 * _STEP) / jnp.maximum(-(up + down) / _STEP**2, 1)


def _first_shapes(count: int, dimension: int) -> Shapes:
    axes = jnp.broadcast_to(jnp.eye(dimension), (count, dimension, dimension))
    log_volumes = jnp.full(count, dimension * np.log(_FIRST_WIDTH), axes.dtype)
    return Shapes(_FIRST_WIDTH * axes, axes / _FIRST_WIDTH, log_volumes)


class Search(NamedTuple):
    """Damped Newton steps, with a row for each search."""

    best: Modes
    steps: Array  # from there, in sds
    tried: Array  # where those end
    # A start that is a draw of the posterior takes no step until the posterior's scale is known.
    waits: Array

    @classmethod
    def begun(
        cls, inside: Inside, starts: Array, is_near: Array, shared: Shapes | None = None
    ) -> "Search":
        lowest = jnp.full(len(starts), -jnp.inf, starts.dtype)
        modes, steps = Modes(starts, shared or _first_shapes(*starts.shape), lowest), 0 * starts
        return cls(modes, steps, _moved(inside, modes, steps), jnp.asarray(is_near))

    def stencil(self, fits_shape: bool) -> Array:
        """With axes (point, search, coordinate). A fixed shape needs no pairs of axes."""
        offsets = _STEP * _stencil(self.tried.shape[1], has_pairs=fits_shape)
        roots = self.best.shapes.roots
        return self.tried + jnp.tensordot(offsets.astype(roots.dtype), roots, (1, 2))

    def advanced(self, inside: Inside, log_densities: Array, fits_shape: bool) -> "Search":
        best, centre = self.best, log_densities[0]
        rises = log_densities[1:] - centre
        rises = jnp.where(jnp.isfinite(rises), rises, 0).T
        is_better, shapes = centre > best.log_densities - _SLACK, best.shapes
        if fits_shape:
            fitted, further = _newton(shapes, rises)
            shapes, further = trees.select(is_better, fitted, shapes), further * ~self.waits
        else:
            further = _axis_steps(rises)
        centres, log_densities, steps = trees.select(
            is_better,
            (self.tried, centre, further),
            (best.centres, best.log_densities, _BACKTRACK * self.steps),
        )
        best = Modes(centres, shapes, log_densities)
        return Search(best, steps, _moved(inside, best, steps), jnp.zeros_like(self.waits))

    def modes(self, inside: Inside) -> Modes:
        """The last step has not been tried, so it may go only as far as the posterior reaches."""
        reach = 1 + 1.5 * self.steps.shape[1] ** 0.5
        lengths = jnp.linalg.norm(self.steps, axis=1, keepdims=True)
        steps = self.steps / jnp.maximum(lengths / reach, 1)
        return self.best._replace(centres=_moved(inside, self.best, steps))


def _moved(inside: Inside, modes: Modes, steps: Array) -> Array:
    roots = modes.shapes.roots
    return inside(modes.centres + (roots * steps[:, None]).sum(axis=2), 2 * _STEP * roots)


def anywhere(points: Array, axes: Array) -> Array:
    """An `Inside` with no edge."""
    return points
