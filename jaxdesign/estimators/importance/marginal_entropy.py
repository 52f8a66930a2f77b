"""The gain as the entropy of the data, less that of the noise (Sebastiani and Wynn 2000)."""

from typing import Any, Self

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import batch_keys, piece, program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.posteriors import Gains, Likelihoods
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.terms import Scores, simulate_outcomes
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_ENTROPY_DRAWS = 2**16


@program()
def _noise_entropies(model: Model, belief: Belief, design: PyTree) -> Array:
    outcomes = simulate_outcomes(model, belief, design, batch_keys(keys.PILOT, _ENTROPY_DRAWS))
    return -jax.vmap(model.log_prob, (0, 0, None))(outcomes.data, outcomes.thetas, design)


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


@piece(effort="none")
def _surprises(at_truth: Array, gains: Gains, noise_entropy: Array) -> Scores:
    return Scores(gains.at_truth - at_truth - noise_entropy, gains.bound_gap, gains.degeneracy)


class MarginalEntropy(ImportanceSampling):
    _host = (*ImportanceSampling._host, "entropy_error")
    label = "marginal entropy"
    noise_entropy = entropy_error = 0.0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        space = traits.problem.space
        others = space.decode(keys.generator(keys.PILOT).random((2, space.dimension)))
        designs = trees.concatenate([space.decode(traits.coded[[0, -1]]), others])
        entropy, error = _noise_entropy(traits.problem.model, traits.belief, designs, traits.ledger)
        return super().build(part, traits)._replace(noise_entropy=entropy, entropy_error=error)

    @property
    def offset_error(self) -> float:  # type: ignore[override]
        return super().offset_error + self.entropy_error

    def _of_gains(
        self, likelihoods: Likelihoods, whole: Gains, given: Gains | None = None
    ) -> Scores:
        return _surprises(likelihoods.at_truth, whole, self.noise_entropy)
