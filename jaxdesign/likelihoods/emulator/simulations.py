"""Simulations that each have a theta and a design of their own, made in a few large batches."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

from jaxdesign.core import keys, precision, trees
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.models import programs
from jaxdesign.models.external import External
from jaxdesign.models.prior import Belief
from jaxdesign.models.programs import ModelCalls
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.2, 4096
_RARITY = 8  # one theta in this many counts as extreme, which about doubles a batch's variance
_COLLINEAR = 1e-3  # of the widest direction's variance: a narrower one is not a parameter's own
_MOST_EXTREMES = 2**14  # many more simulations show the slopes without help


class Simulations(NamedTuple):
    thetas: PyTree
    designs: PyTree
    data: PyTree
    readings: np.ndarray
    is_extreme: np.ndarray  # whether theta was picked from the belief's tails, and not at random


class Batch(NamedTuple):
    """The last simulations are held out. If they are paired, each half repeats the other's inputs,
    which tells the simulator's own noise from the error of a fit."""

    simulations: Simulations
    num_held_out: int
    is_paired: bool = True

    def after(self, earlier: Simulations) -> "Batch":
        return self._replace(simulations=trees.concatenate([earlier, self.simulations]))


def held_out_count(count: int) -> int:
    return 2 * max(min(int(_HELD_OUT_SHARE * count), _MOST_HELD_OUT) // 2, 1)


def as_first_asked(name: str, inputs: PyTree, calls: ModelCalls, ledger: Ledger) -> PyTree:
    """A batch's inputs as a checkpoint has them, so that no upgrade can ask for new simulations."""
    if ledger.checkpoint is None or not calls.profile.external:
        return inputs
    leaves, layout = jax.tree.flatten(inputs)
    stored = ledger.checkpoint.state.get(name, [])
    if [x.shape[1:] for x in stored] == [x.shape[1:] for x in leaves]:
        return jax.tree.unflatten(layout, stored)
    ledger.checkpoint.keep(name, leaves)
    return inputs


def simulated(
    key: keys.Key, calls: ModelCalls, thetas: PyTree, designs: PyTree, ledger: Ledger
) -> Simulations:
    """One for each row."""
    subkeys = keys.derive(key, np.arange(trees.length(thetas)))
    if isinstance(calls.external, External):  # which is counted as it goes, for the progress bar
        inputs = (keys.as_seeds(subkeys), thetas, designs)
        ledger.require(len(subkeys))
        for store in calls.external.stores:
            store.adopt(inputs)
        data = calls.external.simulate_rows(inputs, ledger.spend)
    else:
        ledger.spend(len(subkeys))
        data = calls.simulate(subkeys, thetas, designs)
    if not trees.finite_rows(data).any():
        raise all_failed(describe_draw(*trees.take((thetas, designs), 0)))
    if calls.profile.uses_key:
        precision.check_draws("The simulated data", data)
    return Simulations(thetas, designs, data, calls.summaries(data), np.zeros(len(subkeys), bool))


def simulated_batch(
    key: keys.Key, calls: ModelCalls, thetas: PyTree, designs: PyTree, ledger: Ledger
) -> Batch:
    count = trees.length(thetas)
    half = held_out_count(count) // 2
    rows = np.append(np.arange(count - half), np.arange(count - 2 * half, count - half))
    thetas, designs = trees.take((thetas, designs), rows)
    return Batch(simulated(key, calls, thetas, designs, ledger), 2 * half)


def _remoteness(thetas: PyTree) -> np.ndarray:
    """The Mahalanobis distance of their normal scores, which no skew or unit can distort."""
    rows = trees.flatten_rows(thetas)
    ranks = stats.rankdata(np.where(np.isnan(rows), np.inf, rows), axis=0)
    scores = special.ndtri((ranks.astype(float) - 0.5) / len(rows))
    return (scores @ np.linalg.pinv(scores.T @ scores, _COLLINEAR) * scores).sum(axis=1)


def draws_with_tails(belief: Belief, key: keys.Key, count: int) -> tuple[PyTree, np.ndarray]:
    """Thetas for a batch, and which are extreme: every other one that is not held out.

    An emulator must learn how the readings change with theta, and distant thetas show that best.
    """
    places = np.arange(1, count - held_out_count(count), 2)[:_MOST_EXTREMES]
    thetas = programs.draws(belief, key, count + _RARITY * len(places))
    distances = _remoteness(thetas)[count:]
    rows = np.arange(count)
    rows[places] = count + np.sort(np.argsort(-distances, kind="stable")[: len(places)])
    return trees.take(thetas, rows), rows >= count


def batch_with_tails(
    key: keys.Key, calls: ModelCalls, belief: Belief, designs: PyTree, ledger: Ledger, name: str
) -> Batch:
    """`name` is the batch's in a checkpoint."""
    thetas, is_extreme = draws_with_tails(belief, keys.derive(key, 0), trees.length(designs))
    inputs = as_first_asked(name, (key, thetas, designs, is_extreme), calls, ledger)
    key, thetas, designs, is_extreme = inputs
    batch = simulated_batch(keys.derive(key, 1), calls, thetas, designs, ledger)
    return batch._replace(simulations=batch.simulations._replace(is_extreme=is_extreme))


def covering(space: Space, generator: np.random.Generator, count: int) -> np.ndarray:
    """Designs at every scale, with many at the corners, where the best ones often are."""
    distinct = min(count, 8192)
    coded = np.concatenate(
        [
            points.everywhere(space, generator, distinct),
            points.scatter(space, generator, distinct // 2),
        ]
    )
    coded = generator.permutation(coded)[:distinct]
    if (layout := space.layout()) is None or not layout.is_sorted:
        coded[::4] = points.or_else(space, points.cornered(generator, coded[::4]), coded[::4])
    return coded[np.arange(count) % distinct]


def around(
    space: Space, generator: np.random.Generator, peaks: np.ndarray, count: int, radius: float
) -> np.ndarray:
    centres = peaks[np.arange(min(count, 8192)) % len(peaks)]
    steps = radius * points.reach(space, centres, centres) * generator.normal(size=centres.shape)
    moved = np.clip(centres + steps, 0, 1)
    if not space.continuous.all():  # half of them, as a small step may change nothing
        moved[::2] = [space.exchange(generator, point) for point in moved[::2]]
    return points.ordered(space, points.or_else(space, moved, centres))[
        np.arange(count) % len(moved)
    ]


def with_replicates(space: Space, generator: np.random.Generator, coded: np.ndarray) -> np.ndarray:
    """Every fourth design makes a run twice in a row, as a search may and no random step does."""
    if len(grid := space.run_grid()) == 1:
        return coded
    rows, tied = np.arange(0, len(coded), 4)[:, None], coded.copy()
    first = generator.integers(len(grid) - 1, size=len(rows))
    sources, targets = generator.permuted([first, first + 1], axis=0)
    tied[rows, grid[targets]] = coded[rows, grid[sources]]
    return points.or_else(space, tied, coded)
