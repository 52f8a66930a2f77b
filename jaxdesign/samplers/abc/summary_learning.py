"""Summaries of long data, learned by regressing theta on them (Fearnhead and Prangle 2012)."""

from typing import NamedTuple

import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import Warp

_MOST_FEATURES = 128  # of each kind; longer data are averaged in blocks
_PENALTIES = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 100.0)
_LEAST_EXPLAINED_MISS = 0.005  # of the variance; a miss is mostly chance
_WORTHWHILE = 0.05  # nats of held-out fit, for which bounded features replace the plain ones


class Features(NamedTuple):
    """The plain ones are the data, bent and straight, their squares, and lagged products.

    Given each reading's bulk, bounded functions replace the straight data. An outlier or a code for
    a missing value then counts as little, and cannot swamp the rest.
    """

    warp: Warp
    bulk: tuple[Array, Array] | None = None  # medians, and median deviations

    @property
    def num_kinds(self) -> int:
        return 4 if self.bulk is None else 7

    def of(self, raw: Array) -> Array:
        """Along the last axis."""
        xp, warp = trees.namespace(raw), self.warp
        bent, middle = warp.forward(raw), warp.inverse(0 * warp.centre)
        if self.bulk is None:
            others = [(raw - middle) / (warp.inverse(0 * warp.centre + 1) - middle)]
        else:
            white = xp.clip((raw - self.bulk[0]) / self.bulk[1], -1e6, 1e6)
            nearness = 1 / (1 + white**2)
            others = [white * nearness, white / (9 + white**2), nearness, nearness**2]
        kinds = xp.stack([bent, *others, bent**2, bent * xp.roll(bent, 1, axis=-1)], axis=-2)
        block = -(-raw.shape[-1] // _MOST_FEATURES)
        if block > 1:
            padded = xp.pad(kinds, [(0, 0)] * (kinds.ndim - 1) + [(0, -raw.shape[-1] % block)])
            kinds = padded.reshape(*kinds.shape[:-1], -1, block).mean(axis=-1)
        return kinds.reshape(*raw.shape[:-1], -1)


class Summaries(NamedTuple):
    features: Features
    projection: Array

    def of(self, raw: Array) -> Array:
        return self.features.of(raw) @ self.projection


def _bulk(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value counts once, so that a code or a limit of detection is not taken for the bulk."""
    columns = [np.unique(column) for column in raw[:2048].T]
    medians = np.array([np.median(column) for column in columns])
    deviations = [np.median(np.abs(column - median)) for column, median in zip(columns, medians)]
    return medians, np.where(np.array(deviations) > 0, deviations, 1)


def _regress(
    rows: np.ndarray, targets: np.ndarray, nuisance: np.ndarray, num_kinds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes on the features, and the share of each target that they explain in held-out rows.

    The slopes of each kind of feature shrink towards their common value, by as much as the
    held-out rows support, so that interchangeable data are treated alike.
    """
    width, cut = rows.shape[1], len(rows) * 3 // 4
    columns = np.concatenate([rows, nuisance - nuisance.mean(axis=0)], axis=1)
    kinds = np.zeros((columns.shape[1], num_kinds))
    kinds[:width] = np.repeat(np.eye(num_kinds), width // num_kinds, axis=0)
    basis = np.concatenate([kinds, np.eye(len(kinds))], axis=1)
    basis /= np.concatenate([(columns @ kinds).std(axis=0), columns.std(axis=0)]) + 1e-12
    penalised = np.diag(np.repeat([0.0, 1.0, 0.0], [num_kinds, width, nuisance.shape[1]]))
    targets = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-12)
    gram = basis.T @ (columns[:cut].T @ columns[:cut]) @ basis / cut + 1e-7 * np.eye(len(penalised))
    moments = basis.T @ (columns[:cut].T @ targets[:cut]) / cut
    slopes = np.stack([basis @ np.linalg.solve(gram + p * penalised, moments) for p in _PENALTIES])
    errors = ((columns[cut:] @ slopes - targets[cut:]) ** 2).mean(axis=1)
    best = slopes[errors.argmin(axis=0), :width, np.arange(targets.shape[1])].T
    return best, 1 - errors.min(axis=0) / (targets[cut:].var(axis=0) + 1e-12)


def _directions(rows: np.ndarray, latents: np.ndarray, num_kinds: int, refits: int) -> np.ndarray:
    """Combinations of the features that predict theta, then its squares. Useless ones are zero.

    Each of the `refits` lets theta be a curved function of the combinations. A straight fit would
    borrow irrelevant features to mimic that curve.
    """
    rows = rows - rows.mean(axis=0)
    slopes, explained = _regress(rows, latents, rows[:, :0], num_kinds)
    for _ in range(refits):
        means = rows @ slopes * (explained > 0.02)
        slopes = _regress(rows, latents, np.concatenate([means**2, means**3], axis=1), num_kinds)[0]
    # Squares are worth a summary only for what the predicted means do not already say of them.
    means = rows @ slopes * (explained > 0.02)
    known = np.concatenate([means**power for power in range(4)], axis=1)
    squares = (latents - latents.mean(axis=0)) ** 2
    squares -= known @ np.linalg.lstsq(known, squares, rcond=None)[0]
    more_slopes, more = _regress(rows, squares, rows[:, :0], num_kinds)
    useful = np.concatenate([explained > 0.02, more > np.where(explained > 0.2, 0.3, 0.05)])
    useful[explained.argmax()] |= not useful.any()
    return np.concatenate([slopes, more_slopes], axis=1) * useful


def _precisions(
    rows: np.ndarray, latents: np.ndarray, slopes: np.ndarray, num_kinds: int
) -> np.ndarray:
    """Combinations that predict how far theta lies from its prediction.

    With heavy tails or lost readings, one data set says much more than another with the same mean.
    """
    rows = rows - rows.mean(axis=0)
    means = rows @ slopes
    known = np.concatenate([means**power for power in range(4)], axis=1)

    def residuals(targets: np.ndarray) -> np.ndarray:
        return targets - known @ np.linalg.lstsq(known, targets, rcond=None)[0]

    misses = residuals(np.abs(residuals(latents)))
    found, explained = _regress(rows, misses, rows[:, :0], num_kinds)
    return found * (explained > _LEAST_EXPLAINED_MISS)


def learn(warp: Warp, raw: np.ndarray, latents: np.ndarray, refits: int = 0) -> Summaries:
    """Summaries of `raw` that predict `latents`, from the features that do so best."""

    def fitted(features: Features) -> tuple[float, Features, np.ndarray]:
        rows = features.of(raw)
        explained = _regress(rows - rows.mean(axis=0), latents, rows[:, :0], features.num_kinds)[1]
        return -np.log1p(1e-6 - np.clip(explained, 0, 1)).sum() / 2, features, rows

    plain, bounded = fitted(Features(warp)), fitted(Features(warp, _bulk(raw)))
    _, features, rows = bounded if bounded[0] > plain[0] + _WORTHWHILE else plain
    projection = _directions(rows, latents, features.num_kinds, refits)
    if features.bulk is not None and refits:
        first = projection[:, : latents.shape[1]]
        projection = np.hstack([first, _precisions(rows, latents, first, features.num_kinds)])
    return Summaries(features, projection)
