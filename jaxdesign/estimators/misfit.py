"""Signs in residuals that a model is wrong.

Every array of residuals has axes (data set, reading). Its first row is the observed data's, and
the others are simulated from the fitted model, so that each statistic is judged against its own
distribution under that model (Gelman, Meng and Stern 1996).
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

LEVEL = 0.0015  # of each test
_TAIL = 0.1  # of the simulated statistics, from which a smaller chance is extrapolated
_FITTED = 0.25  # of the noise's variance, by which the posterior moves a direction that it fits
_MOST_OUTLIERS = 3
_BESIDE_WORST = 0.25  # a smaller outlier may be only the worst one's pull on the fit
_MOST_WAVES = 6
_MOST_SERIES, _MOST_CROSSED = 8, 12  # that are tested apart; and factors, that are tested in pairs
_TINY = 1e-6


class Layout(NamedTuple):
    """Of the readings, in the order in which they were made."""

    series: np.ndarray  # readings of one kind have one number
    settings: np.ndarray  # with a column for each factor


class Finding(NamedTuple):
    chance: float  # of a statistic as large, if the model is right
    where: tuple[int, ...] = ()  # the readings, or the factors, that show it

    @property
    def is_clear(self) -> bool:
        return self.chance < LEVEL


def chance_of(statistics: np.ndarray) -> float:
    """By its rank. Beyond all the simulated ones, by a power law, which errs on the safe side."""
    observed, simulated = statistics[0], np.sort(statistics[1:])
    count = int((simulated >= observed * (1 - _TINY)).sum())
    ranked = (count + 1) / (len(simulated) + 1)
    start = simulated[int((1 - _TAIL) * len(simulated))]
    if count or start <= _TINY or not len(tail := simulated[simulated > start]):
        return ranked
    return min(ranked, _TAIL * float((observed / start) ** (-1 / np.log(tail / start).mean())))


class Residuals:
    """Less their part along the directions that theta can fit."""

    def __init__(self, standardised: np.ndarray, shifts: np.ndarray) -> None:
        """`shifts` has a row for each posterior draw: how far it moves each prediction."""
        _, sizes, axes = np.linalg.svd(shifts - shifts.mean(axis=0), full_matrices=False)
        self.fitted = axes[sizes**2 / len(shifts) > _FITTED]
        self.values, self.distances = self.unfitted(standardised), np.abs(standardised)
        self.freedom = standardised.shape[1] - len(self.fitted)
        self.squares = (self.values**2).sum(axis=1)

    def unfitted(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self.fitted.T @ self.fitted

    def _rest(self, explained: np.ndarray, used: int) -> np.ndarray:
        """The mean square of what is left."""
        return np.maximum(self.squares - explained, _TINY * self.squares + _TINY) / (
            self.freedom - used
        )

    def spread(self) -> Finding:
        return Finding(chance_of(self.squares))

    def outliers(self) -> Finding:
        """The farthest reading is left out of the fit, and then the next (Rosner 1983).

        Each is held against the model's noise, and against the scatter of the others, since a
        free noise parameter grows to cover it.
        """
        values, rows = self.values.copy(), np.arange(len(self.values))
        variances = np.tile(1 - (self.fitted**2).sum(axis=0), (len(rows), 1))
        worst, sizes, removed, best = [], [], list[np.ndarray](), Finding(1.0)
        for count in range(1, min(_MOST_OUTLIERS, self.freedom) + 1):
            scores = values**2 / np.maximum(variances, _TINY) * (variances > 1000 * _TINY)
            # Readings that alone fit a parameter tie, but a robust fit has sided with one of them.
            is_tied = scores >= (1 - 1000 * _TINY) * scores.max(axis=1, keepdims=True)
            picks = np.where(is_tied, self.distances, -1).argmax(axis=1)
            worst.append(int(picks[0]))
            sizes.append(scores[rows, picks])
            direction = -self.fitted.T[picks] @ self.fitted
            direction[rows, picks] += 1
            direction -= sum(x * x[rows, picks, None] for x in removed)
            direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), _TINY)
            values -= direction * (direction * values).sum(axis=1, keepdims=True)
            variances -= direction**2
            removed.append(direction)
            if count > 1 and sizes[-1][0] < _BESIDE_WORST**2 * sizes[0][0]:
                break
            chances = []
            if self.freedom > count:
                chances.append(chance_of(sizes[-1] / self._rest(np.sum(sizes, axis=0), count)))
            if chance_of((values**2).sum(axis=1)) >= LEVEL:  # or else all the readings are far
                chances.append(chance_of(np.append(sizes[-1][0], sizes[0][1:])))
            found = Finding(min(chances, default=1.0), tuple(worst))
            best = found if found.is_clear or count == 1 else best
        return best

    def lack_of_fit(self, layout: Layout) -> Finding:
        """Replicates that agree with each other better than with the model."""
        _, cells = np.unique(np.column_stack(layout), axis=0, return_inverse=True)
        cells, counts = cells.ravel(), np.bincount(cells.ravel())
        if len(counts) == len(cells) or len(counts) <= len(self.fitted):
            return Finding(1.0)
        means = sparse.csr_array((counts[cells] ** -0.5, (cells, np.arange(len(cells)))))
        between = ((means @ self.values.T) ** 2).sum(axis=0)
        return Finding(chance_of(between / self._rest(between, 0)))

    def _along(self, curves: np.ndarray) -> np.ndarray:
        """The strongest sign of the first curve, or the first two, and so on (Neyman 1937)."""
        axes: list[np.ndarray] = []
        explained, strongest = np.zeros((2, len(self.values)))
        for curve in curves:
            left = self.unfitted(curve)
            left = left - sum(axis * (axis @ left) for axis in axes)
            if left @ left > 1000 * _TINY * (curve @ curve) and len(axes) + 2 < self.freedom:
                axes.append(left / np.linalg.norm(left))
                explained += (self.values @ axes[-1].astype(self.values.dtype)) ** 2
                ratios = explained / self._rest(explained, len(axes))
                strongest = np.maximum(strongest, ratios / (len(axes) + 2 * len(axes) ** 0.5))
        return strongest

    def trend(self, layout: Layout) -> Finding:
        """A smooth pattern along one factor, or two factors that act together."""
        kinds = np.unique(layout.series)
        members = layout.series == kinds[:, None]
        if len(kinds) > _MOST_SERIES:
            members = members.any(axis=0, keepdims=True)
        ranks = (stats.rankdata(layout.settings, axis=0) - 0.5) / len(layout.series)
        factors = np.flatnonzero(np.ptp(ranks, axis=0)).tolist()
        waves = np.cos(np.pi * np.arange(_MOST_WAVES + 1)[:, None, None] * ranks.T)
        curves: dict[tuple[int, ...], np.ndarray] = {(x,): waves[:, x] for x in factors}
        if len(factors) <= _MOST_CROSSED:
            pairs = itertools.combinations(factors, 2)
            curves |= {(x, y): (waves[1, x] * waves[1, y])[None] for x, y in pairs}
        if not curves:
            return Finding(1.0)
        signs = np.array(
            [np.max([self._along(x * m) for m in members], 0) for x in curves.values()]
        )
        return Finding(chance_of(signs.max(axis=0)), list(curves)[signs[:, 0].argmax()])

    def order(self, layout: Layout) -> Finding:
        """A drift, or readings that resemble the one before."""
        drift = self.trend(layout._replace(settings=np.arange(len(layout.series))[:, None]))
        order = np.argsort(layout.series, kind="stable")
        values, is_next = self.values[:, order], np.diff(layout.series[order]) == 0
        if not is_next.any() or self.freedom < 3:
            return drift
        products = (values[:, 1:] * values[:, :-1]) @ is_next.astype(values.dtype)
        correlations = products / np.maximum(self.squares, _TINY)
        return min(drift, Finding(chance_of(np.abs(correlations - correlations[1:].mean()))))
