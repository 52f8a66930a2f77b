"""Scoring many designs on common random numbers.

A job is one batch at one design. Batches are independent, each with its own inner sample or
bank, so the spread of their means is an honest error.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import failures
from jaxdesign.estimators.estimator import Batch, Estimator, summary
from jaxdesign.estimators.terms import (
    Direct,
    FusedTerm,
    Gradient,
    HostTerm,
    Job,
    Scores,
    Term,
    Training,
)
from jaxdesign.estimators.traits import Traits
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

USUAL_BATCH = 256
SLOPE_JOBS = 2  # that a batch counts as, with its gradient
_EMULATED_BATCHES = 100  # in a budget, of which a search leaves a sixth for the winner's score
_CAPACITY = 64  # jobs in one call
_FLOOR_DESIGNS = 16  # in the pilot that finds the utility of a failed draw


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


def _scored_on_host(factor: float, term: HostTerm, jobs: list[Job]) -> tuple[Batch, Any]:
    def summarised(scores: Scores, thetas: PyTree, slope: Any) -> tuple[Batch, Any]:
        columns = (np.broadcast_to(x, len(scores.values))[:, None] for x in scores[1:])
        batch = summary(Scores(factor * scores.values.astype(float), *columns), thetas)
        # More digits than the values have would pass their rounding off as a Monte Carlo error.
        batch = batch._replace(mean=np.asarray(batch.mean, scores.values.dtype))
        return batch, None if jobs[0].gradient is None else factor * slope

    with np.errstate(all="ignore"):
        return trees.stack([summarised(*scored) for scored in term.score(jobs)])


def _added(first: tuple[Batch, Any], second: tuple[Batch, Any]) -> tuple[Batch, Any]:
    """Two parts of a utility, on the same jobs."""
    (one, slopes), (other, more) = first, second
    batch = Batch(
        mean=one.mean + other.mean,
        bound_gap=np.hstack([one.bound_gap, other.bound_gap]),
        collapse=np.hstack([one.collapse, other.collapse]),
        worst=one.worst + other.worst,
        best=one.best + other.best,
        failed=np.maximum(one.failed, other.failed),
        culprit=trees.select(one.failed > 0, one.culprit, other.culprit),
    )
    return batch, None if slopes is None else slopes + more


@dataclasses.dataclass(frozen=True)
class Scorer:
    """A weighted sum of terms at work. Stages that improve it return a new one."""

    traits: Traits
    terms: tuple[Term, ...]  # the fused ones first
    factors: tuple[float, ...]
    reasons: tuple[str, ...] = ()  # why each was chosen
    gradient: Gradient | None = None
    offset: float = 0.0
    offset_error: float = 0.0
    doubts: tuple[str, ...] = ()
    is_report: bool = False

    @property
    def ledger(self) -> Ledger:
        return self.traits.ledger

    @property
    def space(self) -> Space:
        return self.traits.problem.space

    @property
    def label(self) -> str:
        labels = [term.label for term in self.terms if term.label != Direct.label]
        return " and ".join(dict.fromkeys(labels)) or Direct.label

    @property
    def is_plain(self) -> bool:
        """Whether the utility is only the user's own function of each draw."""
        return all(isinstance(term, Direct) for term in self.terms)

    @property
    def learns(self) -> bool:
        return any(term.learns for term in self.terms)

    @functools.cached_property
    def _fused(self) -> Estimator:
        traits, terms = self.traits, [cast(FusedTerm, t) for t in self.terms if t.is_fused]
        factors = self.factors[: len(terms)]
        return Estimator(
            traits.problem.model,
            traits.belief,
            terms,
            factors,
            USUAL_BATCH,
            offset=self.offset,
            may_fail=traits.may_fail,
            truths=traits.truths,
        )

    @functools.cached_property
    def batch_size(self) -> int:
        traits, simulations = self.traits, self._fused.simulations
        size = min((t.batch_size for t in self.terms if t.batch_size), default=USUAL_BATCH)
        size = memory.rows_per_chunk(16 * traits.profile.data_size, size)
        if (
            all(term.is_free or not term.reads_data for term in self.terms)
            and traits.num_samples == math.inf
        ):
            return size
        if traits.purpose == "search" and all(t.is_emulated for t in self.terms if t.reads_data):
            return memory.power_of_two(traits.affordable / _EMULATED_BATCHES, 1, size)
        size = memory.power_of_two(traits.most_replicates, 1, size)
        while size > 32 and simulations(size) > traits.job_size > simulations(32):
            size //= 2
        return size

    @functools.cached_property
    def estimator(self) -> Estimator:
        """Of the fused terms."""
        return self._fused._replace(batch_size=self.batch_size)

    @functools.cached_property
    def simulations(self) -> int:
        """In one batch at one design."""
        on_host = self.terms[len(self.estimator.terms) :]
        size = self.batch_size
        return self.estimator.simulations(size) + sum(term.simulations(size) for term in on_host)

    @property
    def num_compared(self) -> int:
        return sum(term.num_compared for term in self.terms)

    @property
    def jobs_left(self) -> int:
        """Within both the budget and the cap on batches."""
        return self.ledger.affords(self.simulations, 1)

    @property
    def jobs_in_budget(self) -> int:
        """For work that must be done even when the cap on batches has been reached."""
        return self.ledger.affords(self.simulations)

    @functools.cached_property
    def _jobs_per_call(self) -> int:
        """Few enough for their arrays to fit, and for Ctrl-C to respond."""
        traits, size = self.traits, self.batch_size
        width = traits.profile.data_size + trees.size(traits.problem.model.prior.template())
        elements = (size + self.num_compared) * width + size * self.num_compared
        fitting = hardware.steps().call_elements // elements
        responsive = traits.profile.defaults.simulations_per_call // max(self.simulations, 1)
        return max(min(fitting, responsive, _CAPACITY), 1)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_terms(self, terms: Iterable[Term]) -> Self:
        return self.replace(terms=tuple(terms))

    def for_report(self) -> Self:
        terms = tuple(term.for_report() for term in self.terms)
        return self.replace(terms=terms, gradient=None, is_report=True)

    def stored(self) -> dict[str, Any]:
        """What the stages of a search have made of it, for a checkpoint."""
        terms = [(term.label, term.stored()) for term in self.terms]
        return {"is_report": self.is_report, "gradient": self.gradient, "terms": terms}

    def restored(self, stored: dict[str, Any]) -> Self:
        """It raises ValueError if the checkpoint's estimators are not these."""
        scorer = self.for_report() if stored["is_report"] else self
        pairs = zip(scorer.terms, stored["terms"], strict=True)
        scorer = scorer.with_terms(term.restored(state) for term, (_, state) in pairs)
        if [term.label for term in scorer.terms] != [label for label, _ in stored["terms"]]:
            raise ValueError("The stored search used another estimator.")
        return scorer.replace(gradient=stored["gradient"])

    def trained(self, key: keys.Key, designs: PyTree, schedule: Training) -> Self:
        if not self.learns:
            return self
        fused = self.estimator.trained(key, designs, self.ledger, schedule).terms
        return self.with_terms([*fused, *self.terms[len(fused) :]])

    def _jobs(
        self, key: keys.Key, designs: PyTree, units: Any, indices: np.ndarray, width: int
    ) -> tuple[Batch, Any]:
        """With a row for each job, and with gradients if there are `units`."""
        count, estimator, parts = len(indices), self.estimator, []
        if estimator.terms:
            if units is not None or hardware.steps().is_wide:
                estimator = estimator.with_fixed_counts()
            padded = np.minimum(np.arange(width), count - 1)
            if units is None:
                found = _batches(
                    estimator, key, trees.take((designs, indices), padded), np.int32(count)
                )
            else:
                jobs = trees.take((units, indices), padded)
                found = _slopes(
                    estimator, self.space, key, jobs, np.int32(count), gradient=self.gradient
                )
            parts.append(jax.tree.map(lambda leaf: leaf[:count].copy(), found))
        for factor, term in list(zip(self.factors, self.terms))[len(estimator.terms) :]:
            assert isinstance(term, HostTerm)
            jobs = [
                Job(keys.derive(key, index), index, self.batch_size, trees.take(designs, row))
                for row, index in enumerate(indices)
            ]
            if units is not None:
                jobs = [job._replace(unit=x, gradient=self.gradient) for job, x in zip(jobs, units)]
            parts.append(_scored_on_host(factor, term, jobs))
        batch, slopes = functools.reduce(_added, parts)
        if not estimator.terms:
            shifted = {
                name: getattr(batch, name) + self.offset for name in ("mean", "worst", "best")
            }
            batch = batch._replace(**shifted)
        return batch, slopes

    def _run(
        self, key: keys.Key, designs: PyTree, units: Any, count: int, first: int
    ) -> tuple[Batch, np.ndarray]:
        rows, columns = np.divmod(np.arange(trees.length(designs) * count, dtype=np.int32), count)
        indices, step, pieces = (first + columns).astype(np.int32), self._jobs_per_call, []
        for start in range(0, len(rows), step):
            own = slice(start, start + step)
            size = len(rows[own])
            width = _width(size, step, is_repeated=units is not None)
            some, places = trees.take((designs, units), rows[own])
            self.ledger.spend(size * self.simulations, size * (1 if units is None else SLOPE_JOBS))
            pieces.append(self._jobs(key, some, places, indices[own], width))
        (*figures, culprit), slopes = jax.tree.map(
            lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]), trees.concatenate(pieces)
        )
        return Batch._make([*(figure.astype(float) for figure in figures), culprit]), slopes

    def batches(self, key: keys.Key, designs: PyTree, count: int, first: int = 0) -> Batch:
        """Batches `first` onwards at every design, with axes (design, batch)."""
        batch, _ = self._run(key, designs, None, count, first)
        self._note(batch, designs)
        return batch

    def slopes(self, key: keys.Key, units: np.ndarray, count: int, first: int) -> np.ndarray:
        """The gradients at points of the cube, with axes (design, batch, coordinate)."""
        designs = self.space.decode(units)
        batch, slopes = self._run(key, designs, units.astype(trees.real_dtype()), count, first)
        self._note(batch, designs)
        return slopes

    def values(self, key: keys.Key, units: np.ndarray, count: int, first: int = 0) -> np.ndarray:
        """The mean utility of each batch, with axes (design, batch)."""
        return self.filled(self.batches(key, self.space.decode(units), count, first))

    def filled(self, batch: Batch) -> np.ndarray:
        """The mean of each batch, with its failed draws at the floor."""
        if not batch.failed.any():
            return batch.mean
        if self.ledger.failures.floor is None:
            self.ledger.failures = self.ledger.failures._replace(floor=self._floor(batch))
        return failures.floored(batch.mean, batch.failed, self.ledger.failures.floor)

    def _floor(self, batch: Batch) -> float:
        """From a pilot. The `batch` that needs it serves only if that cannot be had."""
        worst = math.inf
        if count := min(_FLOOR_DESIGNS, self.jobs_in_budget // 4):
            units = points.everywhere(self.space, keys.generator(keys.PILOT), count)
            worst = self._run(keys.PILOT, self.space.decode(units), None, 1, 0)[0].worst.min()
        if not math.isfinite(floor := worst if math.isfinite(worst) else batch.worst.min()):
            raise all_failed(self.ledger.failures.example)
        return float(floor)

    def _note(self, batch: Batch, designs: PyTree) -> None:
        so_far, size = self.ledger.failures, self.batch_size
        is_first_failure = batch.failed.any() and not so_far.example
        self.ledger.failures = so_far._replace(
            num_scored=so_far.num_scored + batch.mean.size * size,
            num_failed=so_far.num_failed + round(batch.failed.sum() * size),
            example=self.describe_failure(batch, designs) if is_first_failure else so_far.example,
        )

    def describe_failure(self, batch: Batch, designs: PyTree) -> str:
        row, column = np.unravel_index(batch.failed.argmax(), batch.failed.shape)
        return describe_draw(trees.take(batch.culprit, (row, column)), trees.take(designs, row))


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean along the last axis."""
    if values.shape[-1] < 2:
        return np.full(values.shape[:-1], np.inf)
    return values.std(axis=-1, ddof=1) / values.shape[-1] ** 0.5
