"""pandas and polars frames, recognised by their shape and without importing either."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def columns(frame: Any) -> dict[str, np.ndarray]:
    """Each column with its own type. Missing entries become NaN."""
    names = [str(name) for name in frame.columns]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The table has several columns named {repeated}. Rename or drop them.")
    return {str(name): values(frame[name]) for name in frame.columns}


def is_named_series(value: Any) -> bool:
    """Such as one row of a frame."""
    is_series = hasattr(value, "iloc") and not is_frame(value)
    return is_series and len(value) > 0 and all(isinstance(name, str) for name in value.index)


def named(value: Any) -> dict[str, Any] | None:
    """The parts of a frame, a Series with names, or a dict. None for anything else."""
    if is_frame(value):
        return columns(value)
    return dict(value.items()) if isinstance(value, Mapping) or is_named_series(value) else None


def values(column: Any) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype == object and hasattr(column, "isna"):  # pandas' NA is not a float
        return np.where(np.asarray(column.isna()), np.nan, array)
    return array
