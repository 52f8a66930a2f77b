"""Quantities whose gradient in the design is the slope that an ascent of the information follows.

With S the sum of a replicate's likelihood ratios, the lower contrastive bound is flat for the most
informative outcomes, where S is small, and the upper bound is far too steep there. These slopes lie
in between. `members` has the ratios of each replicate's sampled group, and `total` its S.
"""

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.terms import Trial

_TRUTH_WEIGHT = 0.1  # of theta_0 in the sum: the lower bound has 1, and the upper bound 0


def plain(members: Array, total: Array) -> Array:
    """The slope of -log(_TRUTH_WEIGHT + S)."""
    return -total / (_TRUTH_WEIGHT + total) * jnp.log(members.sum(axis=1))


def paired(key: keys.Key, trial: Trial, thetas: PyTree, members: Array, total: Array) -> Array:
    """A less noisy slope, for additive noise alone. It costs a second simulation.

    Given the data, the truth and an inner draw are exchangeable. The mean of the gradient over
    which of the two was true is the gap between their scores in the data, times the gap between
    the speeds at which the design moves their data. The noise drops out of both.
    """
    model, members = trial.model, jax.lax.stop_gradient(members)
    running = jnp.cumsum(members, axis=1)
    levels = keys.uniform(key, total.shape) * running[:, -1]
    picked = jnp.arange(len(total)), (running[:, :-1] < levels[:, None]).sum(axis=1)
    rivals = trees.take(thetas, picked)
    rival_data = model.draw_data_rows(keys.derive(trial.subkeys, 1), rivals, trial.design)

    def product(data: PyTree, moved: PyTree, truth: PyTree, rival: PyTree) -> Array:
        def score(theta: PyTree) -> Array:
            fixed = jax.lax.stop_gradient((data, theta, trial.design))
            return trees.flatten(jax.grad(model.log_prob)(*fixed))

        gaps = score(truth) - score(rival), trees.flatten(data) - trees.flatten(moved)
        # Discrete data that the design does not move need not have a finite score.
        return jnp.dot(*(jnp.where(jnp.isfinite(gap), gap, 0) for gap in gaps))

    products = over_rows(product, trial.data, rival_data, trial.thetas, rivals)
    # Posterior weights. This split of a pair's term between its two orders has the least variance.
    truth, not_truth = 1 / (1 + total), total / (1 + total)
    rival = jnp.minimum(members[picked], total) / (1 + total)
    split = (1 - rival) / (1 - rival + not_truth)
    steepening = 1 / (1 - (1 - _TRUTH_WEIGHT) * (truth**2 + rival**2))
    return not_truth * split * steepening * products
