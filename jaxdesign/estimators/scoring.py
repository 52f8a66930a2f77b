"""Scoring many designs on common random numbers, through one compiled program.

A job is one batch at one design. Batches are independent, each with its own inner sample or
bank, so the spread of their means is an honest error. A failed draw scores the worst utility
seen so far in the run, which keeps a design from winning because its failures were dropped.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Cost, Ledger, Outcomes
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.choice import Rung
from jaxdesign.estimators.estimator import Batch, Estimator
from jaxdesign.estimators.terms import Gradient, Training
from jaxdesign.estimators.traits import Traits
from jaxdesign.spaces.base import Space

_CAPACITY = 64  # jobs in one call
_SLOPE_FACTOR = 2.5  # the time of a batch with its gradient, over that without


def _for_each(one: Callable[[PyTree], PyTree], jobs: PyTree, count: Array) -> PyTree:
    """The first `count` jobs. Side by side, the others are computed too."""
    if hardware.steps().is_wide:
        return jax.vmap(one)(jobs)
    one = jax.jit(one)  # traced once for both the shapes and the loop
    blank = trees.zeros_like(jax.eval_shape(one, trees.take(jobs, 0)), _CAPACITY)
    fill = lambda job, rows: trees.set_row(rows, job, one(trees.take(jobs, job)))  # noqa: E731
    return jax.lax.fori_loop(jnp.zeros((), jnp.int32), count, fill, blank)


def _width(size: int, most: int, is_repeated: bool) -> int:
    """How many jobs a call is padded to. An ascent repeats one size, which is worth compiling."""
    steps = hardware.steps()
    if not steps.is_wide:
        return _CAPACITY
    return size if is_repeated else min(next(w for w in steps.widths if w >= size), most)


@program()
def _batches(estimator: Estimator, key: keys.Key, jobs: PyTree, count: Array) -> tuple[Batch, None]:
    return _for_each(
        lambda job: (estimator.batch(keys.derive(key, job[1]), *job), None), jobs, count
    )


@program("gradient")
def _slopes(
    estimator: Estimator,
    space: Space,
    key: keys.Key,
    jobs: PyTree,
    count: Array,
    *,
    gradient: Gradient,
) -> tuple[Batch, Array]:
    def height(unit: Array, index: Array) -> tuple[Array, Batch]:
        return estimator.climb(keys.derive(key, index), space.decode(unit), index, gradient)

    return _for_each(lambda job: jax.grad(height, has_aux=True)(*job)[::-1], jobs, count)


@dataclasses.dataclass(frozen=True)
class Scorer:
    """An estimator at work on the host. Stages that improve it return a new one."""

    estimator: Estimator
    traits: Traits
    rungs: tuple[tuple[Rung, ...], ...] = ()  # for each term, the one in use and those left
    gradient: Gradient | None = None
    is_guide: bool = False  # its values are not utilities, so the ledger does not keep them
    offset_error: float = 0.0
    doubts: tuple[str, ...] = ()

    @property
    def ledger(self) -> Ledger:
        return self.traits.ledger

    @property
    def space(self) -> Space:
        return self.traits.problem.space

    @property
    def _shares_program(self) -> bool:
        return self.gradient is not None and any(t.has_cheap_slope for t in self.estimator.terms)

    @property
    def cost(self) -> Cost:
        """Of one batch at one design."""
        return self.estimator.cost(self.traits.profile.simulation_nanoseconds)

    @property
    def slope_cost(self) -> Cost:
        simulations, nanoseconds = self.cost
        return Cost(simulations, nanoseconds * (1 if self._shares_program else _SLOPE_FACTOR))

    @property
    def jobs_left(self) -> int:
        return self.ledger.affords(self.cost)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def trained(self, key: keys.Key, designs: PyTree, schedule: Training) -> Self:
        if not self.estimator.learns:
            return self
        return self.replace(estimator=self.estimator.trained(key, designs, self.ledger, schedule))

    def _run(
        self,
        call: Callable[..., Any],
        cost: Cost,
        inputs: PyTree,
        count: int,
        first: int,
        is_repeated: bool = False,
    ) -> tuple[Batch, np.ndarray]:
        rows, columns = np.divmod(np.arange(trees.length(inputs) * count, dtype=np.int32), count)
        indices = (first + columns).astype(np.int32)
        step = int(np.clip(hardware.steps().call_nanoseconds / cost.nanoseconds, 1, _CAPACITY))
        pieces = []
        for start in range(0, len(rows), step):
            size = min(step, len(rows) - start)
            picks = np.minimum(start + np.arange(_width(size, step, is_repeated)), len(rows) - 1)

            def compute(picks: np.ndarray = picks, size: int = size) -> list[Any]:
                batch, slopes = call(
                    (trees.take(inputs, rows[picks]), indices[picks]), np.int32(size)
                )
                plain = [*batch[:-1], jax.tree.leaves(batch.culprit), slopes]
                return jax.tree.map(lambda leaf: leaf[:size].copy(), plain)

            pieces.append(self.ledger.once(compute))
            self.ledger.spend(*cost.times(size))
        *figures, culprit, slopes = jax.tree.map(
            lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]), trees.concatenate(pieces)
        )
        return Batch._make([*(figure.astype(float) for figure in figures), culprit]), slopes

    def batches(self, key: keys.Key, designs: PyTree, count: int, first: int = 0) -> Batch:
        """Batches `first` onwards at every design, with axes (design, batch)."""
        estimator = self.estimator.for_device()
        batch, _ = self._run(
            lambda *jobs: _batches(estimator, key, *jobs), self.cost, designs, count, first
        )
        self._note(batch, lambda: designs)
        return batch

    def slopes(
        self, key: keys.Key, units: np.ndarray, count: int, first: int, is_repeated: bool = False
    ) -> tuple[Batch, np.ndarray]:
        """The same at points of the cube, with the gradients there."""
        estimator = self.estimator._replace(
            terms=[term.for_ascent() for term in self.estimator.terms]
        )

        def call(*jobs: Any) -> Any:
            return _slopes(estimator, self.space, key, *jobs, gradient=self.gradient)

        batch, slopes = self._run(
            call, self.slope_cost, units.astype(trees.real_dtype()), count, first, is_repeated
        )
        self._note(batch, lambda: self.space.decode(units))
        return batch, slopes

    def values(self, key: keys.Key, units: np.ndarray, count: int, first: int = 0) -> np.ndarray:
        """The mean utility of each batch, with axes (design, batch)."""
        if self._shares_program:
            return self.filled(self.slopes(key, units, count, first)[0])
        return self.filled(self.batches(key, self.space.decode(units), count, first))

    def filled(self, batch: Batch) -> np.ndarray:
        worst = 0.0 if self.is_guide else self.ledger.outcomes.worst
        if not math.isfinite(worst):
            raise all_failed(self.ledger.outcomes.example)
        return batch.filled(worst)

    def _note(self, batch: Batch, designs: Callable[[], PyTree]) -> None:
        if self.is_guide:
            return
        so_far, size = self.ledger.outcomes, self.estimator.batch_size
        is_first_failure = batch.failed.any() and not so_far.example
        self.ledger.outcomes = Outcomes(
            num_scored=so_far.num_scored + batch.mean.size * size,
            num_failed=so_far.num_failed + round(batch.failed.sum() * size),
            worst=float(min(so_far.worst, batch.worst.min())),
            example=self.describe_failure(batch, designs()) if is_first_failure else so_far.example,
        )

    def describe_failure(self, batch: Batch, designs: PyTree) -> str:
        row, column = np.unravel_index(batch.failed.argmax(), batch.failed.shape)
        layout = jax.tree.structure(self.estimator.belief.template())
        theta = jax.tree.unflatten(layout, [leaf[row, column] for leaf in batch.culprit])
        return describe_draw(theta, trees.take(designs, row))


def failure_warnings(outcomes: Outcomes) -> list[str]:
    if not outcomes.num_failed:
        return []
    return [
        f"{outcomes.num_failed:,} of {outcomes.num_scored:,} draws failed with NaN or inf, such as "
        f"{outcomes.example}. Each was scored as the worst utility seen ({outcomes.worst:.4g}). "
        "Fix the simulator or utility there, or return a value that says what a failure costs."
    ]


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean along the last axis."""
    if values.shape[-1] < 2:
        return np.full(values.shape[:-1], np.inf)
    return values.std(axis=-1, ddof=1) / values.shape[-1] ** 0.5
