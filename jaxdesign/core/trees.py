"""Pytrees of arrays: coercion of users' values, flattening to vectors, selection."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import frames
from jaxdesign.core.struct import Array, PyTree

_CATEGORIES = "Code categories as integers; for a Choice of labels, give the label's index."


def real_dtype() -> Any:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def namespace(*trees: PyTree) -> Any:
    """NumPy for host values, which saves a compilation for each operation; otherwise jax.numpy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any) -> Array:
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = frames.values(
            value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value
        )
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers: {error}. {_CATEGORIES}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numeric, not {value!r}. {_CATEGORIES}")
    return array


def as_arrays(name: str, value: Any) -> PyTree:
    """Make arrays of lists, scalars and pandas columns; keep dicts, tuples and other pytrees."""

    def is_numeric_list(node: Any) -> bool:
        if not isinstance(node, list) or any(isinstance(item, Mapping) for item in node):
            return False
        return len({np.shape(item) for item in node}) <= 1

    return jax.tree.map(lambda leaf: as_array(name, leaf), value, is_leaf=is_numeric_list)


def conform(name: str, value: Any, like: PyTree) -> PyTree:
    """Give `value` the structure of `like`, whatever array-likes stand at its leaves."""
    layout: Any = jax.tree.structure(like)
    if isinstance(like, Mapping) and (parts := frames.named(value)) is not None:
        is_table = not isinstance(value, Mapping)  # which may have other columns too
        value = {key: x for key, x in parts.items() if key in like or not is_table}
    elif hasattr(like, "_fields") and set(named := frames.named(value) or {}) >= set(like._fields):
        value = type(like)(*(named[field] for field in like._fields))
    try:
        leaves = layout.flatten_up_to(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must have the structure {describe(like)}.") from None
    return layout.unflatten(as_array(name, leaf) for leaf in leaves)


def describe(tree: PyTree) -> str:
    text = str(jax.tree.map(lambda leaf: f"shape {np.shape(leaf)}", tree))
    return text.replace("'shape (", "shape (").replace(")'", ")")


def show(tree: PyTree) -> str:
    """A short rendering for messages and reports."""
    if isinstance(tree, Mapping):
        return "{" + ", ".join(f"{name}: {show(part)}" for name, part in tree.items()) + "}"
    if isinstance(tree, tuple | list):
        return "(" + ", ".join(map(show, tree)) + ")"
    if not jax.tree_util.all_leaves([tree]):
        return show(jax.tree.leaves(tree))
    formatter: Any = {"float_kind": lambda number: f"{number:.4g}"}
    text = np.array2string(np.asarray(tree), separator=", ", formatter=formatter, threshold=120)
    return " ".join(text.split())


def size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def length(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def fits(leaves: Sequence[Array], like: PyTree) -> bool:
    """Whether stored arrays have the shapes of this tree's."""
    return list(map(np.shape, leaves)) == list(map(np.shape, jax.tree.leaves(like)))


def flatten(tree: PyTree) -> Array:
    """One floating-point vector, inside a kernel."""
    return jnp.concatenate([jnp.ravel(x).astype(real_dtype()) for x in jax.tree.leaves(tree)])


def flatten_rows(tree: PyTree) -> Array:
    """A matrix with one row for each element of a batch; float64 on the host."""
    xp = namespace(tree)
    dtype = float if xp is np else real_dtype()
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in jax.tree.leaves(tree)]
    return xp.concatenate([row.astype(dtype) for row in rows], axis=1)


def take(tree: PyTree, index: Any) -> PyTree:
    xp = namespace(tree, index)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def repeated(tree: PyTree, count: int) -> PyTree:
    """With a new first axis, and without copying."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[PyTree], axis: int = 0) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` along the leading axes of every leaf."""

    xp = namespace(condition, chosen, otherwise)

    def choose(first: Array, second: Array) -> Array:
        trailing = (1,) * (xp.ndim(first) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + trailing), first, second)

    return jax.tree.map(choose, chosen, otherwise)


def zeros_like(tree: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)


def set_row(tree: PyTree, index: Array, row: PyTree) -> PyTree:
    return jax.tree.map(lambda buffer, value: buffer.at[index].set(value, mode="drop"), tree, row)


def finite_rows(tree: PyTree) -> Array:
    rows = flatten_rows(tree)
    return namespace(rows).isfinite(rows).all(axis=1)


def distinct_names(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """A name that is already in use gets underscores at its end."""
    found, used = [], set(taken)
    for name in names:
        while name in used:
            name = f"{name}_"
        found.append(name)
        used.add(name)
    return found


def named_leaves(tree: PyTree, root: str) -> dict[str, Array]:
    """Leaves by readable names: a dict's own keys, or `root` for a bare array."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names.append(name if isinstance(tree, Mapping) else f"{root}.{name}".rstrip("."))
    # netCDF allows no slash. It stays only where two names would otherwise become one.
    plain = [name.replace("/", "_") for name in names]
    names = [new if new == old or plain.count(new) == 1 else old for old, new in zip(names, plain)]
    return dict(zip(distinct_names(names), jax.tree.leaves(tree)))


def coordinate_names(tree: PyTree, root: str) -> list[str]:
    """A name for each entry of `flatten(tree)`."""
    return distinct_names(
        [
            name + (str(list(index)) if index else "")
            for name, leaf in named_leaves(tree, root).items()
            for index in np.ndindex(np.shape(leaf))
        ]
    )


def first_entry(tree: PyTree, root: str, test: Callable[[Array], Array]) -> str | None:
    """The name of the first entry for which `test`, which takes an array, is True."""
    for name, leaf in named_leaves(tree, root).items():
        if len(places := np.argwhere(np.atleast_1d(test(leaf)))):
            return name + (str(places[0].tolist()) if np.ndim(leaf) else "")
    return None


def rows_of(tree: PyTree) -> list[PyTree]:
    return [take(tree, row) for row in range(length(tree))]


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """The inverse of `flatten`, along the last axis."""
    leaves, layout = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    parts = namespace(vector).split(vector, ends[:-1].tolist(), axis=-1)
    return jax.tree.unflatten(
        layout,
        (x.reshape(x.shape[:-1] + to.shape).astype(to.dtype) for x, to in zip(parts, leaves)),
    )


def first_of_each(rows: np.ndarray) -> np.ndarray:
    """The indices of the rows that have not appeared before."""
    rows = np.ascontiguousarray(rows + 0.0)  # which also makes one zero of two
    as_bytes = rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize)))  # these sort faster
    return np.sort(np.unique(as_bytes.ravel(), return_index=True)[1])
