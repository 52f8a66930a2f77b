"""What a posterior network is given: its inputs, and the regression that it starts from."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import Codes, Views, Warp, fit_codes, fit_views

_MOST_SIDE_BY_SIDE = 256  # inputs; more are averaged in blocks
_FARTHEST = 8.0  # sds; an input beyond them is an outlier that no fit could learn from
_SAMPLE = 2048  # rows, from which the warps are chosen


class Inputs(NamedTuple):
    """In their own units, with a row for each simulation."""

    flat: Array
    readings: Array  # (row, run, column)
    settings: Array  # likewise

    @classmethod
    def of(cls, flat: Array, readings: Array, settings: Array) -> Self:
        xp, block = trees.namespace(flat), -(-flat.shape[1] // _MOST_SIDE_BY_SIDE)
        if block > 1:
            padded = xp.pad(flat, [(0, 0), (0, -flat.shape[1] % block)])
            flat = padded.reshape(len(flat), -1, block).mean(axis=2)
        return cls._make(x.astype(trees.real_dtype()) for x in (flat, readings, settings))


class Examples(NamedTuple):
    inputs: Inputs
    targets: Array  # (row, coordinate); a label is one coordinate


def _changes(runs: Array) -> Array:
    return trees.namespace(runs).diff(runs, axis=1, prepend=runs[:, :1])


class Encoder(NamedTuple):
    """Makes each column two inputs of about unit size."""

    codes: Codes
    views: Views
    change_scales: Array  # of those inputs, from one run to the next

    @classmethod
    def fitted(cls, runs: np.ndarray) -> Self:
        """To an array with axes (row, run, column)."""
        rows = runs.reshape(-1, runs.shape[2])
        rows = rows[np.random.default_rng(0).permutation(len(rows))[:_SAMPLE]].astype(float)
        codes = fit_codes(rows)
        plain = cls(codes, fit_views(codes.moved(rows)), None)
        scales = _changes(plain.of(runs[: _SAMPLE // 8])).std(axis=(0, 1))
        return plain._replace(change_scales=np.where(scales > 0, scales, 1))

    @classmethod
    def blank(cls) -> Self:
        """With the structure of any."""
        warp = Warp._make(range(len(Warp._fields)))
        return cls(Codes(0, 0), Views(warp, warp), 0)

    def of(self, rows: Array) -> Array:
        features = self.views.forward(self.codes.moved(rows))
        return trees.namespace(features).clip(features, -_FARTHEST, _FARTHEST)

    def with_changes(self, runs: Array) -> Array:
        """Four inputs for each column: those of each run, and how they differ from the last's."""
        own = self.of(runs)
        return trees.namespace(own).concatenate([own, _changes(own) / self.change_scales], axis=2)

    def moments(self, runs: Array) -> Array:
        """Over the runs. In a long series they show a spread, a memory or a limit at once."""
        xp, own = trees.namespace(runs), self.of(runs)
        lagged = own * xp.roll(own, 1, axis=1)
        means = [part.mean(axis=1) for part in (own, own**2, lagged)]
        return xp.concatenate([*means, own.min(axis=1), own.max(axis=1)], axis=1)


class Encoders(NamedTuple):
    flat: Encoder
    readings: Encoder
    settings: Encoder
    moments: Encoder

    @classmethod
    def fitted(cls, inputs: Inputs) -> Self:
        readings = Encoder.fitted(inputs.readings)
        moments = Encoder.fitted(readings.moments(inputs.readings[:_SAMPLE])[:, None])
        parts = Encoder.fitted(inputs.flat[:, None]), readings, Encoder.fitted(inputs.settings)
        return jax.tree.map(lambda leaf: leaf.astype(trees.real_dtype()), cls(*parts, moments))

    def side_by_side(self, inputs: Inputs) -> Array:
        moments = self.moments.of(self.readings.moments(inputs.readings))
        return trees.namespace(moments).concatenate([self.flat.of(inputs.flat), moments], axis=1)


def ridge_slopes(features: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of centred columns, and each row's residual from a fit without it.

    Each target gets the penalty that those residuals favour.
    """
    sizes, axes = np.linalg.eigh(features.T @ features)
    turned = features @ axes
    moments, slopes, errors = turned.T @ targets, [], []
    for penalty in (sizes.mean() or 1.0) * np.geomspace(1e-6, 1e3, 10):
        slope = moments / (sizes + penalty)[:, None]
        leverage = turned**2 @ (1 / (sizes + penalty)) + 1 / len(features)
        slopes.append(axes @ slope)
        errors.append((targets - turned @ slope) / np.maximum(1 - leverage, 1e-9)[:, None])
    best, columns = np.square(errors).mean(axis=1).argmin(axis=0), np.arange(targets.shape[1])
    return np.array(slopes)[best, :, columns].T, np.array(errors)[best, :, columns].T


def _whitener(residuals: np.ndarray, is_diagonal: bool) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(residuals.T))
    floor = 1e-6 * np.diag(covariance) + (1e-6 * np.abs(residuals).max() or 1.0) ** 2
    covariance = np.diag(np.diag(covariance)) if is_diagonal else covariance
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor)))


class Regression(NamedTuple):
    slope: Array
    intercept: Array
    whitener: Array  # of its residuals; lower triangular
    root: Array  # the inverse of that

    @classmethod
    def fitted(cls, features: np.ndarray, targets: np.ndarray, is_diagonal: bool) -> Self:
        centre, mean = features.mean(axis=0), targets.mean(axis=0)
        slope, errors = np.zeros((len(centre), len(mean))), targets - mean
        if features.any():
            slope, errors = ridge_slopes(features - centre, targets - mean)
        whitener = _whitener(errors, is_diagonal)
        parts = slope, mean - centre @ slope, whitener, np.linalg.inv(whitener)
        return cls._make(part.astype(trees.real_dtype()) for part in parts)
