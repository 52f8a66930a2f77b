"""What a fitted model predicts for given runs, by simulation alone."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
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


@program(effort="light")
def _repeats(model: Model, subkeys: keys.Key, theta: PyTree, designs: PyTree) -> Array:
    def of_run(keys_of_run: keys.Key, design: PyTree) -> Array:
        draw = lambda key: trees.flatten(model.draw_data(key, theta, design))  # noqa: E731
        return jax.vmap(draw)(keys_of_run)

    rows = jnp.arange(trees.length(designs))
    return jax.vmap(of_run, out_axes=1)(keys.derive(subkeys[None], rows[:, None]), designs)


class Predictor(NamedTuple):
    """Of runs that are independent given theta. Each of `designs` stacks those of one shape."""

    model: Model
    designs: list[PyTree]
    ledger: Ledger

    @property
    def num_runs(self) -> int:
        return sum(map(trees.length, self.designs))

    @property
    def is_external(self) -> bool:
        return profile_of(self.model, trees.take(self.designs[0], 0)).external

    def _of_black_box(self, subkeys: keys.Key, theta: PyTree, designs: PyTree) -> np.ndarray:
        repeats, runs = np.divmod(
            np.arange(len(subkeys) * trees.length(designs)), trees.length(designs)
        )
        calls = ModelCalls(self.model, trees.take(designs, 0))
        rows = trees.repeated(theta, len(runs)), trees.take(designs, runs)
        return trees.flatten_rows(calls.simulate(keys.derive(subkeys[repeats], runs), *rows))

    def repeats(self, key: keys.Key, theta: PyTree, count: int) -> np.ndarray:
        """Of all the runs, with axes (repeat, reading)."""
        self.ledger.spend(count * self.num_runs)
        simulate = functools.partial(_repeats, self.model._replace(log_likelihood=None))
        block = REPEATS
        if self.is_external:
            simulate, block = functools.partial(self._of_black_box), count
        subkeys = keys.derive(key, np.arange(-(-count // block) * block)).reshape(-1, block, 2)
        return np.hstack(
            [
                np.vstack(
                    [simulate(keys.derive(x, i), theta, own).reshape(block, -1) for x in subkeys]
                )
                for i, own in enumerate(self.designs)
            ]
        )[:count]


def typical_draws(belief: Particles, count: int) -> PyTree:
    """Without weights. The first is the nearest to their centre."""
    rows = draws.resampled(keys.generator(keys.PILOT), belief.log_weights, count)
    flat = trees.flatten_rows(trees.take(belief.values, rows))
    spreads = np.where(flat.std(axis=0) > 0, flat.std(axis=0), 1)
    remoteness = (((flat - np.median(flat, axis=0)) / spreads) ** 2).sum(axis=1)
    return trees.take(belief.values, rows[np.argsort(remoteness)])
