"""The designs and thetas that an emulator was made for, and whether a problem keeps to them."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.labels import Labels
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.likelihoods.emulator.simulations import Simulations
from jaxdesign.likelihoods.emulator.training import run_rows
from jaxdesign.models import programs
from jaxdesign.models.prior import Belief
from jaxdesign.spaces.base import Space

_NUM_POINTS = 4096
_MARGIN = 0.02  # of a range
_MOST_BEYOND = 0.02  # the share of a prior's draws


def _runs(emulator: Emulator, space: Space) -> np.ndarray:
    """From all over the space, with both ends of each coordinate, and whatever its constraints."""
    levels = np.linspace(0, 1, min(_NUM_POINTS, max(2**22 // space.dimension, 2)))
    units = keys.generator(keys.PILOT).permuted(np.tile(levels[:, None], space.dimension), axis=0)
    ends = np.array([[0.0], [1.0]]).repeat(space.dimension, axis=1)
    designs = space.decode(np.concatenate([ends, units]))
    return np.concatenate(run_rows(designs, emulator.arranged(space.template()).num_runs))


def _thetas(prior: Belief) -> np.ndarray:
    return trees.flatten_rows(programs.draws(prior, keys.PILOT, _NUM_POINTS))


def _ends(*rows: np.ndarray) -> np.ndarray:
    return np.stack([end(np.concatenate(rows), axis=0) for end in (np.nanmin, np.nanmax)])


def _is_beyond(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    margin = _MARGIN * (ends[1] - ends[0]) + 1e-6 * np.abs(ends).max(axis=0)
    return (rows < ends[0] - margin) | (rows > ends[1] + margin)


def _keeps_indices(labels: Labels, made_for: Labels) -> bool:
    if not labels or not made_for:
        return True
    if isinstance(labels, Mapping) and isinstance(made_for, Mapping):
        return all(_keeps_indices(part, made_for.get(name)) for name, part in labels.items())
    return list(labels) == list(made_for)[: len(labels)]


class Domain(NamedTuple):
    labels: Labels
    runs: np.ndarray  # with axes (end, coordinate)
    thetas: np.ndarray  # likewise

    @classmethod
    def of(cls, emulator: Emulator, space: Space, prior: Belief, seen: Simulations) -> Self:
        runs = np.concatenate(run_rows(seen.designs, emulator.arrangement.num_runs))
        thetas = _ends(_thetas(prior), trees.flatten_rows(seen.thetas))
        return cls(space.labels, _ends(_runs(emulator, space), runs), thetas)

    def check_labels(self, space: Space) -> None:
        if not _keeps_indices(space.labels, self.labels):
            raise ValueError(
                f"The emulator was made for a different problem, with the labels {self.labels}; "
                f"this one has {space.labels}. List them in the first order, or emulate again."
            )

    def lacks_designs(self, emulator: Emulator, space: Space) -> str | None:
        """What of this space it has not seen."""
        runs = _runs(emulator, space)
        if runs.shape[1] != self.runs.shape[1]:
            return "its runs had another number of coordinates"
        if not _is_beyond(runs, self.runs).any():
            return None
        (low, high), (least, most) = (map(trees.show, x) for x in (self.runs, _ends(runs)))
        return f"it has seen runs from {low} to {high}, and this space goes from {least} to {most}"

    def lacks_thetas(self, prior: Belief) -> str | None:
        if (share := _is_beyond(_thetas(prior), self.thetas).mean(axis=0).max()) <= _MOST_BEYOND:
            return None
        return f"{share:.0%} of this prior lies beyond the thetas that it has seen"
