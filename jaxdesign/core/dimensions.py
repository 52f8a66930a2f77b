"""xarray's arrays and datasets, read by their dimensions' names and without importing it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_OF_DRAWS = ("chain", "draw", "sample", "particle")


def is_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and not is_dataset(value)


def is_dataset(value: Any) -> bool:
    return hasattr(value, "data_vars")


def aligned(tree: Any) -> Any:
    """Datasets become dicts, and dimensions that arrays share take the order of their first use."""
    order: dict[Any, None] = {}

    def arranged(value: Any) -> Any:
        if is_dataset(value):
            return {name: arranged(array) for name, array in value.data_vars.items()}
        if not is_array(value):
            return value
        known = iter([name for name in order if name in value.dims])
        dims = [next(known) if name in order else name for name in value.dims]
        order.update(dict.fromkeys(dims))
        # xarray's own default names say only where an axis is.
        return value if "dim_0" in dims else value.transpose(*dims)

    is_labelled = any(is_array(x) or is_dataset(x) for x in jax.tree.leaves(tree))
    return jax.tree.map(arranged, tree) if is_labelled else tree


def columns(value: Any) -> dict[str, np.ndarray] | None:
    """An array's slices by name, if just one of its dimensions has distinct words as labels."""
    if not is_array(value):
        return None
    labels = {name: value[name].values.tolist() for name in value.dims}
    worded = [name for name, own in labels.items() if all(isinstance(x, str) for x in own)]
    if len(worded) != 1 or len(set(names := labels[worded[0]])) < len(names):
        return None
    return dict(zip(names, value.transpose(worded[0], ...).values))


def _of_draws(value: Any) -> list[str]:
    return [name for name in _OF_DRAWS if is_array(value) and name in value.dims]


def has_draws(value: Any) -> bool:
    return bool(_of_draws(value))


def pooled(tree: Any) -> Any:
    """With the draws of each array along its first axis, wherever their dimensions were."""
    if is_dataset(tree):
        tree = dict(tree.data_vars)
    if not any(map(has_draws, leaves := jax.tree.leaves(tree))):
        return tree
    if len({tuple(_of_draws(x)) for x in leaves if is_array(x)}) > 1:
        found = jax.tree.map(lambda x: str(getattr(x, "dims", None)), tree)
        raise ValueError(
            f"Every variable needs the same dimensions for its draws, but they have {found}. "
            "Leave out those that are not parameters."
        )

    def one(value: Any) -> Any:
        if not (leading := _of_draws(value)):
            return value
        value = value.transpose(*leading, ...)
        own = value.dims[len(leading) :]
        return type(value)(
            value.values.reshape(-1, *value.shape[len(leading) :]),
            dims=("sample", *own),
            coords={name: value[name].values for name in own},
        )

    return jax.tree.map(one, tree)


def log_weights(value: Any) -> Any:
    """Those that a weighted sample was exported with, if any."""
    for array in jax.tree.leaves(dict(value) if isinstance(value, Mapping) else value):
        if has_draws(array) and "log_weight" in array.coords:
            return array["log_weight"]
    return None
