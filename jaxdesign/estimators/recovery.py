"""How one simulated study's posterior stands to the truth."""

import jax.numpy as jnp

from jaxdesign.core import keys
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.quantities import Quantities
from jaxdesign.models.model import Model
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.moments import centred, squared_errors


class Recovery(Criterion):
    """For each quantity: its truth, its mean, its sd, and whether its interval holds the truth."""

    is_smooth = needs_covariance = False
    trusts_truths = False
    num_nodes = 256

    def __init__(self, quantities: Quantities, level: float) -> None:
        super().__init__("auto", {})
        self.quantities, self.level = quantities, level

    def target(self, model: Model, key: keys.Key, theta: PyTree, design: PyTree) -> Array:
        return self.quantities.target(model, key, theta, design)

    def judge(
        self, points: Array, weights: Array, trust: Array, truth: Array, design: PyTree
    ) -> Array:
        sd = jnp.sqrt(squared_errors(points, weights, jnp.ones(()), truth))
        tails = [
            weights @ side.astype(weights.dtype) for side in (points <= truth, points >= truth)
        ]
        is_covered = jnp.minimum(*tails) >= (1 - self.level) / 2
        return jnp.stack([truth, centred(points, weights)[0], sd, is_covered]).ravel()
