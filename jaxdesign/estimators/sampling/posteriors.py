"""Simulated outcomes, and for each a weighted sample of its posterior."""

from typing import NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import PyTree
from jaxdesign.core.weights import systematic
from jaxdesign.models.programs import ModelCalls

_IMPOSSIBLE = -1e4  # a log likelihood ratio; finite, so that no weight of zero makes a NaN
_LEAST_LOG = -80.0  # float32 is slow below the exponential of this
_WIDEST_GAP = 16.0  # nats between the bounds, beyond which the upper one says nothing


class Outcomes(NamedTuple):
    """Of one design, with a row for each."""

    calls: ModelCalls  # with the likelihood
    design: PyTree
    like: PyTree  # a theta
    truths: np.ndarray  # flat thetas
    data: PyTree
    own: np.ndarray  # the log likelihood at the truth

    def _relative(self, logs: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A NaN is a theta at which the model fails, which therefore cannot explain the data."""
        return np.where(logs < np.inf, logs - own[:, None], -np.inf)

    def under_shared(self, rows: np.ndarray) -> np.ndarray:
        """Log likelihoods less the truth's, with axes (outcome, theta)."""
        table = self.calls.crossed(self.data, trees.unflatten(rows, self.like), self.design)
        return self._relative(table.T, self.own)

    def under_own(self, rows: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The same, where the outcomes `which` each have flat thetas of their own."""
        data = trees.take(self.data, np.repeat(which, rows.shape[1]))
        thetas = trees.unflatten(rows.reshape(-1, rows.shape[2]), self.like)
        logs = self.calls.paired(data, thetas, self.design).reshape(rows.shape[:2])
        return self._relative(logs, self.own[which])


class Gains(NamedTuple):
    """Contrastive bounds for each outcome (Foster et al. 2019, 2020)."""

    at_truth: np.ndarray  # a lower bound, whatever stands for the likelihood
    averaged: np.ndarray  # over which draw was the truth: quieter, but it trusts the likelihood
    bound_gap: np.ndarray  # to the upper bound, whose sum leaves out the truth
    collapse: np.ndarray  # the truth's share of the sum


class Posteriors(NamedTuple):
    """With axes (outcome, draw). Draws that the outcomes share have one row."""

    rows: np.ndarray  # flat thetas
    log_likelihoods: np.ndarray  # less the truth's
    weights: np.ndarray  # which sum to one, with the truth's
    truth_weights: np.ndarray
    log_evidence: np.ndarray  # less the truth's log likelihood
    num_draws: float

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        logs: np.ndarray,
        log_weights: np.ndarray,
        of_truth: np.ndarray,
        num_draws: float,
    ) -> "Posteriors":
        """The log weights are the belief's density over the sum of all the proposals'."""
        logs = np.maximum(logs, _IMPOSSIBLE)
        terms = logs + log_weights.astype(logs.dtype)
        top = np.maximum(terms.max(axis=1), of_truth).astype(logs.dtype)
        weights, own = np.exp(np.maximum(terms - top[:, None], _LEAST_LOG)), np.exp(of_truth - top)
        total = weights.sum(axis=1) + own
        shares = weights / total[:, None].astype(logs.dtype)
        return cls(rows, logs, shares, own / total, top + np.log(total), num_draws)

    def gains(self) -> Gains:
        extra = np.log1p(1 / self.num_draws)  # the truth is one draw more
        at_truth = extra - self.log_evidence
        averaged = at_truth + np.einsum("ij,ij->i", self.weights, self.log_likelihoods)
        gap = -np.log(np.maximum(1 - self.truth_weights, np.exp(-_WIDEST_GAP))) - extra
        return Gains(at_truth, averaged, gap, self.truth_weights)

    def picks(
        self, generator: np.random.Generator, truths: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Flat thetas from each posterior, the truth among them, and their log likelihoods."""
        places = systematic(generator, self.weights, count)
        is_truth = generator.random(places.shape) < self.truth_weights[:, None]
        logs = np.where(is_truth, 0, np.take_along_axis(self.log_likelihoods, places, axis=1))
        return np.where(is_truth[..., None], truths[:, None], self.rows_at(places)), logs

    def rows_at(self, places: np.ndarray) -> np.ndarray:
        return self.rows[np.arange(len(self.rows))[:, None], places]


def shared_log_likelihoods(outcomes: Outcomes, rows: np.ndarray, is_sample: bool) -> np.ndarray:
    """A draw of a finite sample that is the truth itself is no rival to it."""
    logs = outcomes.under_shared(rows)
    if not is_sample:
        return logs
    marks = [
        (x.astype(float) * np.sqrt(np.arange(2, x.shape[1] + 2))).sum(axis=1)
        for x in (outcomes.truths, rows)
    ]
    return np.where(marks[0][:, None] == marks[1], -np.inf, logs)


def reweighted(outcomes: Outcomes, rows: np.ndarray, sample_size: float) -> Posteriors:
    """Draws of the belief. If that is a sample worth `sample_size`, they are worth no more."""
    logs = shared_log_likelihoods(outcomes, rows, is_sample=sample_size < np.inf)
    worth = 1 / (1 / len(rows) + 1 / sample_size)
    of_truth = np.full(len(logs), -np.log(worth))
    return Posteriors.of(rows[None], logs, -np.log([[len(rows)]]), of_truth, worth)
