"""Between the labels of a `Choice` and the indices that the simulator gets.

A space's labels are None, a list of strings, or a dict of these for a dict of spaces.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdesign.core import frames, trees
from jaxdesign.core.struct import PyTree

Labels = list[str] | dict[str, Any] | None


def _converted(design: PyTree, labels: Labels, convert: Callable[[Any, list[str]], Any]) -> PyTree:
    if not labels:
        return design
    if not isinstance(labels, Mapping):
        return convert(design, labels)
    design = frames.named(design) or design
    if isinstance(design, list):
        return [_converted(entry, labels, convert) for entry in design]
    if not isinstance(design, Mapping):
        return design
    return {name: _converted(part, labels.get(name), convert) for name, part in design.items()}


def _indices(value: Any, labels: list[str]) -> Any:
    def index(entry: Any) -> Any:
        if isinstance(entry, str) and entry not in labels:
            raise ValueError(f"{str(entry)!r} is not one of the labels {labels}.")
        return labels.index(entry) if isinstance(entry, str) else entry

    if trees.is_traced(value) or np.asarray(value).dtype.kind in "biuf":
        return value
    entries = np.asarray(value, object)
    return np.reshape([index(entry) for entry in entries.ravel()], entries.shape)


def _check_range(indices: Any, labels: list[str]) -> None:
    if not trees.is_traced(indices) and len(strays := np.setdiff1d(indices, range(len(labels)))):
        raise ValueError(
            f"The design {strays[0]} is outside its space: give one of the labels {labels}, or an "
            f"index from 0 to {len(labels) - 1}."
        )


def check_indices(design: PyTree, labels: Labels) -> None:
    """JAX would clamp an index that is out of range, and so use another label."""
    _converted(design, labels, _check_range)


def indexed(design: PyTree, labels: Labels) -> PyTree:
    """A user's design, or batch, in which any label has become its index."""
    return _converted(design, labels, _indices)


def labelled(design: PyTree, labels: Labels) -> PyTree:
    return _converted(design, labels, lambda index, names: np.array(names)[index])
