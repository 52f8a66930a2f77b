"""What real simulations show that an emulator has smoothed away.

Its normal scores are independent standard normals if it is right. A narrow peak leaves scores that
are large or follow theta among neighbouring runs, and a hard limit leaves one of their tails empty.
Signal that it takes for noise leaves them standard, but alike where a simulation is repeated.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

_CHANCE = 1e-3  # of a finding, if the emulator is right
_NUM_SUSPECTS = 32  # outliers, around which a peak is looked for
_NEIGHBOURHOODS = (16, 32, 64, 128, 256)  # runs
_MISSED = 0.5  # of the scores' variance: then what is missed is larger than the noise
_FULL_WIDTH = 0.8  # the least mean square of the scores
_TAIL, _EMPTY = 2.0, 1 / 8  # sds; and the share of its due at which a tail counts as empty


def _neighbourhoods(runs: np.ndarray, centres: np.ndarray) -> Iterator[np.ndarray]:
    """Of each centre, nearest first: along each column alone, and in all of them together."""
    ranks, most = stats.rankdata(runs, axis=0), min(max(_NEIGHBOURHOODS), len(runs) - 1)
    for centre in centres:
        distances = np.abs(ranks - ranks[centre])
        distances[centre] = np.inf  # whose own score was picked for its size
        views = [*distances.T, distances.max(axis=1)] if runs.shape[1] > 1 else distances.T
        for view in views:
            nearest = np.argpartition(view, most)[:most]
            yield nearest[np.argsort(view[nearest], kind="stable")]


def missed_peak(scores: np.ndarray, thetas: np.ndarray, runs: np.ndarray) -> np.ndarray | None:
    """A run near which the scores follow theta or are too large. Arrays have a row for each."""
    terms = np.column_stack([np.ones(len(thetas)), thetas])
    suspects = np.argsort(-np.abs(scores).max(axis=1), kind="stable")[:_NUM_SUSPECTS]
    num_tests = 2 * len(suspects) * (runs.shape[1] + 1) * len(_NEIGHBOURHOODS) * scores.shape[1]
    by_chance = functools.cache(functools.partial(stats.chi2.isf, _CHANCE / num_tests))
    found, strongest = None, _MISSED
    for rows in _neighbourhoods(runs, suspects):
        for own in (rows[:size] for size in _NEIGHBOURHOODS):
            squares = (scores[own] ** 2).sum(axis=0)
            explained = ((np.linalg.qr(terms[own])[0].T @ scores[own]) ** 2).sum(axis=0)
            missed = np.maximum(
                explained - by_chance(terms.shape[1]), squares - by_chance(len(own))
            )
            if (share := (missed / np.maximum(squares, len(own))).max()) > strongest:
                found, strongest = runs[own[0]], share
    return found


def _regions(runs: np.ndarray) -> np.ndarray:
    """A row of flags for all the runs, and for those to each side of each column's quartiles."""
    sides = np.sign(runs[:, None] - np.quantile(runs, [0.25, 0.5, 0.75], axis=0))
    sides = sides.reshape(len(runs), -1).T
    return np.vstack([np.ones(len(runs)), sides <= 0, sides >= 0])


def unlearned_region(
    scores: np.ndarray, repeats: np.ndarray, runs: np.ndarray, most_ratio: float
) -> np.ndarray | None:
    """The middle run of a region whose noise ratio is surely over `most_ratio`."""
    regions = _regions(runs)
    sizes = regions.sum(axis=1, keepdims=True)
    # The sums hold the signal and the noise, and the differences the noise alone.
    sums, differences = regions @ (scores + repeats) ** 2, regions @ (scores - repeats) ** 2
    by_chance = stats.f.isf(_CHANCE / sums.size, sizes, sizes)
    ratios = ((1 + sums / (by_chance * differences + 1e-30)) / 2).max(axis=1)
    if ratios.max() <= most_ratio:
        return None
    return np.quantile(runs[regions[ratios.argmax()] > 0], 0.5, axis=0, method="nearest")


def has_hard_limit(scores: np.ndarray, runs: np.ndarray) -> bool:
    """In some region of the runs."""
    regions = _regions(runs)
    sizes = regions.sum(axis=1, keepdims=True)
    due = sizes * special.ndtr(-_TAIL)
    fewest = np.minimum(regions @ (scores > _TAIL), regions @ (scores < -_TAIL))
    # A law that is merely too wide leaves empty tails too.
    is_full_width = regions @ scores**2 > _FULL_WIDTH * sizes
    is_sure = stats.poisson.cdf(fewest, due) < _CHANCE / fewest.size
    return bool(((fewest < _EMPTY * due) & is_full_width & is_sure).any())
