"""The finished simulations of an external simulator, which a checkpoint keeps.

They are found by their inputs, so they serve whichever version of whichever algorithm asks again.
"""

import collections
import contextlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.checkpoint_files import BARE_OUTPUTS
from jaxdesign.core.checkpoints import Checkpoint
from jaxdesign.core.struct import PyTree
from jaxdesign.models.external import ExternalCall

_SAME_THETA, _SAME_DATA = 1e-6, 1e-4  # relative differences that are only rounding
# Simulations that are run again, to see that the simulator is the same. With one seed, an edit
# changes nearly all data that take many values, but only some of those that take few.
_USUALLY_CHECKED, _MOST_CHECKED = 4, 32
_FEW_VALUES = 10  # in effect
OWN_GENERATOR = (
    "cannot confirm that the simulator is unchanged, because it gives other data at each call "
    "with one seed. Its simulations are used again. If you have edited it, give another path."
)
_BATCHED = (
    "cannot confirm that the simulator is unchanged, because a few rows of a batch cannot be run "
    "again alone. Its simulations are used again. If you have edited it, give another path."
)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).mean(axis=0)
    return np.allclose(first, second, _SAME_DATA, _SAME_DATA * size, equal_nan=True)


class PaidSimulations:
    """A table with a flat row for each simulation: its seed, theta, design and data."""

    def __init__(self, call: ExternalCall, checkpoint: Checkpoint, name: str) -> None:
        self.call, self.checkpoint, self.name = call, checkpoint, name
        self._ends = np.cumsum([trees.size(part) for part in call.inputs_like])
        self._blocks: list[np.ndarray] = []
        self._rows: dict[bytes, list[np.ndarray]] = collections.defaultdict(list)
        if (table := checkpoint.state.get(name)) is not None:
            self._confirm(table)
            self._insert(table)

    def _place(self, row: np.ndarray) -> bytes:
        seed, _, design, _ = np.split(row, self._ends)
        return seed.tobytes() + design.tobytes()

    def _insert(self, table: np.ndarray) -> None:
        self._blocks.append(table)
        for row in table:
            self._rows[self._place(row)].append(row)

    def _run_again(self, table: np.ndarray) -> np.ndarray:
        inputs = trees.unflatten(table[:, : self._ends[-1]], self.call.inputs_like)
        rows, data = trees.concatenate(list(self.call.external.run(inputs)))
        return trees.flatten_rows(data)[np.argsort(rows)]

    def _confirm(self, table: np.ndarray) -> None:
        if table.shape[1] != self._ends[-1] + trees.size(self.call.external.like):
            raise self.checkpoint.refusal()
        if self.call.external.is_batched:
            return self.checkpoint.warn(_BATCHED)
        some = _to_check(table, self._ends[-1])
        found = self._run_again(some)
        if _agree(some[:, self._ends[-1] :], found):
            return
        if _agree(found, self._run_again(some)):
            raise self.checkpoint.refusal()
        self.checkpoint.warn(OWN_GENERATOR)

    def _fits(self, inputs: PyTree) -> bool:
        shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(inputs)]
        return shapes == [like.shape for like in self.call.shapes]

    def recall(self, inputs: PyTree) -> tuple[np.ndarray, PyTree]:
        """The rows of these inputs that it holds, and their data."""
        width, found = self._ends[-1], {}
        for index, asked in enumerate(trees.flatten_rows(inputs) if self._fits(inputs) else []):
            for row in self._rows.get(self._place(asked), []):
                if (np.abs(row[:width] - asked) <= _SAME_THETA * np.abs(asked)).all():
                    found[index] = row[width:]
        if not found:
            return np.arange(0), None
        wide = jax.tree.map(
            lambda x: x.astype(float) if x.dtype.kind == "f" else x, self.call.external.like
        )
        return np.array(list(found)), trees.unflatten(np.array(list(found.values())), wide)

    def add(self, inputs: PyTree, data: PyTree) -> None:
        if self._fits(inputs):
            self._insert(trees.flatten_rows((inputs, data)))
            self.checkpoint.keep(self.name, self._table)

    def _table(self) -> np.ndarray:
        count = len(self._blocks)  # another thread may append meanwhile
        self._blocks[:count] = [table := np.concatenate(self._blocks[:count])]
        return table

    def adopt(self, inputs: PyTree) -> None:
        """Take an older file's next batch of outputs, if these prove to be its inputs."""
        if not (batches := self.checkpoint.state.get(BARE_OUTPUTS)):
            return
        (is_done, outputs), *later = batches
        if len(self.recall(inputs)[0]) or not is_done.any():
            return
        if len(is_done) == trees.length(inputs):
            done = trees.take((inputs, outputs), is_done)
            some = _to_check(trees.flatten_rows(done), self._ends[-1])
            if _agree(some[:, self._ends[-1] :], self._run_again(some)):
                self.add(*done)
                self.checkpoint.keep(BARE_OUTPUTS, later)
                return
        self.checkpoint.warn(
            "is of an earlier version, which did not store the inputs of its simulations. Those "
            "that this run does not ask for again cannot be used."
        )


def _to_check(table: np.ndarray, num_inputs: int) -> np.ndarray:
    """Rows from all along the table, and more of them if the data take few values."""
    counts = np.unique(table[:, num_inputs:], axis=0, return_counts=True)[1]
    are_few = len(table) ** 2 < _FEW_VALUES * (counts**2).sum()
    count = _MOST_CHECKED if are_few else _USUALLY_CHECKED
    return table[np.unique(np.linspace(0, len(table) - 1, count).astype(int))]


@contextlib.contextmanager
def kept_in(checkpoint: Checkpoint, calls: Sequence[ExternalCall]) -> Iterator[None]:
    """For a block, these simulators keep what they finish, and repeat nothing that is kept."""
    with contextlib.ExitStack() as stack:
        for index, call in enumerate(calls):
            store = PaidSimulations(call, checkpoint, f"simulations {index}")
            call.external.stores.append(store)
            stack.callback(call.external.stores.remove, store)
        yield
