"""Scoring many designs on common random numbers, through one compiled program.

A job is one batch at one design. Batches are independent, each with its own inner sample or
bank, so the spread of their means is an honest error. A failed draw scores the worst utility
seen so far in the run, which keeps a design from winning because its failures were dropped.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.run import Run
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.estimator import Batch, Estimator

_CAPACITY = 128
_NANOSECONDS_PER_CALL = 2e8  # short enough for progress and Ctrl-C to respond


@program()
def _run_jobs(estimator: Estimator, key: keys.Key, jobs: PyTree, count: Array) -> Batch:
    def one(job: Array) -> Batch:
        design, index, network = trees.take(jobs, job)
        chosen = estimator.with_network(trees.take(estimator.networks, network))
        return chosen.batch(keys.derive(key, index), design, index)[0]

    one = jax.jit(one)  # traced once for both the shapes and the loop
    blank = trees.zeros_like(jax.eval_shape(one, jnp.zeros((), jnp.int32)), _CAPACITY)
    fill = lambda job, rows: trees.set_row(rows, job, one(job))  # noqa: E731
    return jax.lax.fori_loop(jnp.zeros((), jnp.int32), count, fill, blank)


class Scorer:
    def __init__(self, estimator: Estimator, run: Run, simulation_nanoseconds: float) -> None:
        self.estimator, self.run = estimator, run
        self.simulation_nanoseconds = simulation_nanoseconds
        self.floor = np.inf
        self.num_scored = self.num_failed = 0
        self.example = ""  # of a failure

    @property
    def job_nanoseconds(self) -> float:
        estimator = self.estimator
        own = sum(term.nanoseconds(estimator.batch_size) for term in estimator.terms)
        return 1e4 + own + estimator.simulations() * self.simulation_nanoseconds

    def batches(
        self, key: keys.Key, designs: PyTree, count: int, first: int = 0, networks: Any = None
    ) -> Batch:
        """Batches `first` onwards at every design, with axes (design, batch).

        `networks` says which network scores each design; by default batches take turns.
        """
        rows, columns = np.divmod(np.arange(trees.length(designs) * count, dtype=np.int32), count)
        indices = (first + columns).astype(np.int32)
        stacked = trees.length(self.estimator.networks) if self.estimator.learns else 1
        chosen = indices % stacked if networks is None else np.asarray(networks, np.int32)[rows]
        step = int(np.clip(_NANOSECONDS_PER_CALL / self.job_nanoseconds, 1, _CAPACITY))
        pieces = []
        for start in range(0, len(rows), step):
            size = min(step, len(rows) - start)
            picks = np.minimum(start + np.arange(_CAPACITY), len(rows) - 1)
            jobs = (trees.take(designs, rows[picks]), indices[picks], chosen[picks])

            def compute(jobs: PyTree = jobs, size: int = size) -> list[Array]:
                done = _run_jobs(self.estimator, key, jobs, np.int32(size))
                return [leaf[:size].copy() for leaf in jax.tree.leaves(done)]

            pieces.append(self.run.once(compute))
            self.run.spend(size * self.estimator.simulations())
        leaves = [leaf.reshape(-1, count, *leaf.shape[1:]) for leaf in trees.concatenate(pieces)]
        figures = [leaf.astype(float) for leaf in leaves[:6]]
        batch = Batch._make([*figures, leaves[6:]])
        self._note(batch, designs)
        return batch

    def _note(self, batch: Batch, designs: PyTree) -> None:
        self.floor = min(self.floor, batch.worst.min())
        self.num_scored += batch.mean.size * self.estimator.batch_size
        self.num_failed += round(batch.failed.sum() * self.estimator.batch_size)
        if batch.failed.any() and not self.example:
            self.example = self.describe_failure(batch, designs)

    def describe_failure(self, batch: Batch, designs: PyTree) -> str:
        row, column = np.unravel_index(batch.failed.argmax(), batch.failed.shape)
        layout = jax.tree.structure(self.estimator.belief.template())
        theta = jax.tree.unflatten(layout, [leaf[row, column] for leaf in batch.culprit])
        return describe_draw(theta, trees.take(designs, row))

    def values(self, *arguments: Any, **options: Any) -> np.ndarray:
        batch = self.batches(*arguments, **options)
        if not np.isfinite(self.floor):
            raise all_failed(self.example)
        return batch.filled(self.floor)

    def failure_warnings(self) -> list[str]:
        if not self.num_failed:
            return []
        return [
            f"{self.num_failed:,} of {self.num_scored:,} draws failed with NaN or inf, such as "
            f"{self.example}. Each was scored as the worst utility seen ({self.floor:.4g}). Fix "
            "the simulator or utility there, or return a value that says what a failure costs."
        ]


def standard_error(values: np.ndarray, groups: int = 1) -> np.ndarray:
    """Of the mean along the last axis. Batches `groups` apart share a network, and its error."""
    count = values.shape[-1]
    error = values.std(axis=-1, ddof=1) / count**0.5
    if groups == 1 or count < 2 * groups:
        return error
    means = np.stack([values[..., group::groups].mean(axis=-1) for group in range(groups)], -1)
    return np.maximum(error, standard_error(means))
