"""What a fitted model predicts for given runs, by simulation alone."""

import dataclasses
import functools

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.model import Model
from jaxdesign.models.particles import Particles
from jaxdesign.models.profile import profile_of
from jaxdesign.models.programs import ModelCalls
from jaxdesign.samplers.abc import draws

REPEATS = 32  # in one call, which share whatever depends on theta alone
_RARE = 0.01


@program(effort="light")
def _repeats(model: Model, subkeys: keys.Key, theta: PyTree, designs: PyTree) -> Array:
    """The keys and the result have axes (repeat, run)."""

    def of_run(keys_of_run: keys.Key, design: PyTree) -> Array:
        draw = lambda key: trees.flatten(model.draw_data(key, theta, design))  # noqa: E731
        return jax.vmap(draw)(keys_of_run)

    return jax.vmap(of_run, (1, 0), 1)(subkeys, designs)


@dataclasses.dataclass(frozen=True)
class Predictor:
    """Of runs that are independent given theta. Each of `designs` stacks those of one shape."""

    model: Model
    designs: list[PyTree]
    ledger: Ledger

    @property
    def num_runs(self) -> int:
        return sum(map(trees.length, self.designs))

    @functools.cached_property
    def is_external(self) -> bool:
        return profile_of(self.model, trees.take(self.designs[0], 0)).external

    def _of_stack(self, subkeys: keys.Key, theta: PyTree, designs: PyTree) -> np.ndarray:
        count, runs = subkeys.shape[:2]
        if not self.is_external:
            simulator = self.model._replace(log_likelihood=None)
            blocks = subkeys[np.arange(-(-count // REPEATS) * REPEATS).reshape(-1, REPEATS) % count]
            return np.vstack([_repeats(simulator, block, theta, designs) for block in blocks])[
                :count
            ]
        rows = (
            trees.repeated(theta, count * runs),
            trees.take(designs, np.tile(np.arange(runs), count)),
        )
        calls = ModelCalls(self.model, trees.take(designs, 0))
        return trees.flatten_rows(calls.simulate(subkeys.reshape(-1, 2), *rows))

    def repeats(
        self, key: keys.Key, theta: PyTree, count: int, is_paired: bool = False
    ) -> np.ndarray:
        """Of all the runs, with axes (repeat, reading). Paired runs share their keys."""
        self.ledger.spend(count * self.num_runs)
        found = []
        for index, designs in enumerate(self.designs):
            subkeys = keys.derive(keys.derive(key, index), np.arange(count))
            subkeys = keys.derive(
                subkeys[:, None], np.arange(trees.length(designs)) * (not is_paired)
            )
            found.append(self._of_stack(subkeys, theta, designs).reshape(count, -1))
        return np.hstack(found)


def tamed(simulated: np.ndarray) -> np.ndarray:
    """With the rare wild draw of a heavy tail, or of an emulator, kept from swamping a mean."""
    low, high = np.quantile(simulated, [_RARE, 1 - _RARE], axis=0).astype(simulated.dtype)
    margin = np.maximum(high - low, ~(simulated % 1).any(axis=0))  # so that rare events still count
    return np.clip(simulated, low - margin, high + margin)


def typical_draws(belief: Particles, count: int) -> PyTree:
    """Without weights. The first is the nearest to their centre."""
    rows = draws.resampled(keys.generator(keys.PILOT), belief.log_weights, count)
    flat = trees.flatten_rows(trees.take(belief.values, rows))
    spreads = np.where(flat.std(axis=0) > 0, flat.std(axis=0), 1)
    remoteness = (((flat - np.median(flat, axis=0)) / spreads) ** 2).sum(axis=1)
    return trees.take(belief.values, rows[np.argsort(remoteness)])
