"""A learned likelihood for a few readings that may depend on each other (Bishop 1994).

A network maps theta and the design to a mixture of correlated normals for the warped readings. It
runs once for each theta, so a table of likelihoods stays cheap.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.core.warps import fit_codes, fit_views, fit_warp
from jaxdesign.estimators.fitted import training
from jaxdesign.estimators.likelihoods.base import LearnedLikelihood
from jaxdesign.estimators.terms import Trial
from jaxdesign.models.model import Model

_WIDTH = 48
_NUM_COMPONENTS = 3
_MOST_LOG_PRECISION = 8.0  # so that one wild step of training cannot overflow the density


class NormalMixture(LearnedLikelihood):
    _static = ("per_theta", "per_pair")
    draws_per_step = 512

    def __init__(self, summaries: np.ndarray, thetas: np.ndarray, designs: np.ndarray) -> None:
        """Pilot samples: `summaries` has axes (design, draw, reading), and the others are rows."""
        self.codes = fit_codes(np.concatenate(summaries))
        self.warp = fit_warp(self.codes.moved(summaries))
        self.theta_warp, self.design_views = fit_warp(thetas[None]), fit_views(designs)
        generator, size = keys.generator(keys.PILOT), summaries.shape[-1]

        def layer(inputs: int) -> np.ndarray:
            return generator.normal(size=(inputs, _WIDTH)) / (inputs + 1) ** 0.5

        head = np.zeros((_NUM_COMPONENTS, 1 + 2 * size + size * (size - 1) // 2))
        head[:, 1 : 1 + size] = 0.3 * generator.normal(size=(_NUM_COMPONENTS, size))
        network = {
            "theta": layer(thetas.shape[1]),
            "design": layer(self.design_views.width),
            "bias": 0.5 * generator.normal(size=_WIDTH),
            "theta_factor": layer(thetas.shape[1] + 1),
            "design_factor": layer(self.design_views.width + 1),
            "second": layer(_WIDTH),
            "second_bias": np.zeros(_WIDTH),
            "out": np.zeros((_WIDTH, head.size)),
            "shared_mean": np.zeros((_WIDTH, size)),
            "head": head,
        }
        self.train_state = training.TrainState.of(network)
        self.per_theta, self.per_pair = Cost(0, 300 + 3 * head.size), Cost(0, 5 + head.size)

    @classmethod
    def build(cls, traits: Any) -> Self:
        designs = trees.flatten_rows(traits.problem.space.decode(traits.units))
        pilot = traits.pilot
        return cls(pilot.summaries, pilot.worked(pilot.flat_thetas), designs)

    def setting(self, key: keys.Key, model: Model, design: PyTree) -> Array:
        return self.design_views.forward(trees.flatten(design))

    def read(self, model: Model, data: PyTree) -> Array:
        return self.warp.forward(self.codes.moved(model.summarise(data)))

    def _log_density(self, network: Any, setting: Array, seen: Array, theta: PyTree) -> Array:
        point, size = self.theta_warp.forward(trees.flatten(theta)), len(seen)
        first = point @ network["theta"] + setting @ network["design"] + network["bias"]
        # Products of theta and the design make a linear predictor exact.
        products = (point @ network["theta_factor"][1:] + network["theta_factor"][0]) * (
            setting @ network["design_factor"][1:] + network["design_factor"][0]
        )
        hidden = jax.nn.silu(first) + products / 2
        hidden = hidden + jax.nn.silu(hidden @ network["second"] + network["second_bias"])
        head = network["head"] + (hidden @ network["out"]).reshape(_NUM_COMPONENTS, -1) / 8
        levels, means, precisions, shears = jnp.split(head, [1, 1 + size, 1 + 2 * size], axis=1)
        offsets = seen - means - hidden @ network["shared_mean"] / 4
        below = (
            jnp.zeros((_NUM_COMPONENTS, size, size)).at[:, *np.tril_indices(size, -1)].set(shears)
        )
        precisions = _MOST_LOG_PRECISION * jnp.tanh(precisions / _MOST_LOG_PRECISION)
        white = (offsets + (below * offsets[:, None]).sum(axis=2)) * jnp.exp(precisions)
        logs = jax.nn.log_softmax(levels[:, 0]) + (precisions - white**2 / 2).sum(axis=1)
        return jax.nn.logsumexp(logs)

    def log_prob(self, model: Model, setting: Array, seen: Array, theta: PyTree) -> Array:
        return self._log_density(self.train_state.network, setting, seen, theta)

    def loss(self, network: Any, trial: Trial) -> Array:
        setting = self.setting(keys.PILOT, trial.model, trial.design)
        summaries = self.codes.moved(trial.summaries())
        seen = self.warp.smeared(summaries, trial.levels(3, summaries.shape[1]))
        worked = trees.finite_rows(seen)
        logs = jax.vmap(self._log_density, (None, None, 0, 0))(
            network, setting, trees.select(worked, seen, 0.0), trial.thetas
        )
        return -jnp.where(worked, logs, 0).mean() / summaries.shape[1]
