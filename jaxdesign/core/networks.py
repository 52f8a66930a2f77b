"""What all the small networks share: their layers, and training by Adam (Kingma and Ba 2015)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdesign.core import trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree

_LEARNING_RATE = 8e-3
_WARMUP_STEPS = 50
ROWS_PER_STEP = 256
_STEPS_PER_CALL, _LEAST_CALLS = 250, 3
_EPOCHS, _LEAST_STEPS, _MOST_STEPS = 150, 1500, 6000
_CHANCE_NATS = (
    3.0  # over all held-out rows: a lead that earlier, rougher weights may have by chance
)


def layer(generator: np.random.Generator, num_inputs: int, *outputs: int) -> np.ndarray:
    """First weights, which keep the size of their inputs."""
    return generator.normal(size=(num_inputs, *outputs)) / (num_inputs + 1) ** 0.5


def residual(hidden: Array, weights: Array, bias: Any = 0) -> Array:
    """A second layer that only corrects the first (He et al. 2016)."""
    return hidden + jax.nn.silu(hidden @ weights + bias)


def weight_penalty(network: dict[str, Array], precision: Any) -> Array:
    """That of a normal prior. Biases are spared, as a network with none sits at a saddle."""
    squares = sum((part**2).sum() for name, part in network.items() if "bias" not in name)
    return precision * squares / 2


def _optimiser() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam(b2=0.99))


class TrainState(NamedTuple):
    network: dict[str, Any]
    moments: Any
    age: Any  # in steps

    @classmethod
    def of(cls, network: dict[str, np.ndarray]) -> "TrainState":
        network = {name: part.astype(trees.real_dtype()) for name, part in network.items()}
        # Made on the host, as each eager JAX operation would compile. Adam's state starts at zero.
        flat = np.concatenate([part.ravel() for part in network.values()])
        shapes = jax.eval_shape(_optimiser().init, flat)
        return cls(network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes), np.int32(0))

    def descended(self, slope: Any, rate: Array) -> "TrainState":
        # As one vector, the update is a few kernels and not a few for each layer.
        flat, unravel = ravel_pytree(slope)
        direction, moments = _optimiser().update(
            jnp.where(jnp.isfinite(flat), flat, 0), self.moments
        )
        size = _LEARNING_RATE * rate * jnp.minimum((self.age + 1) / _WARMUP_STEPS, 1)
        network = jax.tree.map(
            lambda x, step: (x - size * step).astype(x.dtype), self.network, unravel(direction)
        )
        return TrainState(network, moments, self.age + 1)


class Schedule(NamedTuple):
    first_rate: float = 1.0  # of the usual one
    precision: float = 10.0  # of a normal prior on each weight; a weaker one lets a fit learn noise
    length: float = 1.0  # of the usual number of steps
    rows_per_step: int = ROWS_PER_STEP


class Learner(Protocol):
    network: dict[str, Array]

    def log_densities(self, rows: Any) -> Array:
        """One for each row."""

    def _replace(self, **changes: Any) -> Self: ...


L = TypeVar("L", bound=Learner)


@program()
def _steps(
    learner: Learner, state: TrainState, rows: PyTree, rates: Array, decay: Array
) -> TrainState:
    """`rows` have a first axis for the steps."""

    def step(state: TrainState, given: tuple[PyTree, Array]) -> tuple[TrainState, None]:
        def loss(network: dict[str, Array]) -> Array:
            logs = learner._replace(network=network).log_densities(given[0])
            return weight_penalty(network, decay) - logs.mean()

        return state.descended(jax.grad(loss)(state.network), given[1]), None

    return jax.lax.scan(step, state, (rows, rates))[0]


def descended(learner: L, rows: PyTree, held_out: Callable[[L], float], schedule: Schedule) -> L:
    """From its present weights. The last that did no worse on held-out rows are kept.

    `held_out` gives a learner's total log density on those.
    """
    count, real = trees.length(rows), trees.real_dtype()
    steps = np.clip(_EPOCHS * count / schedule.rows_per_step, _LEAST_STEPS, _MOST_STEPS)
    calls = max(int(schedule.length * steps // _STEPS_PER_CALL), _LEAST_CALLS)
    rates = schedule.first_rate * (1 + np.cos(np.linspace(0, np.pi, calls * _STEPS_PER_CALL))) / 2
    generator, state = np.random.default_rng(0), TrainState.of(learner.network)
    best, highest, decay = learner, held_out(learner), real.type(schedule.precision / count)
    for stretch in rates.reshape(calls, -1).astype(real):
        picks = generator.integers(count, size=(_STEPS_PER_CALL, schedule.rows_per_step))
        state = _steps(learner, state, trees.take(rows, picks), stretch, decay)
        now = learner._replace(network=state.network)
        if not (total := held_out(now)) <= highest - _CHANCE_NATS and not np.isnan(total):
            best, highest = now, np.fmax(total, highest)
    return best
