"""A campaign's emulator follows its belief.

What is noise under a wide belief may be the best signal under a narrow one. When the belief has
narrowed or moved, new simulations around it, at designs from all over the space, train a new fit.
"""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import refitted_locally
from jaxdesign.likelihoods.emulator.simulations import covering, simulated_batch
from jaxdesign.models.programs import ModelCalls, in_blocks
from jaxdesign.samplers.abc.source import Source, decode
from jaxdesign.samplers.filter import State
from jaxdesign.search.live import rounds
from jaxdesign.search.live.setup import Setup, emulator_budget

_NARROWED = 0.4  # of the sd at the last fit, in any direction
_MOVED = 2.5  # such sds
_INFLATIONS = (1.0, 2.0, 3.0)  # of the belief, for the new thetas
_JITTER = 0.5  # of its sd
_SHARE = 0.15  # of an emulator's budget, for each new fit
_REPEATED = 0.3  # the share of the new designs that repeat the campaign's own

_retempered = program()(rounds.retempered)


class Spread(NamedTuple):
    """Of the particles, in free coordinates."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, state: State) -> Self:
        latents, shares = state.cloud.latents.astype(float), np.exp(state.log_weights)
        covariance = np.atleast_2d(np.cov(latents.T, aweights=shares, ddof=0))
        root = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))
        return cls(np.average(latents, axis=0, weights=shares), root)

    def has_left(self, earlier: "Spread") -> bool:
        sizes = np.linalg.svd(np.linalg.solve(earlier.root, self.root), compute_uv=False)
        shift = np.linalg.solve(earlier.root, self.mean - earlier.mean)
        return bool(sizes.min() < _NARROWED or np.abs(shift).max() > _MOVED)


@program()
def _supported(source: Source, latents: Array) -> Array:
    return jax.vmap(source.supports)(latents)


def _widened(generator: np.random.Generator, setup: Setup, state: State, count: int) -> np.ndarray:
    spread, shares = Spread.of(state), np.exp(state.log_weights.astype(float))
    own = state.cloud.latents[generator.choice(len(shares), count, p=shares / shares.sum())]
    offsets = own - spread.mean + _JITTER * generator.normal(size=own.shape) @ spread.root.T
    wide = (spread.mean + generator.choice(_INFLATIONS, (count, 1)) * offsets).astype(own.dtype)
    return trees.select(
        in_blocks(lambda rows: _supported(setup.source, rows), 4096, wide), wide, own
    )


def refitted(key: keys.Key, setup: Setup, state: State) -> tuple[Setup, State]:
    """Both are as they were if the new fit is no better, or cannot explain the history."""
    assert setup.likelihood.fit is not None
    model, space, generator = setup.likelihood.simulator, setup.space, keys.generator(key)
    count = int(_SHARE * emulator_budget(model, space))
    thetas = decode(setup.source, _widened(generator, setup, state, count))
    earlier = trees.take(state.history.designs, generator.integers(state.num_rounds, size=count))
    anywhere = space.decode(covering(space, generator, count))
    designs = trees.select(generator.random(count) < _REPEATED, earlier, anywhere)
    calls = ModelCalls(model, space.template())
    batch = simulated_batch(keys.derive(key, 0), calls, thetas, designs, Ledger())
    if (fit := refitted_locally(setup.likelihood.fit.emulator, batch)) is None:
        return setup, state
    likelihood = Likelihood.emulated(model, fit)
    local = setup._replace(likelihood=likelihood, model=likelihood.model)
    starts = _widened(generator, setup, state, setup.num_particles)
    moved = _retempered(keys.derive(key, 1), local, state, starts)
    return (local, moved) if moved.cloud.is_sound else (setup, state)
