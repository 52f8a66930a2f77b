"""The information gain by nested Monte Carlo, with inner draws of the belief that a batch shares.

It is cheap, and makes no assumption about the posterior. Its bound cannot exceed the log of the
number of inner draws.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.ledger import Cost, Ledger
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.bounded import Bounded, Scene, resampled
from jaxdesign.estimators.likelihoods.base import Likelihood
from jaxdesign.estimators.nested import contrast
from jaxdesign.estimators.terms import Gradient, Scores, Trial, centred, simulate_trial
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

_FIRST_INNER = 256
_GROWTH = 4
_SEARCH_COLLAPSE, _REPORT_COLLAPSE = 0.1, 0.01  # roughly the nats that the bound then loses
_MOST_FOR_SEARCH = 1024  # beyond it, more replicates serve a search better than a tighter bound
_MOST_FOR_REPORT = 2**16
_MOST_BESIDE_PROPOSALS = 4096  # beyond it, a proposal for each outcome is cheaper
_ENTROPY_DRAWS = 2**16


class Sizes(NamedTuple):
    """The most inner draws that `sharper` may reach."""

    now: int
    for_report: int


class Nested(Bounded):
    _static = (*Bounded._static, "num_climbing", "num_fixed")
    _host = (*Bounded._host, "most")
    name = "nested Monte Carlo"
    smooths_belief = False

    def __init__(self, likelihood: Likelihood, num_inner: int, most: Sizes | None = None) -> None:
        super().__init__(likelihood)
        self.num_inner, self.most = np.int32(min(num_inner, 2**30)), most or Sizes(0, 0)
        self.num_climbing = 0  # set by `for_ascent`: a gradient needs a table of fixed size
        self.num_fixed = 0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        term = cls(traits.likelihood, part.option("num_inner", _FIRST_INNER))._with_traits(
            part, traits
        )
        if part.option("num_inner"):
            return term
        if traits.can_propose(part):
            return term._replace(most=Sizes(_MOST_FOR_SEARCH, _MOST_BESIDE_PROPOSALS))
        return term._replace(most=Sizes(_MOST_BESIDE_PROPOSALS, _MOST_FOR_REPORT))

    @property
    def most_collapse(self) -> float:  # type: ignore[override]
        return _REPORT_COLLAPSE if self.most.now == self.most.for_report else _SEARCH_COLLAPSE

    def cost(self, batch_size: int) -> Cost:
        count = -(-int(self.num_inner) // _FIRST_INNER) * _FIRST_INNER
        return self.likelihood.cost(count + batch_size, count * batch_size).plus(
            Cost(0, count * batch_size)
        )

    def for_ascent(self) -> Self:
        return self._replace(num_climbing=min(int(self.num_inner), _MOST_BESIDE_PROPOSALS))

    def with_fixed_counts(self) -> Self:
        return self._replace(num_fixed=int(self.num_inner))

    def for_report(self) -> Self:
        return super().for_report()._replace(most=Sizes(self.most.for_report, self.most.for_report))

    def sharper(self) -> Self | None:
        if self.num_inner >= self.most.now:
            return None
        return self._replace(num_inner=np.int32(_GROWTH * self.num_inner))

    def _remedy(self) -> str:
        return f"an inner sample of {self.num_inner:,} is too small. Raise num_inner"

    def _scores(self, own: Array, total: Array, weighted_logs: Array, count: Any) -> Scores:
        bounds = contrast.bounds(total, count)
        # Given the data, any of the draws may have been the true one. This averages over which.
        averaged = bounds.values + weighted_logs / (1 + total)
        return self._chosen(bounds, averaged, jnp.isfinite(own))

    def _inner(self, key: keys.Key, scene: Scene, indices: Array) -> PyTree:
        return over_rows(scene.trial.belief.draw_theta, keys.derive(key, indices))

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        scene = Scene.of(self.likelihood, key, trial)
        own = scene.own()

        def table(indices: Array) -> tuple[Array, Array]:
            logs = contrast.clipped(scene.table(self._inner(key, scene, indices)) - own[None])
            return jnp.exp(logs), jnp.exp(logs) * logs

        total, weighted_logs = contrast.sum_over_inner(
            table, self.num_fixed or self.num_inner, (own, own)
        )
        return self._scores(own, total, weighted_logs, self.num_inner)

    def climb(self, key: keys.Key, trial: Trial, gradient: Gradient) -> tuple[Scores, Array]:
        scene = Scene.of(self.likelihood, key, trial)
        thetas = self._inner(key, scene, jnp.arange(self.num_climbing))
        # A score-function gradient uses the whole table. A pathwise one is quiet with a few draws.
        source = scene if gradient == "score" else scene.frozen()
        own, table = source.own(), source.table(thetas, self.may_fail and gradient == "score")
        logs = jax.lax.stop_gradient(contrast.clipped(table - own[None]))
        ratios = jnp.exp(logs)
        total = ratios.sum(axis=0)
        scores = self._scores(own, total, (ratios * logs).sum(axis=0), self.num_climbing)
        if gradient == "pathwise":
            picks = resampled(keys.derive(key, -2), logs.T, self.num_picks)
            own, others = scene.own_and(trees.take(thetas, picks), self.may_fail)
            return scores, total / (1 + total) * (own - others.mean(axis=1))
        lead = centred(scores.values) - (ratios * logs).sum(axis=0) / (1 + total)
        others = (ratios * (lead[None] + logs) * jnp.where(jnp.isfinite(table), table, 0)).sum(
            axis=0
        )
        return scores, (lead * own + others) / (1 + total)


@program()
def _noise_entropies(model: Model, belief: Belief, design: PyTree) -> Array:
    trial = simulate_trial(model, belief, design, batch_keys(keys.PILOT, _ENTROPY_DRAWS))
    return -jax.vmap(model.log_prob, (0, 0, None))(trial.data, trial.thetas, design)


def _noise_entropy(
    model: Model, belief: Belief, designs: PyTree, ledger: Ledger
) -> tuple[float, float]:
    draws = np.stack([_noise_entropies(model, belief, design) for design in trees.rows_of(designs)])
    ledger.spend(draws.size)
    gaps, root = draws - draws[0], _ENTROPY_DRAWS**0.5
    if not (np.abs(gaps.mean(axis=1)) <= 5 * gaps.std(axis=1) / root + 1e-3).all():
        raise ValueError(
            "The marginal-entropy form needs noise whose entropy does not depend on the design, "
            'and here it does. Use method="likelihood".'
        )
    return float(draws[0].mean()), float(draws[0].std() / root)


class MarginalEntropy(Nested):
    """The entropy of the data, less that of the noise (Sebastiani and Wynn 2000)."""

    name = "marginal entropy"
    noise_entropy = 0.0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        space = traits.problem.space
        others = space.decode(keys.generator(keys.PILOT).random((2, space.dimension)))
        designs = trees.concatenate([space.decode(traits.units[[0, -1]]), others])
        entropy, error = _noise_entropy(traits.problem.model, traits.belief, designs, traits.ledger)
        return super().build(part, traits)._replace(noise_entropy=entropy, offset_error=error)

    def _scores(self, own: Array, total: Array, weighted_logs: Array, count: Any) -> Scores:
        bounds = contrast.bounds(total, count)
        return bounds._replace(values=bounds.values - own - self.noise_entropy)
