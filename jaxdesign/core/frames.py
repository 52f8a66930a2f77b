"""pandas and polars frames, recognised by their shape and without importing either."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdesign.core import dimensions


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def columns(frame: Any) -> dict[str, np.ndarray]:
    """Each column with its own type. Missing entries become NaN."""
    names = [str(name) for name in frame.columns]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The table has several columns named {repeated}. Rename or drop them.")
    return {str(name): values(frame[name]) for name in frame.columns}


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def series_labels(value: Any) -> list[Any]:
    """A Series' index, which may repeat. It is empty for anything else."""
    return list(value.index) if _is_pandas(value) and not is_frame(value) else []


def is_named_series(value: Any) -> bool:
    """Such as one row of a frame. Labels that repeat name no entries: they mark a column's rows."""
    labels = series_labels(value)
    return all(isinstance(x, str) for x in labels) and 0 < len(labels) == len(set(labels))


def check_same_order(what: str, tree: Any) -> None:
    """Rows are paired by their position, which is wrong if their labels say otherwise."""
    first, *others = [list(x.index) for x in jax.tree.leaves(tree) if _is_pandas(x)] or [[]]
    if any(x != first and Counter(x) == Counter(first) for x in others):
        raise ValueError(
            f"{what} have the same pandas index in different orders. Put their rows in one "
            "order, or pass .to_numpy() if they are paired by position."
        )


def named(value: Any) -> dict[str, Any] | None:
    """The parts of a frame, a Series or DataArray with names, or a dict. Otherwise None."""
    if is_frame(value):
        return columns(value)
    if dimensions.is_array(value):
        return dimensions.columns(value)
    if dimensions.is_dataset(value):
        return dimensions.aligned(value)
    return dict(value.items()) if isinstance(value, Mapping) or is_named_series(value) else None


def values(column: Any) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype == object and hasattr(column, "isna"):  # pandas' NA is not a float
        return np.where(np.asarray(column.isna()), np.nan, array)
    return array
