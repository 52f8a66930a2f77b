"""How far a design sets rival models apart, were each linear in its parameters.

Each then predicts normal data, and the distance between two is Bhattacharyya's (1943). It follows
from one information matrix, with an axis for each parameter and a last for the change of model.
"""

import itertools
from typing import Any, Self

import numpy as np
from scipy import special

from jaxdesign.core import trees
from jaxdesign.core.struct import Struct
from jaxdesign.estimators.information.laplace import eliminated
from jaxdesign.estimators.information.matrices import STENCIL_STEP
from jaxdesign.estimators.information.sensitivities import standard_stencils


class Separation(Struct):
    """A criterion for a table, as `NormalCriterion` is. Its thetas are the pairs of rivals."""

    slopes = None

    def __init__(self, traits: Any) -> None:
        parts = traits.belief.template()["parameters"]
        owners = np.repeat(np.arange(len(parts)), [trees.size(part) for part in parts])
        self.num_rivals = len(parts)
        self.owners = owners[np.array(traits.coordinates().entries.real) - 1]  # of each axis

    def stencils(self, traits: Any, count: int) -> np.ndarray:
        """At the centre of the belief. The label of the model comes first in a flat theta."""
        coordinates, rows = traits.coordinates(), trees.flatten_rows(traits.thetas)[:1]
        centre = coordinates.decode(
            np.zeros((1, len(self.owners))), coordinates.entries.labels(rows)
        )
        centre, *steps = standard_stencils(coordinates, centre)[0]
        found = []
        for first, second in itertools.combinations(range(self.num_rivals), 2):
            is_used = np.isin(self.owners, (first, second))[:, None]
            up, down = (np.where(is_used, x, centre) for x in np.split(np.array(steps), 2))
            stencil = np.vstack([centre, up, centre, down, centre])
            stencil[:, 0] = np.r_[first, self.owners, second, self.owners, first]
            found.append(stencil)
        return np.array(found)[np.arange(count) % len(found)]

    def with_thetas(self, count: int) -> Self:
        return self

    def _blocks(self, precisions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Axes, and the precision along them: all; all but the last; and each rival's own."""
        size = len(self.owners)
        # The mean of two rivals' covariances holds half of each one's prior variance.
        pooled = precisions + np.diag(np.append(np.ones(size), 0))
        own = (np.flatnonzero(self.owners == rival) for rival in range(self.num_rivals))
        pairs = [(np.arange(size + 1), pooled), (np.arange(size), pooled)]
        pairs += [(axes, precisions) for axes in own if len(axes)]
        return [(axes, matrix[..., axes[:, None], axes]) for axes, matrix in pairs]

    def _distance(self, log_determinants: list[np.ndarray]) -> np.ndarray:
        """That of the rivals' mean overlap. The second axis is for the pairs."""
        whole, pooled, *own = log_determinants
        of_means = np.expm1(whole - pooled) * (2 * STENCIL_STEP) ** 2 / 8
        of_spreads = (pooled - len(self.owners) * np.log(2)) / 2 - sum(own) / 4
        return np.log(whole.shape[1]) - special.logsumexp(-of_means - of_spreads, axis=1)

    def in_nats(self, precisions: np.ndarray) -> np.ndarray:
        logs = [np.linalg.slogdet(block)[1] for _, block in self._blocks(precisions)]
        return np.log(np.maximum(self._distance(logs), 1e-300)) / 2

    def gains(self, covariances: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """The distance with each candidate added."""
        logs = []
        for axes, block in self._blocks(np.linalg.inv(covariances)):
            steps = eliminated(np.linalg.inv(block), roots[:, :, :, axes])
            rises = sum(np.log(variances[:, :, 0]) for _, variances in steps)
            logs.append(np.linalg.slogdet(block)[1][..., None] + rises)
        return self._distance(logs)
