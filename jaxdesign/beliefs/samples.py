"""Draws as their author gave them: perhaps weighted, repeated, and in the order of a chain."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import spatial

_NUM_BLOCKS = 18  # neighbours in a chain are alike, so they are held out together
_MOST_DRAWS = 8192
_MOST_NEIGHBOURS = 3000


def _autocorrelation_time(rows: np.ndarray) -> float:
    """The mean over the columns, summed as far as it stays positive (Geyer 1992)."""
    offsets = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    spectrum = np.abs(np.fft.rfft(offsets, 2 * len(rows), axis=0)) ** 2
    correlations = np.fft.irfft(spectrum.mean(axis=1))[: len(rows)] / len(rows)
    return max(2 * correlations[: np.argmax(correlations < 0)].sum() - 1, 1.0)


class Sample(NamedTuple):
    rows: np.ndarray  # distinct, in their order
    shares: np.ndarray
    size: float  # the number of independent draws that it is worth

    @classmethod
    def of(cls, rows: np.ndarray, shares: np.ndarray, generator: np.random.Generator) -> Self:
        rows, shares = rows[shares > 0], shares[shares > 0]
        varied = np.ptp(rows, axis=0) > 0
        if (
            np.abs(np.diff(rows[:, varied], axis=0).sum(axis=0)) >= np.ptp(rows[:, varied], axis=0)
        ).any():
            order = generator.permutation(len(rows))  # sorted, as a grid is: no chain
            rows, shares = rows[order], shares[order]
        _, firsts, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        merged = np.bincount(copies.ravel(), shares)[order] / shares.sum()
        size = 1 / (merged @ merged)
        if varied.any():
            size = min(size, len(rows) / _autocorrelation_time(rows[:, varied]))
        sample = cls(rows[firsts[order]], merged, size)
        # Light draws are dropped at random, as in rejection control.
        is_kept = generator.random(len(merged)) < _MOST_DRAWS * merged
        if len(merged) <= _MOST_DRAWS:
            return sample
        kept = np.maximum(merged[is_kept], 1 / _MOST_DRAWS)
        return cls(sample.rows[is_kept], kept / kept.sum(), min(size, len(kept)))

    def fold(self, index: int, count: int) -> np.ndarray:
        """Which rows it holds out."""
        return np.arange(len(self.rows)) * _NUM_BLOCKS // len(self.rows) % count == index

    def part(self, is_kept: np.ndarray) -> "Sample":
        mass = self.shares[is_kept].sum()
        return Sample(self.rows[is_kept], self.shares[is_kept] / mass, self.size * mass)

    def unweighted(self, generator: np.random.Generator) -> "Sample":
        """Distinct rows that stand for the whole without weights."""
        top = max(np.quantile(self.shares, 0.9), 1 / _MOST_NEIGHBOURS, self.shares @ self.shares)
        return self.part(generator.random(len(self.rows)) * top < self.shares)


def entropy_gap(real: np.ndarray, fitted: np.ndarray, is_first: np.ndarray) -> float:
    """The nats by which draws of a fit are surely more spread out than as many real ones.

    It compares the distances from one half of each to the other (Kozachenko and Leonenko 1987).
    """
    if min(is_first.sum(), (~is_first).sum()) < 2:
        return 0.0
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T))))

    def log_volumes(rows: np.ndarray) -> np.ndarray:
        white = rows @ whitener.T
        distances = [
            spatial.KDTree(white[side]).query(white[~side])[0] for side in (is_first, ~is_first)
        ]
        return rows.shape[1] * np.log(np.concatenate(distances) + 1e-9)

    gaps = log_volumes(fitted) - log_volumes(real)
    # Neighbours come in pairs, which doubles the variance.
    return max(float(gaps.mean() - 2.5 * gaps.std() * (2 / len(gaps)) ** 0.5), 0.0)


def looks_normal(white: np.ndarray, is_first: np.ndarray, size: float) -> bool:
    """Whether whitened draws have no third or fourth cumulants beyond what chance gives.

    In many dimensions these show shapes that the distances between neighbours do not. Products
    of one half's cumulants with the other's estimate the negentropy (Jones and Sibson 1987).
    """
    first, second, dimension = white[is_first], white[~is_first], white.shape[1]
    if not (len(first) and len(second)):
        return False
    dots, own, other = first @ second.T, (first**2).sum(axis=1)[:, None], (second**2).sum(axis=1)
    sums = own + other
    # Each is the inner product of two draws' Hermite tensors.
    third = dots * (dots**2 - 3 * sums + 3 * (dimension + 2))
    fourth = dots**2 * (dots**2 - 6 * sums + 6 * (dimension + 4))
    fourth += 3 * sums**2 - 6 * (dimension + 2) * sums + 3 * dimension * (dimension + 2)
    num_cumulants = math.comb(dimension + 2, 3) + math.comb(dimension + 3, 4)
    error = num_cumulants**0.5 / min(size, len(white))
    return bool((third / 12 + fourth / 48).mean() < 3 * error)
