"""Running the estimator for many jobs, each of which is one batch at one design.

The same function is compiled in whichever way suits it. Only the jobs' summaries leave the device,
and all together.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.compilation import fetched, piece
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.models.programs import ModelCalls

CAPACITY = 64  # jobs in one call
_FEW = 8  # jobs side by side, for those that do not fill a call

Method = Callable[..., PyTree]  # of an estimator, its truths, a design, an index and any data


def _one(method: Method, estimator: Estimator, key: keys.Key, job: tuple[PyTree, Array]) -> PyTree:
    return method(estimator, estimator.draw_truths(keys.derive(key, job[1]), job[1]), *job)


@piece("method", effort="full")
def _side_by_side(estimator: Estimator, key: keys.Key, jobs: PyTree, *, method: Method) -> PyTree:
    return jax.vmap(functools.partial(_one, method, estimator, key))(jobs)


@piece("method", effort="full")
def _in_turn(
    estimator: Estimator, key: keys.Key, jobs: PyTree, count: Array, *, method: Method
) -> PyTree:
    """The first `count` jobs."""
    one = jax.jit(functools.partial(_one, method, estimator, key))  # traced once for both uses
    blank = trees.zeros_like(jax.eval_shape(one, trees.take(jobs, 0)), CAPACITY)
    fill = lambda job, rows: trees.set_row(rows, job, one(trees.take(jobs, job)))  # noqa: E731
    return jax.lax.fori_loop(jnp.zeros((), jnp.int32), count, fill, blank)


def _padded(jobs: PyTree, first: int, width: int) -> PyTree:
    return trees.take(jobs, np.minimum(first + np.arange(width), trees.length(jobs) - 1))


class Runner:
    def __init__(self, estimator: Estimator, black_box: ModelCalls | None) -> None:
        self.black_box, self.is_wide = black_box, hardware.steps().is_wide
        with jax.core.eval_context():
            self.estimator = jax.device_put(
                estimator.with_fixed_counts() if self.is_wide else estimator
            )

    def _piece_by_piece(self, method: Method, key: keys.Key, jobs: PyTree) -> PyTree:
        estimator, designs, indices = self.estimator, trees.rows_of(jobs[0]), jobs[1]
        truths = [estimator.draw_truths(*pair) for pair in zip(keys.derive(key, indices), indices)]
        data: Any = [None] * len(indices)
        if self.black_box is not None and estimator.reads_data:
            # All at once, for an executor's sake.
            *_, thetas, subkeys = trees.concatenate(fetched(truths))
            each = trees.take(jobs[0], np.repeat(np.arange(len(indices)), estimator.batch_size))
            rows = self.black_box.simulate(subkeys, thetas, each)
            data = [
                trees.take(rows, own) for own in np.arange(len(subkeys)).reshape(len(indices), -1)
            ]
        return trees.stack(
            fetched([method(estimator, *x) for x in zip(truths, designs, indices, data)])
        )

    def __call__(self, method: Method, key: keys.Key, designs: PyTree, indices: Array) -> PyTree:
        """With a row for each of at most `CAPACITY` jobs."""
        estimator, jobs, count = self.estimator, (designs, indices), len(indices)
        with hardware.small_matrices():
            if self.black_box or (estimator.is_in_pieces and not self.is_wide):
                return self._piece_by_piece(method, key, jobs)
            if self.is_wide:
                width = CAPACITY if count == CAPACITY else _FEW
                calls = [
                    _side_by_side(estimator, key, _padded(jobs, first, width), method=method)
                    for first in range(0, count, width)
                ]
            else:
                padded = _padded(jobs, 0, CAPACITY)
                calls = [_in_turn(estimator, key, padded, np.int32(count), method=method)]
            return trees.take(trees.concatenate(fetched(calls)), slice(count))
