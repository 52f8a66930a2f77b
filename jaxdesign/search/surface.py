"""A smooth surface through noisy values, by a Gaussian process on random Fourier features.

The features are those of Rahimi and Recht (2007). The length and height of the surface are chosen
by marginal likelihood, so values that are only noise give a flat one.
"""

from typing import NamedTuple

import numpy as np

_NUM_FEATURES = 192
_LENGTHS = (0.1, 0.2, 0.4, 0.8)  # of a side of the cube, for each root of its dimension
_HEIGHTS = np.geomspace(1e-4, 1e3, 29)  # the surface's variance over the noise's


class Surface(NamedTuple):
    frequencies: np.ndarray
    phases: np.ndarray
    centre: np.ndarray  # of the features
    levels: np.ndarray  # for each column of values
    weights: np.ndarray  # (feature, column)
    root: np.ndarray  # of the weights' covariance

    def features(self, places: np.ndarray) -> np.ndarray:
        return _features(places, self.frequencies, self.phases) - self.centre

    def means(self, places: np.ndarray) -> np.ndarray:
        """With axes (place, column)."""
        return self.levels + self.features(places) @ self.weights

    def errors(self, places: np.ndarray, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws of the true surface less the mean, with axes (place, draw)."""
        return self.features(places) @ (self.root @ generator.normal(size=(len(self.root), count)))


def _features(places: np.ndarray, frequencies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    angles = (places @ frequencies + phases).astype(np.float32)
    return np.cos(angles).astype(float) * (2 / len(phases)) ** 0.5


def fit_surface(generator: np.random.Generator, places: np.ndarray, values: np.ndarray) -> Surface:
    """`values` has axes (place, column). The columns share a length, a height and a noise."""
    count, dimension = places.shape
    # Heavy-tailed frequencies give a Matern kernel, which allows a ridge on a broad hill.
    directions = generator.normal(size=(dimension, _NUM_FEATURES))
    directions = directions / np.sqrt(generator.chisquare(5, _NUM_FEATURES) / 5)
    phases, levels = generator.uniform(0, 2 * np.pi, _NUM_FEATURES), values.mean(axis=0)
    total = ((values - levels) ** 2).sum() + 1e-300

    def fitted(length: float) -> tuple[float, Surface]:
        frequencies = directions / (length * dimension**0.5)
        features = _features(places, frequencies, phases)
        centre = features.mean(axis=0)
        features = features - centre
        sizes, axes = np.linalg.eigh(features.T @ features)
        moments = axes.T @ (features.T @ (values - levels))
        precisions = np.maximum(sizes, 0) + 1 / _HEIGHTS[:, None]
        noises = np.maximum(total - (1 / precisions) @ (moments**2).sum(axis=1), 1e-9 * total)
        evidence = -count * np.log(noises) - np.log(precisions * _HEIGHTS[:, None]).sum(axis=1)
        best = evidence.argmax()
        weights = axes @ (moments / precisions[best][:, None])
        root = axes * np.sqrt(noises[best] / values.size / precisions[best])
        return evidence[best], Surface(frequencies, phases, centre, levels, weights, root)

    return max(map(fitted, _LENGTHS), key=lambda pair: pair[0])[1]
