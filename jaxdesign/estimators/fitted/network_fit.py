"""Training a posterior network on stored simulations. Held-out ones choose its size."""

import functools
from typing import NamedTuple

import numpy as np

from jaxdesign.core import memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.networks import ROWS_PER_STEP, Schedule, descended
from jaxdesign.core.struct import Array
from jaxdesign.estimators.fitted.encoding import Examples, Inputs
from jaxdesign.estimators.fitted.network import PosteriorNetwork
from jaxdesign.models.programs import in_blocks

NUM_COMPONENTS = 4
MOST_ELEMENTS = 2**24  # in all the simulations that one fit learns from
_HELD_OUT_STRIDE, _MOST_WATCHED = 8, 2048
_RUNS_PER_STEP = 2**11  # so that long data have fewer rows in a step
_FEW_ROWS = 4096  # with fewer, smaller networks are always tried
_OVERFITS = 0.05  # and with more, if so many nats for each target are surely overfitted
_NARROW = 16  # units in a small trunk
AFRESH = Schedule(precision=30.0, length=0.5)
_SMALL = 1 / 6  # of that precision, for the few weights of the runs' factors


class NetworkFit(NamedTuple):
    network: PosteriorNetwork
    log_density: float  # of a held-out target
    overfitting: float  # how much higher that is for those that it has seen, less its error


def held_out_rows(count: int) -> np.ndarray:
    """A mask. A row that is held out stays so when more are added."""
    return np.arange(count) % _HELD_OUT_STRIDE == 0


@program(effort="light")
def _log_posteriors(network: PosteriorNetwork, rows: Examples) -> Array:
    return network.log_posterior(network.heads(rows.inputs), rows.targets)


def rows_per_block(inputs: Inputs) -> int:
    return memory.power_of_two(_RUNS_PER_STEP / inputs.readings.shape[1], 16, ROWS_PER_STEP)


def log_posteriors(network: PosteriorNetwork, rows: Examples) -> np.ndarray:
    call = functools.partial(_log_posteriors, network)
    return in_blocks(call, rows_per_block(rows.inputs), rows).astype(float)


def _spread_sample(rows: Examples) -> Examples:
    count = len(rows.targets)
    return trees.take(rows, np.unique(np.linspace(0, count - 1, _MOST_WATCHED).astype(int)))


def fit_network(
    network: PosteriorNetwork,
    examples: Examples,
    is_held_out: np.ndarray,
    schedule: Schedule = AFRESH,
    may_shrink: bool = True,
) -> NetworkFit:
    """From its present weights. If it overfits, the runs' factors alone are tried too, and then
    those with a narrow trunk."""
    seen, watched = (trees.take(examples, rows) for rows in (~is_held_out, is_held_out))
    watched = _spread_sample(watched)
    schedule = schedule._replace(rows_per_step=rows_per_block(examples.inputs))

    def trained(start: PosteriorNetwork, schedule: Schedule) -> NetworkFit:
        best = descended(start, seen, lambda now: log_posteriors(now, watched).sum(), schedule)
        own, unseen = (log_posteriors(best, x) for x in (_spread_sample(seen), watched))
        error = (own.var() / len(own) + unseen.var() / len(unseen)) ** 0.5
        return NetworkFit(best, unseen.mean(), own.mean() - unseen.mean() - error)

    fits = [trained(network, schedule)]
    is_short = len(seen.targets) < _FEW_ROWS or fits[0].overfitting > _OVERFITS * network.dimension
    if may_shrink and is_short:
        small = schedule._replace(precision=_SMALL * schedule.precision, length=2 * schedule.length)
        fits.append(trained(network.with_trunk(0), small))
        fits.append(trained(fits[1].network.with_trunk(_NARROW), schedule))
    return max(fits, key=lambda fit: fit.log_density)
