"""Whether a weighted sample of one quantity has separate peaks."""

from typing import NamedTuple

import numpy as np

_DRAWS_PER_BIN, _MOST_BINS = 50, 40
_TROUGH = 1 / 4  # of the density at the lower of the peaks on either side


class Peak(NamedTuple):
    median: float
    share: float


def peaks(values: np.ndarray, shares: np.ndarray, effective_size: float) -> list[Peak]:
    """From bins of equal mass, whose widths show the density at any scale."""

    def at(levels: np.ndarray) -> np.ndarray:
        return np.quantile(values, levels, weights=shares, method="inverted_cdf")

    count = min(int(effective_size / _DRAWS_PER_BIN), _MOST_BINS)
    widths = np.diff(at(np.linspace(0, 1, count + 1)))
    if count < 3 or not widths.all():  # a few draws, or a few values
        return []
    ends, start = [0.0], 0
    while start < count - 2:
        before = np.minimum.accumulate(widths[start:])[:-2]
        after = np.minimum.accumulate(widths[::-1])[::-1][start + 2 :]
        is_trough = _TROUGH * widths[start + 1 : -1] > np.maximum(before, after)
        if not is_trough.any():
            break
        first = int(is_trough.argmax())
        length = int(np.append(is_trough[first:], False).argmin())
        start += 1 + first + int(widths[start + 1 + first :][:length].argmax())
        middle = at(np.array([start, start + 1]) / count).mean()
        ends.append(float(shares[values < middle].sum() / shares.sum()))
    levels = np.array([*ends, 1.0])
    found = list(map(Peak, at((levels[1:] + levels[:-1]) / 2), np.diff(levels)))
    return found if len(found) > 1 else []
