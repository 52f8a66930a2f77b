"""What the fitted terms share: a normal mixture as the posterior of a warped target."""

import functools
import statistics
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import Warp
from jaxdesign.estimators.terms import Outcomes, Term
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.decisions import Decision
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Precision


@functools.cache
def _cubature(count: int, dimension: int) -> np.ndarray:
    """Stratified normal points whose first two moments are exact."""
    quantiles = [statistics.NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)]
    generator = np.random.default_rng(0)
    nodes = np.stack([generator.permutation(quantiles) for _ in range(dimension)], axis=1)
    if count <= dimension:
        return nodes / nodes.std(axis=0)
    return nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / count)).T


def smeared(warp: Warp, rows: Array, subkeys: keys.Key) -> Array:
    """Warped, with whole numbers spread by uniforms that are tied to each row's key."""

    def one(column: tuple[Warp, Array, Array]) -> Array:
        levels = jax.vmap(keys.uniform)(keys.derive(subkeys, column[2]))
        return column[0].smeared(column[1], levels)

    # The CPU vectorises along a column, but not along a short row.
    return hardware.each(one, (warp, rows.T, jnp.arange(rows.shape[1]))).T


class Fitted(Term):
    _static: ClassVar[tuple[str, ...]] = ("num_classes",)
    criterion: Criterion
    warp: Warp  # of the target
    num_classes: int  # 0 unless the target is one label

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        # Holding the fit fixed gives the right gradient only for a score that the fit optimises.
        return self.criterion.is_smooth and not isinstance(self.criterion, Precision | Decision)

    @property
    def measures_information(self) -> bool:
        return isinstance(self.criterion, Information)

    def warped_targets(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """And the raw ones."""
        truths = outcomes.targets(self.criterion)
        return smeared(self.warp, truths, keys.derive(outcomes.subkeys, 4)), truths

    @property
    def _nodes(self) -> Array:
        dimension = len(self.warp.scale)
        count = max(self.criterion.num_nodes, 2 * dimension * self.criterion.needs_covariance)
        return _cubature(count, dimension).astype(trees.real_dtype())

    def judge(self, posterior: Gaussians, roots: Array, truth: Array, design: PyTree) -> Array:
        """`roots` are the components' covariance factors, or their sds if those are enough."""
        nodes, shares = self._nodes, jnp.exp(posterior.log_weights)
        if self.criterion.needs_spread:
            if self.criterion.needs_covariance:
                offsets = (roots[:, None] * nodes[None, :, None, :]).sum(axis=-1)
            else:
                offsets = roots[:, None] * nodes[None]
            points = self.warp.inverse((posterior.means[:, None] + offsets).reshape(-1, len(truth)))
            shares = jnp.repeat(shares, len(nodes)) / len(nodes)
        else:
            points = self.warp.mean(posterior.means, roots)
        return self.criterion.judge(points, shares, jnp.zeros(()), truth, design)
