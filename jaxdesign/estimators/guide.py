"""The Laplace approximation to the information gain, from the information matrix.

It is half the log determinant of the posterior's precision over the prior's, averaged over the
belief. It knows nothing of far modes, but it is nearly free of noise, so it finds good starts.

The matrix is a mixed difference of the likelihood, in the theta that made the data and the theta
that explains them. Its gradient in the design then needs only first derivatives, in reverse mode,
which every differential equation solver offers.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.chart import Chart
from jaxdesign.estimators.likelihoods.base import Likelihood
from jaxdesign.estimators.terms import Scores, Term, Trial, copies, shielded

_STEP = 0.02  # of the prior's sd: within a sharp posterior, and well above float32's rounding


def laplace_gain(chart: Chart, matrix: Array, nuisances: tuple[int, ...]) -> Array:
    """For an information matrix in the chart's coordinates."""

    def gain(matrix: Array, root: Array) -> Array:
        sizes = jnp.linalg.eigvalsh(root.T @ jnp.nan_to_num(matrix) @ root)
        return jnp.log1p(jnp.maximum(sizes, 0)).sum() / 2

    total = gain(matrix, jnp.asarray(chart.root))
    if not nuisances:
        return total
    places = np.array(nuisances)
    rows = jnp.asarray(chart.root)[places]
    return total - gain(matrix[np.ix_(places, places)], jnp.linalg.cholesky(rows @ rows.T))


class InformationGuide(Term):
    _static = ("nuisances", "num_repeats")
    label = "Laplace approximation"
    has_cheap_slope = True

    def __init__(self, likelihood: Likelihood, whole: Chart, nuisance: Chart | None) -> None:
        self.likelihood, self.chart = likelihood, whole
        self.nuisances = whole.places_of(nuisance)
        # Normal noise drops out of the difference. Other noise is averaged where that is cheap.
        self.num_repeats = max(32 // whole.dimension, 1)

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        return cls(traits.likelihood, *traits.charts(part))

    @property
    def batch_size(self) -> int:
        return 32 if self.chart.dimension <= 8 else 8

    def cost(self, batch_size: int) -> Cost:
        points = self.chart.dimension + 1
        own = Cost(points * self.num_repeats, 1000 + 100 * points**2).times(batch_size)
        return own.plus(
            self.likelihood.cost(batch_size * points, batch_size * self.num_repeats * points**2)
        )

    def information(
        self, key: keys.Key, trial: Trial, setting: PyTree, design: PyTree, theta: PyTree
    ) -> Array:
        """In the chart's coordinates."""
        chart, model = self.chart, trial.model
        latent = chart.encode(theta)
        steps = jnp.where(latent > 0, -_STEP, _STEP)  # inwards, away from the edge of a support
        points = jnp.concatenate([latent[None], latent[None] + jnp.diag(steps)])
        thetas = jax.vmap(chart.decode, (0, None))(points, theta)

        def simulate(subkey: keys.Key, theta: PyTree) -> PyTree:
            return self.likelihood.read(model, model.draw_data(subkey, theta, design))

        subkeys = keys.derive(key, jnp.arange(self.num_repeats))
        seen = jax.vmap(jax.vmap(simulate, (0, None)), (None, 0))(subkeys, thetas)
        seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), seen)
        table = self.likelihood.table(model, setting, seen, thetas).reshape(
            len(points), len(points), -1
        )
        mixed = (table[1:, 1:] - table[:1, 1:] - table[1:, :1] + table[:1, :1]).mean(axis=2)
        return (mixed + mixed.T) / 2 / (steps[:, None] * steps[None])

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        def one(subkey: keys.Key, theta: PyTree, shared: PyTree) -> Array:
            setting, design = shared
            matrix = self.information(subkey, trial, setting, design, theta)
            return laplace_gain(self.chart, matrix, self.nuisances)

        shared = self.likelihood.setting(key, trial.model, trial.design), trial.design
        each = shielded(copies(shared, trees.length(trial.thetas)))
        return Scores(jax.vmap(one)(keys.derive(trial.subkeys, 6), trial.thetas, each))
