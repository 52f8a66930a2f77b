"""Observed runs as one list of readings, each with its run, its kind and its settings."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxdesign.core import tables, trees
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.misfit import Layout
from jaxdesign.likelihoods.arrangement import design_rows, likely_places
from jaxdesign.models.model import Observed


def _factor_names(design: PyTree, num_runs: int) -> list[str]:
    """For the columns of `design_rows`."""
    one = jax.tree.map(lambda x: x[0] if x.shape[:1] == (num_runs,) else x, design)
    return list(tables.draw_columns(trees.stack([one]), "design"))


def _kinds(data: PyTree, places: np.ndarray) -> list[str]:
    names = [trees.coordinate_names(data, "data")[place] for place in places[0]]
    plain = [name.partition("[")[0] for name in names]
    return plain if len(set(plain)) == len(plain) else names


class Readings(NamedTuple):
    """In the order of the flat data. Runs count from 0, in the order in which they were made."""

    values: np.ndarray
    runs: np.ndarray
    kinds: np.ndarray  # names
    settings: np.ndarray
    factors: list[str]
    censoring: np.ndarray  # -1 where a value is an upper limit, 1 where a lower, and otherwise 0
    named: Callable[[int], str]

    @classmethod
    def of(cls, groups: list[Observed], ranks: list[np.ndarray]) -> Self:
        """`groups` are stacks of records, and `ranks` say in which order those were made."""
        parts: list[Any] = []
        factors: dict[str, int] = {}
        for group, rank in zip(groups, ranks):
            data, design = trees.take((group.data, group.design), 0)
            places = likely_places(data, design)
            runs, kinds = np.unravel_index(places.ravel().argsort(), places.shape)
            names = _factor_names(design, len(places))
            columns = [factors.setdefault(name, len(factors)) for name in names]
            settings = design_rows(group.design, len(places), is_batch=True)[:, runs]
            parts.append(
                (
                    trees.flatten_rows(group.data).ravel(),
                    np.column_stack([np.repeat(rank, len(runs)), np.tile(runs, len(rank))]),
                    np.tile(np.array(_kinds(data, places))[kinds], len(rank)),
                    settings.reshape(-1, len(names)),
                    columns,
                )
            )
        settings = [own @ np.eye(len(factors))[columns] for *_, own, columns in parts]
        values, places, kinds = trees.concatenate([part[:3] for part in parts])
        runs, has_kinds = (
            np.unique(places, axis=0, return_inverse=True)[1].ravel(),
            len(set(kinds)) > 1,
        )

        def named(index: int) -> str:
            return f"run {runs[index]}" + f", {kinds[index]}" * has_kinds + " (counted from 0)"

        censoring = np.zeros(len(values), int)
        return cls(values, runs, kinds, np.vstack(settings), list(factors), censoring, named)

    @property
    def layout(self) -> Layout:
        return Layout(np.unique(self.kinds, return_inverse=True)[1], self.settings)
