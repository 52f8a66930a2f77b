"""The designs and thetas that an emulator was made for, and whether a problem keeps to them."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.labels import Labels
from jaxdesign.core.struct import PyTree
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.likelihoods.emulator.simulations import Simulations
from jaxdesign.likelihoods.emulator.training import run_rows
from jaxdesign.models import programs
from jaxdesign.models.prior import Belief
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_NUM_POINTS = 4096
_TAIL, _MOST_IN_TAILS = 0.005, 0.05  # of the thetas that it has seen; and of another prior's
_MOST_FORBIDDEN = 64  # designs that are stored


def _designs(space: Space) -> PyTree:
    """From all over the space, with both ends of each coordinate, and whatever its constraints."""
    levels = np.linspace(0, 1, min(_NUM_POINTS, max(2**22 // space.dimension, 2)))
    coded = keys.generator(keys.PILOT).permuted(np.tile(levels[:, None], space.dimension), axis=0)
    ends = np.array([[0.0], [1.0]]).repeat(space.dimension, axis=1)
    return space.decode(np.concatenate([ends, coded]))


def _runs(emulator: Emulator, space: Space) -> np.ndarray:
    return np.concatenate(run_rows(_designs(space), emulator.arranged(space.template()).num_runs))


def _thetas(prior: Belief) -> np.ndarray:
    return trees.flatten_rows(programs.draws(prior, keys.PILOT, _NUM_POINTS))


def _ends(*rows: np.ndarray) -> np.ndarray:
    return np.stack([end(np.concatenate(rows), axis=0) for end in (np.nanmin, np.nanmax)])


def _is_beyond(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    margin = 1e-6 * np.abs(ends)
    return (rows < ends[0] - margin[0]) | (rows > ends[1] + margin[1])


def _keeps_indices(labels: Labels, made_for: Labels) -> bool:
    if not labels or not made_for:
        return True
    if isinstance(labels, Mapping) and isinstance(made_for, Mapping):
        return all(_keeps_indices(part, made_for.get(name)) for name, part in labels.items())
    return list(labels) == list(made_for)[: len(labels)]


class Domain(NamedTuple):
    labels: Labels
    runs: np.ndarray  # with axes (end, coordinate)
    thetas: np.ndarray  # likewise, without their tails
    forbidden: list[np.ndarray]  # the arrays of some designs that a constraint kept from it

    @classmethod
    def of(cls, emulator: Emulator, space: Space, prior: Belief, seen: Simulations) -> Self:
        runs = np.concatenate(run_rows(seen.designs, emulator.arrangement.num_runs))
        samples = (_thetas(prior), trees.flatten_rows(seen.thetas))
        thetas = _ends(*(np.quantile(x, [_TAIL, 1 - _TAIL], axis=0) for x in samples))
        designs = _designs(space)
        forbidden = np.flatnonzero(~points.allowed(space, designs))[:_MOST_FORBIDDEN]
        leaves = jax.tree.leaves(trees.take(designs, forbidden))
        return cls(space.labels, _ends(_runs(emulator, space), runs), thetas, leaves)

    def _allows_forbidden(self, space: Space) -> bool:
        like = space.template()
        if not len(self.forbidden[0]) or not trees.fits([x[0] for x in self.forbidden], like):
            return False
        designs = jax.tree.unflatten(jax.tree.structure(like), self.forbidden)
        allowed = trees.take(designs, points.allowed(space, designs))
        return any(space.inside(design) for design in trees.rows_of(allowed))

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
        if self._allows_forbidden(space):
            return "its space had a tighter constraint"
        if not _is_beyond(runs, self.runs).any():
            return None
        (low, high), (least, most) = (map(trees.show, x) for x in (self.runs, _ends(runs)))
        return f"it has seen runs from {low} to {high}, and this space goes from {least} to {most}"

    def lacks_thetas(self, prior: Belief) -> str | None:
        if (share := _is_beyond(_thetas(prior), self.thetas).mean(axis=0).max()) <= _MOST_IN_TAILS:
            return None
        return f"{share:.0%} of this prior lies where it has seen hardly any thetas"
