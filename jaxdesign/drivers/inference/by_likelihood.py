"""A posterior from a likelihood, true or fitted, by tempering from the prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.checkpoint_files import SAMPLERS
from jaxdesign.core.compilation import batch_keys, program, spread
from jaxdesign.core.errors import DesignError
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array
from jaxdesign.models.particles import Particles
from jaxdesign.samplers import tempered
from jaxdesign.samplers.abc.source import Source, decode

_MOST_STAGES = 500
_MOST_FRESH_DRAWS, _MOST_UNMOVED = 2**22, 0.05  # in a stage, if the prior has no density
_IMPOSSIBLE = (
    "The likelihood is zero or NaN for every draw of the prior, such as theta = {}: the prior "
    "cannot reach the observed data. Check the data and log_likelihood, or widen the prior."
)


class _State(NamedTuple):
    latents: Array
    shares: Array
    temperature: Array


@program("count")
def _init(source: Source, key: keys.Key, *, count: int) -> _State:
    _, latents = jax.vmap(source.draw)(batch_keys(key, count))
    return _State(latents, jnp.full(count, 1 / count, latents.dtype), jnp.zeros((), latents.dtype))


def _num_moves(dimension: int) -> int:
    return min(16 + 6 * dimension, 200)


@program()
def _step(key: keys.Key, state: _State, source: Source, likelihood: Any) -> tuple[_State, Any]:
    count, dimension = state.latents.shape

    def evaluated(latents: Array) -> tuple[tempered.Walkers, Array]:
        thetas = over_rows(source.coordinates.decode, spread(latents))
        logs = over_rows(likelihood.log_likelihood, thetas)
        prior = over_rows(source.log_density, latents) if source.has_density else jnp.zeros(count)
        walkers = tempered.Walkers(latents, prior, jnp.where(logs < jnp.inf, logs, -jnp.inf))
        return walkers, jnp.isnan(logs).sum()

    num_moves = _num_moves(dimension)
    moves = tempered.Moves(lambda latents: evaluated(latents)[0], num_moves, num_moves)
    if not source.has_density:  # which cancels if each proposal is a fresh draw of the prior
        moves = moves._replace(
            propose=lambda subkeys, _: over_rows(source.draw, subkeys)[1],
            most=max(_MOST_FRESH_DRAWS // count, num_moves),
            most_unmoved=_MOST_UNMOVED,
        )
    walkers, num_failed = evaluated(state.latents)
    before = tempered.Tempering(state.temperature, walkers, jnp.log(state.shares))
    after, info = tempered.stage(key, before, moves)
    moved = _State(after.walkers.latents, jnp.exp(after.log_weights), after.temperature)
    return moved, (after.temperature, *info, num_failed)


def evaluations_per_stage(source: Source, count: int) -> int:
    """Of the likelihood, if the prior has a density."""
    return count * (1 + _num_moves(source.coordinates.dimension))


def temper(
    key: keys.Key,
    source: Source,
    likelihood: Any,
    count: int,
    ledger: Ledger,
    *,
    name: str = SAMPLERS[0],
    simulations: int = 0,
) -> Particles:
    """`name` is the run's in a checkpoint. Each stage costs so many `simulations`."""

    def advance(state: _State, index: int) -> tuple[_State, Any, int]:
        ledger.require(simulations)
        moved, output = _step(keys.derive(key, 1 + index), state, source, likelihood)
        is_possible = output[1] > 0
        if is_possible and index < _MOST_STAGES:
            return moved, output, simulations
        last = Particles(decode(source, state.latents))
        stalled = "Tempering stalled: the likelihood is too sharp or rough. Check its scale."
        example = trees.show(trees.take(last.values, 0))
        raise DesignError(stalled if is_possible else _IMPOSSIBLE.format(example), last)

    state, outputs = ledger.run_sampler(
        _init(source, keys.derive(key, 0), count=count),
        advance,
        lambda state, _: state.temperature >= 1 and not np.ptp(state.shares),
        name=name,
        interruptible=True,
    )
    with np.errstate(divide="ignore"):
        particles = Particles(decode(source, state.latents), np.log(state.shares))
    columns = np.array(outputs, float).reshape(-1, 4).T
    particles.history = dict(zip(("temperature", "ess", "acceptance_rate"), columns))
    particles.num_failed = int(columns[3].sum())
    return particles
