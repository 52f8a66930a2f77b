"""Training a network on fresh simulations across a set of designs."""

from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import hardware, keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.networks import TrainState
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.terms import Outcomes, Training, simulate_outcomes
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief

DESIGNS_PER_STEP = 16
# A schedule is sized for steps of this many draws. A learner with fewer takes as many steps.
USUAL_DRAWS_PER_STEP = 256
_TABLE = 512  # designs; a fixed number, so that one program serves
_STEPS_PER_CALL = 250


class Learner(Protocol):
    train_state: TrainState
    draws_per_step: int

    def loss(self, network: Any, outcomes: Outcomes) -> Array: ...

    def _replace(self, **changes: Any) -> Any: ...


L = TypeVar("L", bound=Learner)


def stepped(
    learner: Learner,
    train_state: TrainState,
    model: Model,
    belief: Belief,
    key: keys.Key,
    designs: PyTree,
    rate: Array,
) -> TrainState:
    """One step of training, on fresh simulations at some of these designs."""

    def loss(network: Any) -> Array:
        def at(subkey: keys.Key, design: PyTree) -> Array:
            subkeys = keys.derive(subkey, jnp.arange(learner.draws_per_step // DESIGNS_PER_STEP))
            return learner.loss(network, simulate_outcomes(model, belief, design, subkeys))

        picks = keys.index(keys.derive(key, 0), trees.length(designs), (DESIGNS_PER_STEP,))
        subkeys = keys.derive(keys.derive(key, 1), jnp.arange(DESIGNS_PER_STEP))
        return jax.vmap(at)(subkeys, trees.take(designs, picks)).mean()

    return train_state.descended(jax.grad(loss)(train_state.network), rate)


@program()
def _train(
    learner: Learner,
    model: Model,
    belief: Belief,
    key: keys.Key,
    designs: PyTree,
    rates: Array,
    count: Array | None,
) -> TrainState:
    def step(index: Array, train_state: TrainState) -> TrainState:
        subkey = keys.derive(key, train_state.age)
        return stepped(learner, train_state, model, belief, subkey, designs, rates[index])

    return jax.lax.fori_loop(0, len(rates) if count is None else count, step, learner.train_state)


def trained(
    learner: L,
    key: keys.Key,
    model: Model,
    belief: Belief,
    designs: PyTree,
    ledger: Ledger,
    schedule: Training,
    step: int,
) -> L:
    """`step` is the simulations in one step. The schedule is cut short to fit the ledger."""
    wanted = int(schedule.num_simulations // max(step, USUAL_DRAWS_PER_STEP))
    total = min(max(wanted, 1), ledger.affords(step))
    rates = np.linspace(schedule.first_rate, schedule.last_rate, total).astype(trees.real_dtype())
    table = trees.take(designs, np.arange(_TABLE) % trees.length(designs))

    for start in range(0, total, _STEPS_PER_CALL):
        stretch = rates[start : start + _STEPS_PER_CALL]
        rates_and_count: Any = np.resize(stretch, _STEPS_PER_CALL), np.int32(len(stretch))
        if hardware.steps().is_wide and len(stretch) in (total, _STEPS_PER_CALL):
            rates_and_count = stretch, None  # these lengths recur, so each is worth compiling
        ledger.spend(len(stretch) * step)
        train_state = _train(learner, model, belief, key, table, *rates_and_count)
        learner = learner._replace(train_state=train_state)
    return learner
