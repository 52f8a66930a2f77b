"""The modes of many posteriors at once, and the normal that fits at each.

Derivatives are finite differences on the scale of the posterior itself. They need nothing of the
model but its values, so they pass through adaptive solvers and custom gradient rules, and they
smooth over roughness that is too fine to matter. The belief is near a standard normal here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEP = 0.5  # of a posterior sd, between the points of a difference
_FIRST_WIDTH = 0.05  # of the belief's sd: the guess at the posterior's that a search starts from
_BACKTRACK = 0.25
_SETTLED = 0.3  # a Newton step this short, in posterior sds, ends a search
_INFORMED = 0.05  # a change in the log of a direction's precision that is worth following

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (search, point, axis), and which
Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Modes(NamedTuple):
    centres: np.ndarray  # (search, coordinate)
    roots: np.ndarray  # of the covariances
    heights: np.ndarray


class SharedCurvature(NamedTuple):
    """One normal shape for every search, which spares the differences along pairs of axes."""

    root: np.ndarray  # with orthogonal columns, those that the data inform first
    num_informed: int

    @classmethod
    def of(cls, modes: Modes) -> "SharedCurvature":
        whiteners = np.linalg.inv(modes.roots)
        sizes, axes = np.linalg.eigh((np.swapaxes(whiteners, 1, 2) @ whiteners).mean(axis=0))
        return cls((axes / np.sqrt(sizes))[:, ::-1], max(int((np.log(sizes) > _INFORMED).sum()), 1))


def stencil_size(dimension: int) -> int:
    return 1 + dimension * (dimension + 3) // 2


def _stencil(dimension: int, num_axes: int, has_pairs: bool) -> np.ndarray:
    """The centre, a step each way along each axis, and perhaps a step along each pair of axes."""
    axes = np.eye(dimension)[:num_axes]
    first, second = np.triu_indices(num_axes if has_pairs else 0, 1)
    return np.concatenate([np.zeros((1, dimension)), axes, -axes, axes[first] + axes[second]])


def _newton(roots: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the covariances here, and the steps to the modes in their units."""
    size = roots.shape[1]
    up, down, pairs = np.split(rises, [size, 2 * size], axis=1)
    first, second = np.triu_indices(size, 1)
    places = np.diag(np.arange(size))
    places[first, second] = places[second, first] = size + np.arange(len(first))
    bends = -np.hstack([up + down, pairs - up[:, first] - up[:, second]])[:, places] / _STEP**2
    # Where the density curves upwards, the size of its curvature still gives the right scale.
    belief = np.swapaxes(roots, 1, 2) @ roots
    sizes, axes = np.linalg.eigh(bends - belief)
    precisions = (axes * np.abs(sizes)[:, None]) @ np.swapaxes(axes, 1, 2) + belief
    ridges = 1e-10 * np.trace(precisions, axis1=1, axis2=2)[:, None, None] * np.eye(size)
    shrink = np.linalg.inv(np.linalg.cholesky(precisions + ridges))
    return roots @ np.swapaxes(shrink, 1, 2), (shrink @ (up - down)[..., None])[..., 0] / (
        2 * _STEP
    )


def _axis_steps(rises: np.ndarray, dimension: int) -> np.ndarray:
    up, down = np.split(rises, 2, axis=1)
    steps = (up - down) / (2 * _STEP) / np.maximum(-(up + down) / _STEP**2, 1)
    return np.pad(steps, ((0, 0), (0, dimension - steps.shape[1])))


def find_modes(
    log_density: LogDensity,
    inside: Inside,
    starts: np.ndarray,
    *,
    most_steps: int,
    is_near: bool,
    shared: SharedCurvature | None = None,
) -> Modes:
    """Damped Newton steps. Starts that are draws of the posterior `is_near` wait for its scale."""
    (count, dimension), centres = starts.shape, starts.copy()
    if shared is None:
        offsets = _STEP * _stencil(dimension, dimension, has_pairs=True)
        roots = np.tile(_FIRST_WIDTH * np.eye(dimension), (count, 1, 1))
    else:
        offsets = _STEP * _stencil(dimension, shared.num_informed, has_pairs=False)
        roots, informed = shared.root[None], shared.root[:, : shared.num_informed]
        centres = centres @ informed / (informed**2).sum(axis=0) @ informed.T
    heights, steps, active = np.full(count, -np.inf), np.zeros_like(centres), np.arange(count)

    def moved(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = roots[rows] if shared is None else roots
        return inside(centres[rows] + (own @ steps[rows, :, None])[..., 0], 2 * _STEP * own), own

    for number in range(most_steps):
        tried, own = moved(active)
        values = log_density(tried[:, None] + offsets @ np.swapaxes(own, 1, 2), active)
        is_better = values[:, 0] > heights[active] - _SETTLED
        steps[active[~is_better]] *= _BACKTRACK
        better, values = active[is_better], values[is_better]
        centres[better], heights[better] = tried[is_better], values[:, 0]
        rises = np.where(np.isfinite(values[:, 1:]), values[:, 1:] - values[:, :1], 0)
        if shared is not None:
            steps[better] = _axis_steps(rises, dimension)
        elif len(better):
            roots[better], steps[better] = _newton(roots[better], rises)
        if number > 0:
            active = active[np.linalg.norm(steps[active], axis=1) > _SETTLED]
        elif is_near and shared is None:
            steps = np.zeros_like(steps)
        if not len(active):
            break
    # The last step has not been tried, so it may go only as far as the posterior reaches.
    reach = 1 + 1.5 * dimension**0.5
    steps = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / reach, 1)
    return Modes(moved(np.arange(count))[0], roots, heights)
