"""Refusing values that JAX's default 32 bits would change into something else."""

from typing import Any

import jax
import numpy as np

from jaxdesign.core import tracing

REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) at the start of the program, or rescale: '
    "subtract an origin, or choose other units."
)
_MOST_ERROR = 0.01  # of the differences that matter, which rounding may take
_DOUBLE_NOISE = 16 * np.finfo(np.float64).eps  # differences below this were never meant
_LEAST_LEVELS = 64  # representable numbers across a simulated quantity's whole range
_COARSE = 2.0**20  # from here on, float32 cannot hold a tenth
LAST_COUNT = 2**24  # up to which float32 holds every whole number
_LARGE_COUNT = 2**16  # whose log factorial float32 holds to a sixteenth


def _is_narrow() -> bool:
    return not jax.config.read("jax_enable_x64")


def check_whole(name: str, array: Any) -> None:
    """For integers that will stay integers."""
    if not (_is_narrow() and isinstance(array, np.ndarray) and array.dtype.kind in "iu"):
        return
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    beyond = array[(array < limits.min) | (array > limits.max)]
    if beyond.size:
        raise ValueError(
            f"{name} has the integer {beyond[0]:,}, which does not fit in JAX's default int32 and "
            f"would wrap around. Give it as a float if it is not a count or an index. {REMEDY}"
        )


def erased(columns: np.ndarray) -> np.ndarray:
    """For each column, whether float32 would lose its size or the differences down it."""
    columns = columns.astype(np.float64)
    is_finite = np.isfinite(columns)
    largest = np.where(is_finite, columns, -np.inf).max(axis=0)
    smallest = np.where(is_finite, columns, np.inf).min(axis=0)
    size = np.where(is_finite, np.abs(columns), 0).max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.where(is_finite, np.abs(columns.astype(np.float32) - columns), 0).max(axis=0)
    spread, limits = largest - smallest, np.finfo(np.float32)
    is_out_of_range = (size > limits.max) | ((size > 0) & (size < limits.tiny))
    is_blurred = (spread > _DOUBLE_NOISE * size) & (errors > _MOST_ERROR * spread)
    return _is_narrow() & (is_out_of_range | is_blurred)


def check_real(name: str, array: Any) -> None:
    """For numbers that will be floats. Rows are compared within each column."""
    if not isinstance(array, np.ndarray) or not array.size or array.dtype.kind == "b":
        return
    columns = array.reshape(len(array) if array.ndim else 1, -1)
    if (lost := erased(columns)).any():
        column = columns[:, lost.argmax()]
        raise ValueError(
            f"{name} runs from {np.nanmin(column).item()!r} to {np.nanmax(column).item()!r}, "
            f"which JAX's default float32 cannot resolve: it keeps about seven digits. {REMEDY}"
        )


def check(name: str, tree: Any) -> None:
    """For values that keep their kind."""
    for leaf in jax.tree.leaves(tree):
        if np.issubdtype(leaf.dtype, np.integer):
            check_whole(name, leaf)
        else:
            check_real(name, leaf)


def check_range(name: str, low: Any, high: Any) -> None:
    """For an interval, any point of which may be wanted."""
    low, high = np.ravel(low).astype(float), np.ravel(high).astype(float)
    check_real(name, np.stack([low, high]))
    step = np.maximum(np.abs(low), np.abs(high)) * np.finfo(np.float32).eps / 2
    is_coarse = (high > low) & (step > _MOST_ERROR * (high - low))
    if _is_narrow() and is_coarse.any():
        index = is_coarse.argmax()
        raise ValueError(
            f"{name} from {low[index].item()!r} to {high[index].item()!r} is too narrow for JAX's "
            f"default float32, which keeps about seven digits. {REMEDY}"
        )


def large_counts(leaf: np.ndarray) -> np.ndarray:
    """Which entries are whole numbers whose log factorials float32 would round visibly."""
    with np.errstate(invalid="ignore"):
        return _is_narrow() & (np.abs(leaf.astype(float)) >= _LARGE_COUNT) & (leaf % 1 == 0)


def counts_refusal(size: float) -> ValueError:
    return tracing.refusal(
        f"The data have counts as large as {size:.3g}, whose likelihood JAX's default float32 "
        "cannot resolve: it is a small difference of large terms. Use a normal approximation, or "
        'a Poisson one for rare events. Or call jax.config.update("jax_enable_x64", True) at the '
        "start of the program, though JAX's Poisson sampler is even then wrong beyond about 1e7."
    )


def check_draws(name: str, draws: Any) -> None:
    """For a sample that was computed in float32, with a row for each draw.

    One column without spread may be meant, such as a conserved total. All of them cannot be.
    """
    leaves = jax.tree.leaves(draws)
    if any(leaf.dtype == np.int32 and (leaf == np.iinfo(np.int32).max).any() for leaf in leaves):
        raise ValueError(
            f"{name} have counts too large for JAX's default int32 and float32. {REMEDY}"
        )
    if not _is_narrow() or any(leaf.dtype != np.float32 for leaf in leaves):
        return
    rows = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < _LEAST_LEVELS:
        return
    size, spread = np.abs(rows).max(axis=0), np.ptp(rows, axis=0)
    is_flat = spread <= _LEAST_LEVELS * np.spacing(size)
    if is_flat.all() and (spread.any() or size.max() >= _COARSE):
        raise ValueError(
            f"{name} vary by {spread.max():g} around {size.max():g}, which JAX's default float32 "
            f"cannot resolve: it keeps about seven digits. {REMEDY}"
        )
