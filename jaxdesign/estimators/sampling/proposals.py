"""Posteriors that are too narrow for draws of the belief: a proposal for each outcome.

The proposal mixes t distributions at the modes that Newton's method finds with the belief itself,
which covers far modes. Each mode has its own values of theta's discrete entries. The bounds need a
proposal that has not seen the truth, so a reported value starts from other draws of the belief. A
search starts from the truth, which is cheaper and moves no optimum much.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxdesign.core.modes import Modes, SharedCurvature, find_modes
from jaxdesign.core.weights import systematic
from jaxdesign.estimators.sampling.posteriors import (
    Outcomes,
    Posteriors,
    shared_log_likelihoods,
)
from jaxdesign.estimators.sampling.standardisation import StandardBelief

MOST_LABELLED_STARTS = 32
_EVEN_SHARE = 0.15  # of a proposal's mass, which its modes share whatever their heights
_NUM_FAR = 16  # draws of the belief that each outcome keeps
_FAR_DEGREES = 30  # of the t distribution that stands for a nuisance's belief


class Effort(NamedTuple):
    num_starts: int  # 0 to start from the truth
    most_steps: int
    num_local: int
    num_shared: int
    num_nuisances: int  # draws for the nuisance, which outcomes cannot share
    shares_curvature: bool


def _t_draws(generator: np.random.Generator, shape: tuple[int, ...], degrees: int) -> np.ndarray:
    spreads = generator.chisquare(degrees, (*shape[:-1], 1)) / degrees
    return generator.standard_normal(shape, np.float32) / np.sqrt(spreads)


def _t_log_density(radii: np.ndarray, size: int, degrees: int) -> np.ndarray:
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
    constant -= size / 2 * math.log(degrees * math.pi)
    return constant - (degrees + size) / 2 * np.log1p(radii / degrees)


class _Mixture(NamedTuple):
    """With axes (outcome, mode). A shape that all share has one row."""

    centres: np.ndarray
    roots: np.ndarray
    labels: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, modes: Modes, labels: np.ndarray) -> "_Mixture":
        shape, size = labels.shape[:2], modes.centres.shape[1]
        roots = modes.roots.reshape(*(shape if len(modes.roots) > 1 else (1, 1)), size, size)
        masses = np.maximum(modes.heights.reshape(shape), -1e30) + np.linalg.slogdet(roots)[1]
        shares = (1 - _EVEN_SHARE) * special.softmax(masses, axis=1) + _EVEN_SHARE / shape[1]
        return cls(modes.centres.reshape(*shape, size), roots, labels, shares)

    @property
    def degrees(self) -> int:
        """Tails heavy enough for a skewed posterior, that waste few draws in many dimensions."""
        return 2 + self.centres.shape[2]

    def draws(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        outcomes, num_modes, size = self.centres.shape
        picks = generator.permuted(systematic(generator, self.shares, count), axis=1)
        noise = _t_draws(generator, (outcomes, count, size), self.degrees)
        everywhere = self.centres[:, :, None] + noise[:, None] @ np.swapaxes(self.roots, 2, 3)
        rows = np.arange(outcomes)[:, None]
        return everywhere[rows, picks, np.arange(count)], self.labels[rows, picks]

    def log_density(self, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        offsets = np.swapaxes(points, 1, 2)[:, None] - self.centres[..., None]
        white = np.linalg.inv(self.roots) @ offsets
        logs = _t_log_density(
            np.einsum("nmij,nmij->nmj", white, white), white.shape[2], self.degrees
        )
        logs = logs + (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[..., None]
        if labels.shape[2]:
            logs = np.where((self.labels[:, :, None] == labels[:, None]).all(axis=3), logs, -1e30)
        top = logs.max(axis=1)
        return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


def _best_starts(logs: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Each outcome's likeliest draws, and the likeliest with each value of the discrete entries."""
    best = np.argpartition(-logs, count - 1, axis=1)[:, :count]
    which = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    if not which.any():
        return best
    groups = (np.flatnonzero(which == value) for value in range(which.max() + 1))
    leaders = np.stack([group[logs[:, group].argmax(axis=1)] for group in groups], axis=1)
    order = np.argsort(-np.take_along_axis(logs, leaders, axis=1), axis=1)
    return np.hstack([best, np.take_along_axis(leaders, order[:, :MOST_LABELLED_STARTS], axis=1)])


@dataclasses.dataclass(frozen=True)
class Proposer:
    outcomes: Outcomes
    belief: StandardBelief
    effort: Effort
    generator: np.random.Generator

    def _weighed(
        self, points: np.ndarray, labels: np.ndarray, which: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Flat thetas, their log likelihoods and their log densities."""
        rows, densities = self.belief.place(points, labels)
        return rows, self.outcomes.under_own(rows, which), densities

    def _mixture(self, starts: np.ndarray, labels: np.ndarray, held: np.ndarray) -> _Mixture:
        """From starts with axes (outcome, start). They follow each outcome's `held` coordinates."""
        count, first = starts.shape[1], held.shape[1]
        flat_labels = labels.reshape(len(starts) * count, 1, labels.shape[2])

        def log_density(points: np.ndarray, searches: np.ndarray) -> np.ndarray:
            whole = _joined(held[searches // count], points)
            _, logs, densities = self._weighed(whole, flat_labels[searches], searches // count)
            return logs + densities

        def inside(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
            return points if first else self.belief.coordinates.inside(points, steps)

        flat, shared = starts.reshape(-1, starts.shape[2]), None
        options = {"most_steps": self.effort.most_steps, "is_near": not self.effort.num_starts}
        if self.effort.shares_curvature:
            shared = SharedCurvature.of(find_modes(log_density, inside, flat[:1], **options))  # type: ignore[arg-type]
        return _Mixture.of(find_modes(log_density, inside, flat, shared=shared, **options), labels)  # type: ignore[arg-type]

    def posteriors(self, rows: np.ndarray, is_sample: bool) -> Posteriors:
        """`rows` are draws of the belief. Any beyond `num_shared` choose the starts."""
        outcomes, effort, coordinates = self.outcomes, self.effort, self.belief.coordinates
        everyone, count = np.arange(len(outcomes.truths)), effort.num_shared
        table = shared_log_likelihoods(outcomes, rows, is_sample)
        known = np.concatenate([rows, outcomes.truths]).astype(float)
        points, labels = coordinates.encode(known), coordinates.entries.labels(known)
        truths = len(rows) + everyone[:, None]
        starts = truths
        if effort.num_starts:  # draws that chose the starts may not count in the sum as well
            starts = count + _best_starts(
                table[:, count:], labels[count : len(rows)], effort.num_starts
            )
        mixture = self._mixture(points[starts], labels[starts], held=points[truths[:, 0], :0])
        near, near_labels = mixture.draws(self.generator, effort.num_local)
        near_rows, near_logs, near_densities = self._weighed(near, near_labels, everyone)

        # Few of the belief's draws matter to any one outcome, so it resamples them.
        table = np.maximum(table[:, :count], -1e30)
        top = table.max(axis=1, keepdims=True)
        ratios = np.exp(np.maximum(table - top, -80))
        far = systematic(self.generator, ratios, _NUM_FAR)
        far_logs = np.take_along_axis(table, far, axis=1)
        copies = np.log(ratios.sum(axis=1, keepdims=True) / _NUM_FAR) + (top - far_logs)

        others = np.hstack([far, truths])
        densities = np.hstack([near_densities, self.belief.place(points, labels)[1][others]])
        local = mixture.log_density(
            np.hstack([near, points[others]]), np.hstack([near_labels, labels[others]])
        )
        log_weights = -np.logaddexp(math.log(effort.num_local) + local - densities, math.log(count))
        of_truth = np.nan_to_num(log_weights[:, -1], neginf=-math.log(count))
        return Posteriors.of(
            np.hstack([near_rows, rows[far]]),
            np.hstack([near_logs, far_logs]).astype(float),
            log_weights[:, :-1] + np.hstack([np.zeros(near_logs.shape), copies]),
            of_truth,
            num_draws=count + effort.num_local,
        )

    def given_first(self, num_held: int) -> Posteriors:
        """Of the later coordinates, given the truth's labels and its first `num_held`."""
        effort, coordinates = self.effort, self.belief.coordinates
        truths, everyone = self.outcomes.truths.astype(float), np.arange(len(self.outcomes.truths))
        held, own = np.split(coordinates.encode(truths), [num_held], axis=1)
        labels, (count, size) = (
            coordinates.entries.labels(truths)[:, None],
            (effort.num_nuisances, own.shape[1]),
        )
        broad = _t_draws(self.generator, (len(own), count + count // 4, size), _FAR_DEGREES)
        broad_rows, broad_logs, broad_densities = self._weighed(
            _joined(held, broad), labels, everyone
        )
        starts = own[:, None]
        if effort.num_starts:
            best = count + (broad_logs + broad_densities)[:, count:].argmax(axis=1)
            starts = broad[everyone, best][:, None]
        mixture = self._mixture(starts, labels, held)
        near = np.hstack([mixture.draws(self.generator, effort.num_local)[0], own[:, None]])
        near_rows, near_logs, near_densities = self._weighed(_joined(held, near), labels, everyone)
        points = np.hstack([broad[:, :count], near])
        proposals = np.logaddexp(
            math.log(effort.num_local) + mixture.log_density(points, labels),
            math.log(count) + _t_log_density((points**2).sum(axis=2), size, _FAR_DEGREES),
        )
        # Given the held coordinates the belief has its own constant, which the same draws find.
        log_weights = np.maximum(
            np.hstack([broad_densities[:, :count], near_densities]) - proposals, -1e30
        )
        log_weights = log_weights - special.logsumexp(log_weights[:, :-1], axis=1, keepdims=True)
        return Posteriors.of(
            np.hstack([broad_rows[:, :count], near_rows[:, :-1]]),
            np.hstack([broad_logs[:, :count], near_logs[:, :-1]]).astype(float),
            log_weights[:, :-1],
            np.clip(log_weights[:, -1], -1e3, 0),
            num_draws=count + effort.num_local,
        )


def _joined(held: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each row's held coordinates, before those of each of its points."""
    if not held.shape[1]:
        return points
    return np.concatenate([np.repeat(held[:, None], points.shape[1], axis=1), points], axis=2)
