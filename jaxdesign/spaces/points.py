"""Sets of points in a space, handled on the host."""

from typing import Any

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.spaces.base import Space

_BLOCK = 256
_MOST_TRIES = 2_000_000


@program()
def _allowed(space: Space, designs: PyTree) -> Array:
    return jax.vmap(space.allowed)(designs)


def allowed(space: Space, designs: PyTree) -> np.ndarray:
    count = trees.length(designs)
    if not space.is_constrained or not count:
        return np.ones(count, bool)
    blocks = np.arange(-(-count // _BLOCK) * _BLOCK).reshape(-1, _BLOCK) % count
    return np.concatenate([_allowed(space, trees.take(designs, rows)) for rows in blocks])[:count]


def feasible(space: Space, units: np.ndarray) -> np.ndarray:
    return units[allowed(space, space.decode(units))]


def ordered(space: Space, units: np.ndarray) -> np.ndarray:
    """Interchangeable runs in one order, except where a constraint tells them apart."""
    arranged = space.ordered(units)
    if not space.is_constrained or arranged is units:
        return arranged
    permitted = allowed(space, space.decode(arranged.reshape(-1, space.dimension)))
    return np.where(permitted.reshape(*units.shape[:-1], 1), arranged, units)


def canonical(space: Space, units: np.ndarray) -> np.ndarray:
    """One representative among the points that mean the same experiment."""
    designs = space.decode(ordered(space, units))
    again = np.array([space.encode(trees.take(designs, row)) for row in range(len(units))], float)
    return np.where(allowed(space, space.decode(again))[:, None], again, units)


def first_of_each(units: np.ndarray) -> np.ndarray:
    """The indices of the rows that have not appeared before."""
    return np.sort(np.unique(units, axis=0, return_index=True)[1])


def scatter(space: Space, generator: np.random.Generator, count: int) -> np.ndarray:
    """Feasible points from Latin hypercubes. Some repeat if the feasible set is tiny."""
    size = max(count, 4096) if space.is_constrained else count
    found = np.empty((0, space.dimension))
    for attempt in range(_MOST_TRIES // size + 1):
        strata = generator.random((size, space.dimension)).argsort(axis=0)
        units = (strata + generator.random(strata.shape)) / size
        if attempt > 8:  # a tight budget constraint holds only near a corner
            units = units * generator.random((size, 1)) ** 2
            units[::2] = 1 - units[::2]
        found = np.concatenate([found, feasible(space, units)])
        if len(found) >= count:
            break
    if not len(found):
        raise ValueError(
            f"The space looks infeasible: none of {_MOST_TRIES:,} random designs met the "
            "constraint. Loosen it, or build an equality into the design's parametrisation."
        )
    return found[np.arange(count) % len(found)]


def separated(units: np.ndarray, count: int, radius: float) -> np.ndarray:
    """Indices of up to `count` rows, in order, no two within `radius` on every axis."""
    kept: list[int] = []
    for index, unit in enumerate(units):
        if len(kept) < count and (np.abs(units[kept] - unit).max(axis=1) > radius).all():
            kept.append(index)
    return np.array(kept)


def parse_designs(space: Space, design: Any) -> tuple[PyTree, bool]:
    """A user's design, or batch of designs, as a checked batch; and whether it was a batch."""
    like = space.template()
    listed = isinstance(design, list) and not isinstance(like, list | jax.ShapeDtypeStruct)
    if listed and design:
        design = trees.stack([space.read(entry) for entry in design])
    design = space.read(design)
    pairs = list(zip(jax.tree.leaves(design), jax.tree.leaves(like)))
    batched = any(got.shape != wanted.shape for got, wanted in pairs)
    lead = pairs[0][0].shape[:1]
    if batched and (0 in lead or any(got.shape != lead + wanted.shape for got, wanted in pairs)):
        raise ValueError(
            f"A design of this space has {trees.describe(like)}, with one more leading axis for "
            f"a batch; got {trees.describe(design)}."
        )
    designs = design if batched else jax.tree.map(lambda leaf: leaf[None], design)
    cast = jax.tree.map(lambda got, wanted: np.nan_to_num(got).astype(wanted.dtype), designs, like)
    for index, permitted in enumerate(allowed(space, cast)):
        one = trees.take(designs, index)
        if not (space.inside(one) and permitted):
            raise ValueError(
                f"The design {trees.show(one)} is outside its space. Check the bounds, order, "
                "gaps and constraint, or widen the space."
            )
    return cast, batched
