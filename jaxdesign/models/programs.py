"""The user's model and belief as a few small programs, each with one copy of one function.

Every program takes a block of a fixed size, so it is compiled once. The functions here take any
number of rows, and return NumPy arrays.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import fetched, piece, program, spread
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.external import External
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief, draw_many
from jaxdesign.models.profile import profile_of

BLOCK = 128  # rows in one call of the model; pilots and estimators share it, and so its programs
_DRAWS = 4096  # of a belief, in one call


def in_blocks(call: Callable[..., PyTree], block: int, *rows: PyTree) -> PyTree:
    """A program or piece on blocks of these rows. The last block is filled up with copies."""
    leaves, layout = jax.tree.flatten(rows)
    count, pieces = len(leaves[0]), []
    while hardware.steps().is_wide and block >= 4 * count:  # whose blocks are mostly padding
        block //= 4
    for start in range(0, count, block):
        picks: Any = slice(start, start + block)
        if start + block > count:
            picks = np.minimum(np.arange(start, start + block), count - 1)
        pieces.append(call(*jax.tree.unflatten(layout, [leaf[picks] for leaf in leaves])))
    pieces = fetched(pieces)
    joined = pieces[0] if len(pieces) == 1 else trees.concatenate(pieces)
    return jax.tree.map(lambda leaf: leaf[:count], joined)


def draws(belief: Belief, key: keys.Key, count: int) -> PyTree:
    """The first draws are the same whatever their `count`."""
    blocks = range(-(-count // _DRAWS))
    found = [draw_many(belief, keys.derive(key, i), count=_DRAWS)[0] for i in blocks]
    return trees.take(trees.concatenate(found), slice(count))


def _sharded(*rows: PyTree) -> PyTree:
    return jax.tree.map(spread, rows)


@program()
def _log_densities(belief: Belief, thetas: PyTree) -> Array:
    return over_rows(belief.log_density, *_sharded(thetas))


def log_densities(belief: Belief, thetas: PyTree) -> np.ndarray:
    block = _DRAWS * hardware.steps().widening
    return in_blocks(functools.partial(_log_densities, belief), block, thetas).astype(float)


@piece()
def simulated(model: Model, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> PyTree:
    """With a row of each argument for each simulation. Leave out the model's likelihood."""
    return over_rows(model.draw_data, *_sharded(subkeys, thetas, designs))


@program()
def _summarise(model: Model, data: PyTree) -> Array:
    return jax.vmap(model.summarise)(data)


@piece()
def paired(model: Model, design: PyTree, data: PyTree, thetas: PyTree) -> Array:
    """The log likelihood of each row of data under its own theta. No gradient passes."""
    logs = over_rows(lambda y, theta: model.log_prob(y, theta, design), *_sharded(data, thetas))
    return jax.lax.stop_gradient(logs)


@program()
def _grouped(model: Model, data: PyTree, thetas: PyTree, designs: PyTree) -> Array:
    return jax.vmap(model.log_prob_table)(*_sharded(data, thetas, designs))


class ModelCalls:
    """A model, for designs with the shapes of `like`."""

    def __init__(self, model: Model, like: PyTree) -> None:
        self.model, self.profile = model, profile_of(model, like)
        self.simulator = model._replace(log_likelihood=None)  # so that both share a program
        self.external = getattr(model.simulate, "original", None)
        self.row_size = self.profile.data_size + trees.size(like)

    def _block(self, row_elements: int) -> int:
        return memory.rows_per_chunk(row_elements, BLOCK * hardware.steps().widening ** 2)

    def simulate(self, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> PyTree:
        """With a row of each argument for each simulation."""
        if isinstance(self.external, External):
            return self.external.simulate_rows((keys.as_seeds(subkeys), thetas, designs))
        block = self._block(self.row_size)
        if self.profile.external:  # whose padding would be paid for
            block = len(subkeys)
        return in_blocks(
            functools.partial(simulated, self.simulator), block, subkeys, thetas, designs
        )

    def repeats(self, subkeys: keys.Key, thetas: PyTree, designs: PyTree, count: int) -> PyTree:
        """`count` simulations of each row, with axes (row, repeat)."""
        rows = np.repeat(np.arange(len(subkeys)), count)
        subkeys = keys.derive(subkeys[:, None], np.arange(count)).reshape(-1, 2)
        data = self.simulate(subkeys, *trees.take((thetas, designs), rows))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]), data)

    def summaries(self, data: PyTree) -> np.ndarray:
        if self.model.summary is None:
            return trees.flatten_rows(data)
        block = memory.rows_per_chunk(self.profile.data_size, 1024)
        return in_blocks(functools.partial(_summarise, self.simulator), block, data).astype(float)

    def paired(self, data: PyTree, thetas: PyTree, design: PyTree) -> np.ndarray:
        """The log likelihood of each row of data under its own theta."""
        block = self._block(self.profile.data_size)
        return in_blocks(functools.partial(paired, self.model, design), block, data, thetas)

    def grouped(self, data: PyTree, thetas: PyTree, designs: PyTree) -> np.ndarray:
        """That of all the data under all the thetas, for each group along the first axis."""
        size = trees.size(trees.take(data, 0)) * jax.tree.leaves(thetas)[0].shape[1]
        block = memory.rows_per_chunk(16 * size, 256 * hardware.steps().widening)
        return in_blocks(functools.partial(_grouped, self.model), block, data, thetas, designs)
