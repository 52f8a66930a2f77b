"""Sets of points in a space, handled on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.spaces.base import Space
from jaxdesign.spaces.composite import Constrained

_BLOCK = 1024
_MOST_TRIES = 2_000_000
_INTERIOR_ATTEMPTS = 16  # that find nothing, after which every other one is on the faces
_REACH = 5.0  # times a coordinate's distance from its origin: the range that its steps assume
_LEAST_DISTANCE = 0.05  # stands in for the scale of a design that is wholly at its origin
_RESCALED_SHARE = 0.15  # of the exchanges, which move a coordinate to another order of magnitude
_TRADED_SHARE = 0.15  # and those that trade two runs
_SAME_CLUSTER = 0.05  # of a range, between two runs
_PROJECTION_TRIES = 40
_BISECTIONS = 12
_MOST_DISTINCT = 4096  # feasible points that are looked for; any more repeat them
_FEWER = "Give the space fewer runs, coordinates or candidates."
_FEW = 32  # designs, which a loop encodes sooner than a program compiles


class InfeasibleError(ValueError):
    """No design meets a constraint."""


@program()
def _allowed(space: Space, designs: PyTree) -> Array:
    return jax.vmap(space.allowed)(designs)


def allowed(space: Space, designs: PyTree) -> np.ndarray:
    count = trees.length(designs)
    if not space.is_constrained or not count:
        return np.ones(count, bool)
    blocks = np.arange(-(-count // _BLOCK) * _BLOCK).reshape(-1, _BLOCK) % count
    return np.concatenate([_allowed(space, trees.take(designs, rows)) for rows in blocks])[:count]


def _piece_by_piece(
    space: Space, function: Callable[..., np.ndarray], *coded: np.ndarray
) -> np.ndarray:
    """`function(piece, *rows)`, so that one run that is not allowed does not condemn the rest."""
    found, start = [], 0
    for piece, count in space.pieces():
        end = start + count * piece.dimension
        rows = (x[:, start:end].reshape(-1, piece.dimension) for x in coded)
        found.append(function(piece, *rows).reshape(-1, end - start))
        start = end
    return np.hstack(found)


@program(effort="none")
def _encoded(space: Space, designs: PyTree) -> Array:
    return jax.vmap(space.encode)(designs)


def encoded(space: Space, designs: PyTree) -> np.ndarray:
    """The points of a batch of designs."""
    if trees.length(designs) <= _FEW or space.dimension == 1:
        return np.array([space.encode(design) for design in trees.rows_of(designs)], float)
    count = trees.length(designs)
    rows = np.arange(-(-count // _BLOCK) * _BLOCK).reshape(-1, _BLOCK) % count
    return np.concatenate([_encoded(space, trees.take(designs, x)) for x in rows])[:count].astype(
        float
    )


def feasible(space: Space, coded: np.ndarray) -> np.ndarray:
    return coded[allowed(space, space.decode(coded))]


def ordered(space: Space, coded: np.ndarray) -> np.ndarray:
    """Interchangeable runs in one order, except where a constraint tells them apart."""
    arranged = space.ordered(coded)
    if not space.is_constrained or arranged is coded:
        return arranged
    permitted = allowed(space, space.decode(arranged.reshape(-1, space.dimension)))
    return np.where(permitted.reshape(*coded.shape[:-1], 1), arranged, coded)


def canonical(space: Space, coded: np.ndarray) -> np.ndarray:
    """One representative among the points that mean the same experiment."""
    return or_else(space, space.snapped(ordered(space, coded)), coded)


def scatter(space: Space, generator: np.random.Generator, count: int) -> np.ndarray:
    """Feasible points from Latin hypercubes. Some repeat if the feasible set is tiny."""
    if space.is_constrained and space.pieces():
        blank = np.empty((count, space.dimension))
        return _piece_by_piece(
            space,
            lambda piece, rows: generator.permutation(scatter(piece, generator, len(rows))),
            blank,
        )
    size = max(count, _MOST_DISTINCT) if space.is_constrained else count
    memory.require(_FEWER, on_host=8 * size * space.dimension)
    found, is_on_faces = np.empty((0, space.dimension)), False
    for attempt in range(_MOST_TRIES // size + 1):
        strata = generator.random((size, space.dimension)).argsort(axis=0)
        coded = (strata + generator.random(strata.shape)) / size
        is_on_faces = is_on_faces or (attempt == _INTERIOR_ATTEMPTS and not len(found))
        if attempt > 8 and not (is_on_faces and attempt % 2):  # a tight rule holds near a corner
            coded = coded * generator.random((size, 1)) ** 2
            coded[::2] = 1 - coded[::2]
        if isinstance(space, Constrained) and space.space.is_constrained:
            coded = scatter(space.space, generator, size)
        if is_on_faces and attempt % 2:  # and one that some share be zero, only on a face
            coded = cornered(generator, coded)
        found = np.concatenate([found, feasible(space, coded)])
        if len(found) >= min(count, _MOST_DISTINCT):
            break
    if not len(found):
        raise InfeasibleError(
            f"The space looks infeasible: none of {_MOST_TRIES:,} random designs met the "
            "constraint. Loosen it, or build an equality into the design's parametrisation."
        )
    return found[np.arange(count) % len(found)]


def first_of_each_design(space: Space, coded: np.ndarray) -> np.ndarray:
    """The indices of the points whose design has not appeared before."""
    return trees.first_of_each(trees.flatten_rows(space.decode(coded)))


def distinct(space: Space, coded: np.ndarray) -> np.ndarray:
    coded = canonical(space, coded)
    return coded[trees.first_of_each(coded)]


def or_else(space: Space, coded: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    if space.is_constrained and space.pieces():
        return _piece_by_piece(space, or_else, coded, fallback)
    return np.where(allowed(space, space.decode(coded))[:, None], coded, fallback)


def everywhere(space: Space, generator: np.random.Generator, count: int) -> np.ndarray:
    """A scatter at every scale. Of four rows, one shrinks as a whole and one axis by axis."""
    coded, (origin, finest) = scatter(space, generator, count), space.scales()
    depths = np.zeros(coded.shape)
    depths[2::4] = generator.random((len(depths[2::4]), 1))
    depths[3::4] = generator.random(depths[3::4].shape)
    return or_else(space, origin + (coded - origin) * finest**depths, coded)


def stretched(space: Space, coded: np.ndarray) -> np.ndarray:
    """Places in which designs that differ by orders of magnitude lie apart."""
    coded, (origin, finest) = canonical(space, coded), space.scales()
    logs = (
        np.sign(coded - origin) * np.log1p(np.abs(coded - origin) / finest) / np.log1p(1 / finest)
    )
    return (coded + logs) / 2


def reach(space: Space, coded: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The share of each range that steps should assume, which is small near an origin."""
    return Reach.of(space, starts).at(coded)


class Reach(NamedTuple):
    """The same in two steps, of which a kernel can take the second."""

    origin: Array
    floor: Array  # infinite along an axis with no orders of magnitude

    @classmethod
    def of(cls, space: Space, starts: np.ndarray) -> "Reach":
        origin, finest = space.scales()
        distances = np.abs(starts - origin)
        least = np.where(distances > 0, distances, _LEAST_DISTANCE).min(axis=-1, keepdims=True)
        floor = np.where(distances > 0, distances, least) / 2
        is_scaled = (finest < 1) & space.continuous
        return cls(np.broadcast_to(origin, floor.shape), np.where(is_scaled, floor, np.inf))

    def at(self, coded: Array) -> Array:
        xp = trees.namespace(coded)
        return xp.minimum(_REACH * (xp.abs(coded - self.origin) + self.floor), 1)


def has_runs(space: Space) -> bool:
    return any(jax.tree.leaves(space.run_axes()))


def _traded(space: Space, generator: np.random.Generator, point: np.ndarray) -> np.ndarray:
    """Two runs change places. If they are blocks or plots, they trade one run of their own."""
    pair, inner = generator.choice(space.run_grid(), 2), getattr(space, "one", None)
    if inner is not None and has_runs(inner):
        pair = np.take_along_axis(pair, generator.choice(inner.run_grid(), 2), axis=1)
    changed = point.copy()
    changed[pair] = point[pair[::-1]]
    return changed


def exchanged(space: Space, generator: np.random.Generator, point: np.ndarray) -> np.ndarray:
    """One of the space's own exchanges, a trade between runs, or a change of scale."""
    if generator.random() < _TRADED_SHARE and has_runs(space):
        return _traded(space, generator, point)
    origin, finest = space.scales()
    axis = generator.integers(len(point))
    if finest[axis] == 1 or generator.random() > _RESCALED_SHARE:
        return space.exchange(generator, point)
    moved = origin[axis] + (generator.random() - origin[axis]) * finest[axis] ** generator.random()
    return np.where(np.arange(len(point)) == axis, moved, point)


def neighbours(
    space: Space,
    generator: np.random.Generator,
    point: np.ndarray,
    count: int,
    radius: float,
    far: float,
) -> np.ndarray:
    """`point` and up to `count` feasible others: exchanges with chance `far`, and else steps."""
    tries = count * (8 if space.is_constrained else 2)
    sizes = radius * 10 ** -generator.random((tries, 1)) * reach(space, point, point)
    is_moved = np.arange(len(point)) == generator.integers(len(point), size=(tries, 1))
    is_moved |= generator.random((tries, 1)) < 0.5
    coded = np.clip(point + sizes * is_moved * generator.normal(size=is_moved.shape), 0, 1)
    for row in np.flatnonzero(generator.random(tries) < far):
        coded[row] = exchanged(space, generator, point)
    coded = np.concatenate([point[None], feasible(space, coded)])
    return coded[first_of_each_design(space, coded)][: count + 1]


def _regrouped(
    space: Space, generator: np.random.Generator, point: np.ndarray, most: int
) -> np.ndarray:
    """With one run moved from its cluster of runs to another, in up to two ways for each run."""
    grid = space.run_grid()
    leaders = grid[separated(stretched(space, point[None])[0][grid], len(grid), _SAME_CLUSTER)]
    count, num_pairs = len(leaders), len(leaders) * (len(leaders) - 1)
    pairs = generator.choice(num_pairs, min(num_pairs, 2 * len(grid), most), replace=False)
    sources, targets = leaders[pairs % count], leaders[(pairs + 1 + pairs // count) % count]
    moved = np.tile(point, (len(pairs), 1))
    np.put_along_axis(moved, sources, point[targets], axis=1)
    return moved


def sweep(
    space: Space, generator: np.random.Generator, point: np.ndarray, step: float, most: int
) -> np.ndarray:
    """Feasible designs that each change one coordinate or one run, in a random order."""
    is_moved = generator.random(len(point)) * space.num_coordinates < most
    near = space.moves(point, step * reach(space, point, point) * is_moved)
    coded = generator.permutation(np.concatenate([near, _regrouped(space, generator, point, most)]))
    coded = coded[first_of_each_design(space, coded)][:most]
    return pulled_inside(space, coded, np.tile(point, (len(coded), 1)))


def aligned(space: Space, point: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """With its runs, and any runs within those, in the order that is nearest to a reference's."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    grid, inner, found = space.run_grid(), getattr(space, "one", None), point.copy()
    runs, places = point[grid], reference[grid]
    if grid.shape[1] == 1:
        found[grid[np.argsort(places[:, 0])]] = np.sort(runs, axis=0)
    elif inner is not None and has_runs(inner):
        options = np.array([[aligned(inner, run, place) for run in runs] for place in places])
        found[grid] = options[linear_sum_assignment(((options - places[:, None]) ** 2).sum(axis=2))]
    else:
        found[grid] = runs[linear_sum_assignment(cdist(places, runs, "sqeuclidean"))[1]]
    return found


def cornered(generator: np.random.Generator, coded: np.ndarray) -> np.ndarray:
    """Each row with a random share of its coordinates sent to the nearer bound."""
    is_sent = generator.random(coded.shape) < generator.random((len(coded), 1))
    return np.where(is_sent, coded.round(), coded)


def corners(space: Space, generator: np.random.Generator, coded: np.ndarray) -> np.ndarray:
    """The allowed ones near these points. A scatter has none, yet they are often the best."""
    return feasible(space, cornered(generator, coded))


def projected(key: keys.Key, space: Space, wanted: Array, fallback: Array) -> Array:
    """In a kernel: a feasible point near `wanted`, given that `fallback` is feasible."""
    wanted = jnp.clip(wanted, 0, 1)
    if not space.is_constrained:
        return wanted
    if space.pieces():
        found, start = [], 0
        for piece, count in space.pieces():
            end = start + count * piece.dimension
            rows = (x[start:end].reshape(count, -1) for x in (wanted, fallback))
            subkeys = keys.derive(key, start + jnp.arange(count))
            found.append(jax.vmap(projected, (0, None, 0, 0))(subkeys, piece, *rows).ravel())
            start = end
        return jnp.concatenate(found)
    length = jnp.linalg.norm(wanted - fallback) / len(wanted) ** 0.5
    noise = keys.normal(keys.derive(key, 0), (_PROJECTION_TRIES, len(wanted))) * space.continuous
    depths = keys.uniform(keys.derive(key, 1), (2, _PROJECTION_TRIES, 1))
    tries = wanted + depths[0] ** 2 * (fallback - wanted) + depths[1] * length * noise
    tries = jnp.concatenate([wanted[None], jnp.clip(tries, 0, 1), fallback[None]])
    is_allowed = jax.vmap(space.allowed)(space.decode(tries)).at[-1].set(True)
    return tries[jnp.where(is_allowed, jnp.linalg.norm(tries - wanted, axis=1), jnp.inf).argmin()]


def pulled_inside(space: Space, coded: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Each point that is not allowed goes towards its anchor, as far as the edge."""
    if space.is_constrained and space.pieces():
        return _piece_by_piece(space, pulled_inside, coded, anchors)
    is_out = ~allowed(space, space.decode(coded))
    outer, inner = coded[is_out], anchors[is_out]
    for _ in range(_BISECTIONS if is_out.any() else 0):
        middle = (outer + inner) / 2
        is_in = allowed(space, space.decode(middle))[:, None]
        outer, inner = np.where(is_in, outer, middle), np.where(is_in, middle, inner)
    pulled = coded.copy()
    pulled[is_out] = inner
    return pulled


def separated(coded: np.ndarray, count: int, radius: float) -> np.ndarray:
    """Indices of up to `count` rows, in order, no two within `radius` on every axis."""
    kept: list[int] = []
    for index, point in enumerate(coded):
        if len(kept) < count and (np.abs(coded[kept] - point).max(axis=1) > radius).all():
            kept.append(index)
    return np.array(kept)


def moved_inside(space: Space, design: PyTree) -> PyTree:
    """A design of the space near one that is not quite in it."""
    return space.decode(np.asarray(space.encode(design), float))


def in_own_types(design: PyTree, like: PyTree) -> PyTree:
    """In the types of a space's designs, unless that would lose a fraction."""
    return jax.tree.map(
        lambda x, to: x if to.dtype.kind != "f" and (x % 1).any() else x.astype(to.dtype),
        design,
        like,
    )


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
