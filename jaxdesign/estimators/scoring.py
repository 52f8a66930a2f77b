"""Scoring many designs on common random numbers.

A job is one batch at one design. Batches are independent, each with its own inner sample or
bank, so the spread of their means is an honest error.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import failures, jobs
from jaxdesign.estimators.estimator import Batch, Estimator
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.terms import Direct, Gradient, Term
from jaxdesign.estimators.traits import Traits
from jaxdesign.likelihoods.base import LEARNED
from jaxdesign.models.model import Model
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

USUAL_BATCH = 256
_TRAINING_DRAWS = 2**17  # in one bank
_EMULATED_BATCHES = 100  # in a budget, of which a search leaves a sixth for the winner's score
_FLOOR_DESIGNS = 16  # in the pilot that finds the utility of a failed draw


@dataclasses.dataclass(frozen=True)
class Scorer:
    """A weighted sum of terms at work. Stages that improve it return a new one."""

    traits: Traits
    terms: tuple[Term, ...]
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
        suffix = LEARNED if self.traits.replaced else ""
        return " and ".join(dict.fromkeys(labels)) + suffix or Direct.label

    @property
    def is_plain(self) -> bool:
        """Whether the utility is only the user's own function of each draw."""
        return all(isinstance(term, Direct) for term in self.terms)

    @property
    def learns(self) -> bool:
        return any(term.learns for term in self.terms)

    @property
    def samplers(self) -> list[ImportanceSampling]:
        """The terms that weigh draws of theta by a likelihood."""
        return [term for term in self.terms if isinstance(term, ImportanceSampling)]

    @property
    def is_free(self) -> bool:
        """Whether fits stand in for the simulator, so that no budget limits the batches."""
        is_paid = any(term.reads_data and not term.is_free for term in self.terms)
        return any(term.is_free for term in self.terms) and not is_paid

    @property
    def is_emulated(self) -> bool:
        return any(term.is_emulated for term in self.samplers)

    @property
    def model(self) -> Model:
        """The source of the outcomes."""
        emulators = (term.model for term in self.samplers if term.is_free and self.is_free)
        return next(emulators, self.traits.problem.model)

    def _simulations(self, batch_size: int) -> int:
        own = 0 if self.is_free or not any(t.reads_data for t in self.terms) else batch_size
        return own + sum(term.simulations(batch_size) for term in self.terms)

    @functools.cached_property
    def batch_size(self) -> int:
        traits = self.traits
        size = min((t.batch_size for t in self.terms if t.batch_size), default=USUAL_BATCH)
        size = min(size, memory.rows_per_chunk(16 * traits.profile.data_size, 2**30))
        if not self._simulations(size) and traits.num_samples == math.inf:
            return size
        if traits.purpose in ("search", "windows") and self.is_emulated:
            return memory.power_of_two(traits.affordable / _EMULATED_BATCHES, 1, size)
        size = memory.power_of_two(traits.most_replicates, 1, size)
        # What a likelihood that is read from the simulator spends does not shrink with the batch.
        fitted = [term for term in self.terms if not isinstance(term, ImportanceSampling)]
        cost = lambda size: size + sum(term.simulations(size) for term in fitted)  # noqa: E731
        while size > 32 and cost(size) > traits.job_size > cost(32):
            size //= 2
        return size

    @functools.cached_property
    def estimator(self) -> Estimator:
        # Proposals are weighed by a density, so the truths must be draws of that density too.
        dense = (term.standard.belief for term in self.samplers if term.standard)
        return Estimator(
            self.model,
            next(dense, self.traits.belief),
            self.terms,
            self.factors,
            self.batch_size,
            offset=self.offset,
            may_fail=self.traits.may_fail,
            truths=self.traits.truths,
        )

    @functools.cached_property
    def simulations(self) -> int:
        """In one batch at one design."""
        return self._simulations(self.batch_size)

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
    def jobs_per_call(self) -> int:
        """Few enough for their arrays to fit, and for Ctrl-C to respond."""
        traits, size = self.traits, self.batch_size
        width = traits.profile.data_size + trees.size(traits.problem.model.prior.template())
        elements = (size + self.num_compared) * width + size * self.num_compared
        fitting = hardware.steps().call_elements // elements
        responsive = traits.profile.defaults.simulations_per_call // max(self.simulations, 1)
        return max(min(fitting, responsive, jobs.CAPACITY), 1)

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

    def trained(self, key: keys.Key, designs: PyTree, share: float = 0.5) -> Self:
        """A copy whose networks have learned more about these designs.

        They spend at most this `share` of the simulations that are left.
        """
        traits = self.traits
        left = traits.affordable if traits.has_ample_simulations else traits.spare_simulations
        count = int(min(share * left, self.ledger.affords(1), _TRAINING_DRAWS))
        count //= max(sum(term.learns for term in self.terms), 1)
        return self.with_terms(
            term.trained(key, designs, self.ledger, count) for term in self.terms
        )

    @functools.cached_property
    def _runner(self) -> jobs.Runner:
        is_black_box = self.traits.profile.external and not self.is_free
        return jobs.Runner(self.estimator, self.traits.calls if is_black_box else None)

    def _run(self, method: Any, key: keys.Key, designs: PyTree, count: int, first: int) -> PyTree:
        """What a method of the estimator gives, with axes (design, batch)."""
        rows, columns = np.divmod(np.arange(trees.length(designs) * count, dtype=np.int32), count)
        indices, step, found = (first + columns).astype(np.int32), self.jobs_per_call, []
        for start in range(0, len(rows), step):
            own = slice(start, start + step)
            self.ledger.spend(len(rows[own]) * self.simulations, len(rows[own]))
            found.append(self._runner(method, key, trees.take(designs, rows[own]), indices[own]))
        return jax.tree.map(
            lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]), trees.concatenate(found)
        )

    def _batches(self, key: keys.Key, designs: PyTree, count: int, first: int) -> Batch:
        distinct = 1 if all(t.num_stored == self.batch_size for t in self.terms) else count
        found = self._run(Estimator.batch, key, designs, distinct, first)
        *figures, culprit = jax.tree.map(lambda x: np.repeat(x, count // distinct, axis=1), found)
        return Batch._make([*(figure.astype(float) for figure in figures), culprit])

    def batches(self, key: keys.Key, designs: PyTree, count: int, first: int = 0) -> Batch:
        """Batches `first` onwards at every design, with axes (design, batch)."""
        batch = self._batches(key, designs, count, first)
        self.note_failures(batch, designs)
        return batch

    def spreads(self, key: keys.Key, designs: PyTree, count: int) -> np.ndarray:
        """The first term's mean posterior sds, with axes (design, batch, parameter)."""
        return self._run(Estimator.spreads, key, designs, count, 0).astype(float)

    def values(self, key: keys.Key, coded: np.ndarray, count: int, first: int = 0) -> np.ndarray:
        """The mean utility of each batch, with axes (design, batch)."""
        return self.filled(self.batches(key, self.space.decode(coded), count, first))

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
            coded = points.everywhere(self.space, keys.generator(keys.PILOT), count)
            worst = self._batches(keys.PILOT, self.space.decode(coded), 1, 0).worst.min()
        if not math.isfinite(floor := worst if math.isfinite(worst) else batch.worst.min()):
            raise all_failed(self.ledger.failures.example)
        return float(floor)

    def note_failures(self, batch: Batch, designs: PyTree) -> None:
        """For batches with axes (design, batch)."""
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
