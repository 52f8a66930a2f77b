"""pandas and polars frames, recognised by their shape and without importing either."""

from typing import Any

import numpy as np


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def columns(frame: Any) -> dict[str, np.ndarray]:
    """Each column with its own type. Missing entries become NaN."""
    return {str(name): values(frame[name]) for name in frame.columns}


def values(column: Any) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype == object and hasattr(column, "isna"):  # pandas' NA is not a float
        return np.where(np.asarray(column.isna()), np.nan, array)
    return array
