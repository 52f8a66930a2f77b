"""The columns of a table that has a row for each run: its design, and then its data."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxdesign.core import naming, trees
from jaxdesign.core.labels import Labels
from jaxdesign.core.struct import PyTree
from jaxdesign.problem import Problem


def plain(name: Any) -> str:
    """Without case, stray spaces, or the many ways to write one letter."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


class Column(NamedTuple):
    names: tuple[str, ...]  # that it may go by; the first is shown
    dtype: np.dtype
    labels: list[str] | None = None

    def places_in(self, header: Sequence[Any]) -> list[int]:
        """Exact matches come first, as two names may differ only in case."""
        for form in (str, plain):
            for name in self.names:
                if found := [place for place, x in enumerate(header) if form(x) == form(name)]:
                    return found
        return []


def _labels_of(like: PyTree, labels: Labels) -> list[Any]:
    """For each number in a design."""
    if isinstance(labels, Mapping):
        return [x for name in sorted(like) for x in _labels_of(like[name], labels.get(name))]
    return [labels] * trees.size(like)


def _columns(like: PyTree, root: str, given: Any, labels: Labels) -> list[Column]:
    own = trees.coordinate_names(like, root)
    if isinstance(like, Mapping) and len(own) == len(like):
        own = [str(name) for name in sorted(like)]
    options = [own, trees.coordinate_names({root: like}, "")]
    if isinstance(given, str) and not isinstance(like, Mapping):
        options.insert(0, [name.replace(root, given, 1) for name in own])
    elif isinstance(given, list) and len(given) == len(own):
        options.insert(0, given)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(like) for _ in np.ndindex(leaf.shape)]
    return list(map(Column, zip(*options), dtypes, _labels_of(like, labels)))


class RunColumns(NamedTuple):
    design: list[Column]
    data: list[Column]
    likes: tuple[PyTree, PyTree]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        design = problem.space.template()
        data = problem.model.data_template(problem.model.prior.template(), design)
        return cls.of_shapes(problem, design, data)

    @classmethod
    def of_shapes(cls, problem: Problem, design: PyTree, data: PyTree) -> Self:
        """For a row that holds this much of the problem's design and data."""
        return cls(
            _columns(design, "design", problem.names.get("design"), problem.space.labels),
            _columns(data, "data", problem.names.get("data", problem.model.outcome_name), None),
            (design, data),
        )

    @property
    def every(self) -> list[Column]:
        return [*self.design, *self.data]

    def places_in(self, header: Sequence[Any]) -> list[int]:
        """Of `every` column."""
        found = [column.places_in(header) for column in self.every]
        if missing := [column.names[0] for column, places in zip(self.every, found) if not places]:
            raise ValueError(
                f"The table has no column {', '.join(map(repr, missing))}. It needs "
                f"{[column.names[0] for column in self.every]}, and has "
                f"{[str(name) for name in header if str(name).strip()]}. Rename the columns, or "
                "give the problem these names with names=."
            )
        for column, places in zip(self.every, found):
            if len(places) > 1 or found.count(places) > 1:
                raise ValueError(
                    f"It is not clear which column is {column.names[0]!r}, as that name is used "
                    "more than once. Rename one of them."
                )
        return [places[0] for places in found]

    def runs(self, values: Sequence[np.ndarray]) -> tuple[PyTree, PyTree]:
        """The designs and the data, from the values of `every` column."""
        named = {str(place): column for place, column in enumerate(values)}
        names, count = list(named), len(self.design)
        return (
            naming.gathered(named, names[:count], self.likes[0]),
            naming.gathered(named, names[count:], self.likes[1]),
        )
