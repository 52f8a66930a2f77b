"""The interface, and the model's own likelihood."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys
from jaxdesign.core.ledger import Cost, Ledger
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.estimators.fitted import training
from jaxdesign.estimators.terms import Training, Trial
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief


class Likelihood(Struct, abc.ABC):
    is_exact = False
    learns = False
    is_smooth_in_data = True
    calls_simulator = False  # in `log_prob`
    suffix = ""  # for the estimator's label
    # What `log_prob` costs: for each design, for each theta, and for each pair of theta and data.
    per_design, per_theta, per_pair = Cost(), Cost(), Cost()

    @classmethod
    @abc.abstractmethod
    def build(cls, traits: Any) -> Self:
        """The likelihood of a problem with these `Traits`."""

    @abc.abstractmethod
    def log_prob(self, model: Model, setting: PyTree, seen: PyTree, theta: PyTree) -> Array:
        """For one theta, given the results of `setting` and of `read`."""

    def setting(self, key: keys.Key, model: Model, design: PyTree) -> PyTree:
        """Whatever depends on the design alone."""
        return design

    def read(self, model: Model, data: PyTree) -> PyTree:
        """Whatever depends on one experiment's data alone."""
        return data

    def trained(
        self,
        key: keys.Key,
        model: Model,
        belief: Belief,
        designs: PyTree,
        ledger: Ledger,
        schedule: Training,
    ) -> Self:
        return self

    def table(self, model: Model, setting: PyTree, seen: PyTree, thetas: PyTree) -> Array:
        """With axes (theta, replicate). The model's mean is computed once for each theta."""
        # With the replicates along the last axis, the CPU vectorises over them.
        columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), seen)

        def row(theta: PyTree) -> Array:
            return jax.vmap(lambda one: self.log_prob(model, setting, one, theta), -1)(columns)

        return jax.vmap(row)(thetas)

    def cost(self, num_thetas: float, num_pairs: float) -> Cost:
        return self.per_design.plus(self.per_theta.times(num_thetas)).plus(
            self.per_pair.times(num_pairs)
        )


class Exact(Likelihood):
    _static = ("per_theta", "per_pair")
    is_exact = True

    def __init__(self, theta_nanoseconds: float = 0.0, pair_nanoseconds: float = 0.0) -> None:
        self.per_theta, self.per_pair = Cost(0, theta_nanoseconds), Cost(0, pair_nanoseconds)

    @classmethod
    def build(cls, traits: Any) -> Self:
        return cls(traits.profile.theta_nanoseconds, traits.profile.pair_nanoseconds)

    def log_prob(self, model: Model, setting: PyTree, seen: PyTree, theta: PyTree) -> Array:
        return model.log_prob(seen, theta, setting)


class LearnedLikelihood(Likelihood):
    """A network that is trained on simulations. A subclass also writes `loss`."""

    learns = True
    suffix = " on a learned likelihood"
    train_state: training.TrainState
    draws_per_step: int

    @abc.abstractmethod
    def loss(self, network: Any, trial: Trial) -> Array:
        """Minus the mean log likelihood of a reading, under these weights."""

    def trained(
        self,
        key: keys.Key,
        model: Model,
        belief: Belief,
        designs: PyTree,
        ledger: Ledger,
        schedule: Training,
    ) -> Self:
        step = Cost(self.draws_per_step, 3 * self.draws_per_step * self.per_theta.nanoseconds)
        return training.trained(self, key, model, belief, designs, ledger, schedule, step)
