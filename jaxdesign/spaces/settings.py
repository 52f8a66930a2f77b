"""Designs as somebody will dial them: to few digits, and with some factors held."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space, rounding_margin, to_real
from jaxdesign.spaces.composite import Constrained, Product, Tree
from jaxdesign.spaces.continuous import Box, Times
from jaxdesign.spaces.discrete import Choice, Integers
from jaxdesign.spaces.runs import Runs
from jaxdesign.spaces.shares import Simplex

_MOST_DIGITS = 5
_TRIES = 64  # ways to round each setting up or down, among which one may be allowed


def leaf_spaces(space: Space) -> list[Space]:
    """For each array of a design, the innermost space that it comes from."""
    if isinstance(space, Constrained | Runs):
        return leaf_spaces(space.space if isinstance(space, Constrained) else space.one)
    if isinstance(space, Product):
        return [leaf for part in space.parts.values() for leaf in leaf_spaces(part)]
    return [space] * len(jax.tree.leaves(space.template()))


@np.vectorize
def _shortest(value: float, margin: float) -> float:
    """The decimal with the fewest digits that is within `margin` of the value."""
    options = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 18)))
    return next(option for option in options if abs(option - value) <= margin)


def as_written(leaf: Array, size: Array = 0.0) -> np.ndarray:
    """Without what JAX's precision has added, in a sum of numbers of this `size` too."""
    leaf = np.asarray(leaf)
    if leaf.dtype.kind != "f":
        return leaf.astype(float)
    margin = np.finfo(trees.real_dtype()).eps * np.maximum(np.abs(leaf), size)
    return _shortest(leaf.astype(float), margin)


def _rounded_shares(shares: np.ndarray, digits: int, leanings: np.ndarray) -> np.ndarray:
    """Those with the largest remainders go up, so that the sum stays 1."""
    units, remainders = np.divmod(shares.astype(float) * 10**digits, 1)
    ranks = np.argsort(np.argsort(-(remainders + leanings), axis=-1), axis=-1)
    return (units + (ranks < 10**digits - units.sum(axis=-1, keepdims=True))) / 10**digits


def _rounded(
    space: Space, leaf: np.ndarray, digits: int | None, snaps: bool, leanings: np.ndarray
) -> np.ndarray:
    """With `leanings` of zero, each number goes to the nearer side."""
    if isinstance(space, Simplex):
        return _rounded_shares(leaf, digits or _MOST_DIGITS + 1, leanings)
    if not isinstance(space, Box | Times):
        return as_written(leaf)
    low, high = as_written(space.low), as_written(space.high)
    step = 0 if space.step is None else space.step
    exact = as_written(leaf, np.where(step > 0, abs(low), 0))
    if digits is None:
        return exact
    size = np.minimum(np.abs(exact), high - low)
    unit = 10 ** (np.floor(np.log10(np.where(size > 0, size, 1))) - digits + 1)
    found = _shortest(np.round(exact / unit + leanings) * unit, unit / 1e6)
    reach = np.maximum(unit, (snaps and not space.log) * (high - low) / 10**digits) / 2
    for bound in (low, high):
        found = np.where((np.abs(exact - bound) <= reach) & (leanings == 0), bound, found)
    return np.where(step > 0, exact, np.clip(found, low, high))


def _rounded_run(space: Space, run: PyTree, digits: int | None, snaps: bool) -> PyTree | None:
    """The nearest that is still allowed, if one is found."""
    (leaves, layout), generator = jax.tree.flatten(run), keys.generator(keys.PILOT)
    like, spaces = space.template(), leaf_spaces(space)
    for attempt in range(_TRIES if digits else 1):
        leanings = (generator.uniform(-0.5, 0.5, np.shape(x)) * (attempt > 0) for x in leaves)
        parts = zip(spaces, leaves, leanings)
        found = jax.tree.unflatten(
            layout, (_rounded(own, x, digits, snaps, lean) for own, x, lean in parts)
        )
        typed = points.in_own_types(found, like)
        if not digits or (space.inside(typed) and points.allowed(space, trees.stack([typed]))[0]):
            return found
    return None


def roundings(space: Space, runs: PyTree, fewest: int = 2) -> Iterator[PyTree]:
    """Of runs from this space, in float64, from the `fewest` digits up to all that they have.

    Each number of digits comes first with the settings that are nearly at a bound moved to it.
    """
    seen: list[np.ndarray] = []
    ways = itertools.product(range(fewest, _MOST_DIGITS + 1), (True, False))
    for digits, snaps in [*ways, (None, False)]:
        found = [_rounded_run(space, run, digits, snaps) for run in trees.rows_of(runs)]
        if any(run is None for run in found):
            continue
        flat = trees.flatten_rows(stacked := trees.stack(found))
        if not digits or not any(np.array_equal(flat, other) for other in seen):
            seen.append(flat)
            yield stacked


class _HeldShares(Simplex):
    """The free shares divide what the held ones leave."""

    _static = (*Simplex._static, "held")
    held: tuple[float | None, ...]

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([x is None for x in self.held]), np.array([x or 0.0 for x in self.held])

    def decode(self, point: Array) -> Array:
        (is_free, held), xp = self._parts(), trees.namespace(point)
        is_free, held = (xp.broadcast_to(x, point.shape) for x in (is_free, held))
        left = 1 - held.sum(axis=-1, keepdims=True)
        free = super().decode(xp.where(is_free, point, 0)) * is_free
        free = xp.where(free.sum(axis=-1, keepdims=True) > 0, free, is_free)
        return to_real(held + left * free / free.sum(axis=-1, keepdims=True))

    def encode(self, design: Array) -> Array:
        return super().encode(design * self._parts()[0] + 1e-20)

    def inside(self, design: Array) -> Array:
        is_free, held = self._parts()
        return super().inside(design) & (is_free | (abs(design - held) < 1e-6)).all()


def _held_bounds(space: Box | Integers, values: np.ndarray) -> Space:
    is_held, margin = ~np.isnan(values), rounding_margin(space.low, space.high)
    if ((values < space.low - margin) | (values > space.high + margin)).any():
        raise ValueError("lies outside the space. Widen that in the model file")
    low, high = (np.where(is_held, values, bound) for bound in (space.low, space.high))
    if isinstance(space, Integers):
        if (values[is_held] % 1).any():
            raise ValueError("must be a whole number")
        return Integers(low, high)
    step = None if space.step is None else np.where(is_held, 0, space.step)
    return Box(low, high, log=space.log, step=step)


def held(space: Space, values: PyTree) -> Space:
    """The designs that have these values, wherever those are not NaN."""
    flat = trees.flatten_rows(trees.stack([values]))[0]
    if np.isnan(flat).all():
        return space
    if isinstance(space, Constrained):
        return space._replace(space=held(space.space, values))
    if isinstance(space, Runs):
        return space._replace(one=held(space.one, trees.take(values, -1)))
    if isinstance(space, Product):
        named: Any = space._named(values) if isinstance(space, Tree) else values
        return space._replace(parts={x: held(part, named[x]) for x, part in space.parts.items()})
    if isinstance(space, Box | Integers):
        return _held_bounds(space, values)._replace(given_names=space.given_names)
    if isinstance(space, Choice):
        rows = trees.flatten_rows(space.options)
        is_kept = (np.isnan(flat) | np.isclose(rows, flat, rtol=1e-6, atol=0)).all(axis=1)
        if not is_kept.any():
            raise ValueError("is not among the options. Add it to those in the model file")
        return space._replace(options=trees.take(space.options, is_kept))
    if isinstance(space, Simplex):
        if np.nanmin(flat) < 0 or np.nansum(flat) > 1 or not np.isnan(flat).any():
            raise ValueError("must leave a share free, and those that are set sum to at most 1")
        shares = tuple(None if np.isnan(x) else float(x) for x in flat)
        return _HeldShares(space.size)._replace(**vars(space), held=shares)
    raise ValueError(f"cannot be set on its own, as it is part of {type(space).__name__}")
