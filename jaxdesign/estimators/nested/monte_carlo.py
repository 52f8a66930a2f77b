"""The information gain by nested Monte Carlo, with inner draws of the belief that a batch shares.

It is cheap, and makes no assumption about the posterior. Its bound cannot exceed the log of the
number of inner draws.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.nested import contrast
from jaxdesign.estimators.terms import FusedTerm, Scores, Trial, loose_bound, simulate_trial
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_FIRST_INNER, _GROWTH = 256, 4
_MOST_FOR_SEARCH, _MOST_FOR_REPORT = 4096, 2**16
_ENTROPY_DRAWS = 2**16


class Nested(FusedTerm):
    _static = ("num_fixed",)
    _host = ("most", "most_collapse")
    label = "nested Monte Carlo"
    has_bounds = uses_likelihood = True
    smooths_belief = False
    most_collapse = 0.1  # roughly the nats that the bound then loses
    most = 0  # inner draws that `sharper` may reach

    def __init__(self, num_inner: int) -> None:
        self.num_inner, self.num_fixed = np.int32(min(num_inner, 2**30)), 0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        return cls(part.option("num_inner", _FIRST_INNER))._replace(
            most=0 if part.option("num_inner") else _MOST_FOR_SEARCH
        )

    @property
    def num_compared(self) -> int:
        return int(self.num_inner)

    def stored(self) -> Any:
        return self.num_compared

    def restored(self, stored: Any) -> Self:
        return self._replace(num_inner=np.int32(stored))

    def with_fixed_counts(self) -> Self:
        return self._replace(num_fixed=int(self.num_inner))

    def for_report(self) -> Self:
        return self._replace(most=self.most and _MOST_FOR_REPORT, most_collapse=0.01)

    def sharper(self, collapse: float) -> Self | None:
        if self.num_inner >= self.most:
            return None
        return self._replace(num_inner=np.int32(_GROWTH * self.num_inner))

    def doubt(self, collapse: float, bound_gap: float, value: float) -> str | None:
        if not loose_bound(collapse, bound_gap, value):
            return None
        return (
            "it is a lower bound that understates the gain, because the inner sample is "
            f"too small: each simulated outcome is compared with only {self.num_inner:,} "
            "draws of the belief. Raise num_inner, or leave it out."
        )

    def _values(self, own: Array, lower: Array, posterior_mean: Array) -> Array:
        # Given the data, any of the draws may have been the true one. This averages over which.
        return jnp.where(jnp.isfinite(own), lower + posterior_mean, jnp.nan)

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        model, design = trial.model, trial.design
        own = over_rows(lambda y, theta: model.log_prob(y, theta, design), trial.data, trial.thetas)

        def table(indices: Array) -> tuple[Array, Array]:
            thetas = over_rows(trial.belief.draw_theta, keys.derive(key, indices))
            logs = contrast.clipped(model.log_prob_table(trial.data, thetas, design) - own[None])
            return jnp.exp(logs), jnp.exp(logs) * logs

        total, weighted = contrast.sum_over_inner(
            table, self.num_fixed or self.num_inner, (own, own)
        )
        bounds = contrast.bounds(total, self.num_inner)
        return bounds._replace(values=self._values(own, bounds.values, weighted / (1 + total)))


@program()
def _noise_entropies(model: Model, belief: Belief, design: PyTree) -> Array:
    trial = simulate_trial(model, belief, design, batch_keys(keys.PILOT, _ENTROPY_DRAWS))
    return -jax.vmap(model.log_prob, (0, 0, None))(trial.data, trial.thetas, design)


def _noise_entropy(
    model: Model, belief: Belief, designs: PyTree, ledger: Ledger
) -> tuple[float, float]:
    ledger.spend(trees.length(designs) * _ENTROPY_DRAWS)
    draws = np.stack([_noise_entropies(model, belief, design) for design in trees.rows_of(designs)])
    gaps, root = draws - draws[0], _ENTROPY_DRAWS**0.5
    if not (np.abs(gaps.mean(axis=1)) <= 5 * gaps.std(axis=1) / root + 1e-3).all():
        raise ValueError(
            "The marginal-entropy form needs noise whose entropy does not depend on the design, "
            'and here it does. Use method="likelihood".'
        )
    return float(draws[0].mean()), float(draws[0].std() / root)


class MarginalEntropy(Nested):
    """The entropy of the data, less that of the noise (Sebastiani and Wynn 2000)."""

    label = "marginal entropy"
    noise_entropy = 0.0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        space = traits.problem.space
        others = space.decode(keys.generator(keys.PILOT).random((2, space.dimension)))
        designs = trees.concatenate([space.decode(traits.units[[0, -1]]), others])
        entropy, error = _noise_entropy(traits.problem.model, traits.belief, designs, traits.ledger)
        return super().build(part, traits)._replace(noise_entropy=entropy, offset_error=error)

    def _values(self, own: Array, lower: Array, posterior_mean: Array) -> Array:
        return lower - own - self.noise_entropy
