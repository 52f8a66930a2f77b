"""How far an emulator's own error may move a posterior.

The error is the same for every observation, so it adds up where their noise averages out.
"""

import functools

import numpy as np

from jaxdesign.beliefs.observations import Observations
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.likelihoods.base import with_emulator
from jaxdesign.likelihoods.emulator.fitting import of_halves
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.likelihoods.emulator.simulations import Batch
from jaxdesign.models.particles import Particles
from jaxdesign.models.programs import in_blocks
from jaxdesign.samplers.abc import draws

_MOST_SHIFT = 0.3  # sds; it is a standard error, so twice as much would not be rare
_AMPLE = 400  # simulations for each observation, with which the error is not worth measuring
_BLOCK = 1024  # thetas
_SHIFTED = (
    "There are few simulations for so many observations: emulators from half of them each move the "
    "posterior by about {:.2g} of its sds, so it is probably too narrow. Raise the budget."
)


@program(effort="light")
def _log_likelihoods(observations: Observations, thetas: PyTree) -> Array:
    return over_rows(observations.log_likelihood, thetas)


def log_likelihoods(observations: Observations, emulator: Emulator, thetas: PyTree) -> np.ndarray:
    known = observations._replace(model=with_emulator(observations.model, emulator))
    block = memory.rows_per_chunk(64 * trees.size(known.groups[0][0]), _BLOCK)
    return in_blocks(functools.partial(_log_likelihoods, known), block, thetas).astype(float)


def shift_doubts(
    observations: Observations, particles: Particles, emulator: Emulator, batch: Batch
) -> list[str]:
    """Between two normal posteriors, the sd of the log ratio is their distance in sds."""
    if len(batch.simulations.readings) > _AMPLE * observations.num_records:
        return []
    rows = draws.resampled(keys.generator(keys.PILOT), particles.log_weights, _BLOCK)
    thetas = trees.take(particles.values, rows)
    own, *others = (
        log_likelihoods(observations, one, thetas)
        for one in [emulator, *of_halves(emulator, batch)]
    )
    variance = np.nanvar(np.subtract(others, own), axis=1).mean()
    shift = (variance / trees.size(trees.take(thetas, 0))) ** 0.5
    return [_SHIFTED.format(shift)] if shift > _MOST_SHIFT else []
