"""How far a simulation is from the observed data.

With the user's tolerances, the distance is in the summaries' own units. Otherwise each summary is
measured in its noise, the spread that is left when theta is known, so that one tolerance suits
every problem. Long data are first reduced by the posterior network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.observations import Observations, observed_summaries, root_mean_square
from jaxdesign.core import keys, precision, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.user_code import UserCode, current, hold_function
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.samplers.abc import network_rounds
from jaxdesign.samplers.abc.draws import repeats
from jaxdesign.samplers.abc.source import Source

AUTOMATIC_TOLERANCE = 0.2  # in noise sds; it widens a normal posterior by about 1%
_GLOBAL_WEIGHT = 0.15  # of the global summaries, which only keep far thetas out
_MOST_LEARNED_FROM = 2**14  # simulations in each of the two rounds


class Reduction(NamedTuple):
    warp: Warp | None  # of short data
    learned: tuple[network_rounds.Summaries, ...]  # of long data: near them, and under the prior
    scales: Array


def reduce(reduction: Reduction | None, raw: Array) -> Array:
    if reduction is None:
        return raw
    if reduction.warp is not None:
        return reduction.warp.forward(raw) / reduction.scales
    return jnp.concatenate([part.of(raw) for part in reduction.learned]) / reduction.scales


class Comparison(Struct):
    def __init__(self, observations: Observations, source: Source, distance: Any = None) -> None:
        self.observations, self.source = observations, source
        self.metric = UserCode(root_mean_square)
        if distance is not None:
            self.metric = current(
                hold_function("distance", distance, "(simulated, observed) -> scalar")
            )
            observations.check_distance(self.metric)
        self.reduction: Reduction | None = None

    @property
    def is_plain(self) -> bool:
        return self.metric.value is root_mean_square

    def simulate(self, key: keys.Key, theta: PyTree) -> Array:
        return reduce(self.reduction, self.observations.simulate(key, theta))

    def observed(self) -> Array:
        return reduce(self.reduction, self.observations.summaries())

    def distance(self, key: keys.Key, theta: PyTree) -> Array:
        """NaN marks a failed simulation, which no tolerance accepts."""
        raw = self.observations.simulate(key, theta)
        found = self.metric(reduce(self.reduction, raw), self.observed())
        return jnp.where(jnp.isfinite(raw).all(), jnp.asarray(found, raw.dtype), jnp.nan)

    def distances(self, key: keys.Key, theta: PyTree, count: int) -> Array:
        return jax.vmap(self.distance, (0, None))(keys.derive(key, jnp.arange(count)), theta)


@program("count")
def bank(comparison: Comparison, key: keys.Key, *, count: int) -> tuple[PyTree, ...]:
    """Thetas from the prior, their coordinates, their summaries, and the observed summaries."""
    subkeys = batch_keys(key, count)
    thetas, latents = over_rows(comparison.source.draw, keys.derive(subkeys, 0))
    return (
        thetas,
        latents,
        over_rows(comparison.simulate, keys.derive(subkeys, 1), thetas),
        comparison.observed(),
    )


def _nearest(summaries: np.ndarray, observed: np.ndarray, count: int) -> np.ndarray:
    spread = np.subtract(*np.quantile(summaries, [0.9, 0.1], axis=0))
    spread = np.where(spread > 0, spread, summaries.std(axis=0) + 1e-30)
    return np.argsort((((summaries - observed) / spread) ** 2).sum(axis=1), kind="stable")[:count]


def has_long_data(comparison: Comparison) -> bool:
    """Whether they have more numbers than a distance can do justice to."""
    dimension, observations = comparison.source.coordinates.dimension, comparison.observations
    width = jax.eval_shape(observations.summaries).shape[0]
    is_chosen = observations.model.summary is not None and width <= 2 * dimension + 2
    return width > max(dimension + 1, 3) and not is_chosen


def _learned(
    key: keys.Key, comparison: Comparison, ledger: Ledger, budget: int
) -> tuple[Comparison, list[str]]:
    observations, source = comparison.observations, comparison.source
    counts = [int(np.clip(budget // 8, 32, _MOST_LEARNED_FROM))] * 2
    found = list(network_rounds.rounds(key, observations, source, ledger, counts))
    # A mean square over four numbers for each parameter, of which one counts in full.
    scales = np.repeat([0.5, 0.5 / _GLOBAL_WEIGHT], 2 * source.coordinates.dimension)
    learned = found[-1].summaries, found[0].summaries
    reduction = Reduction(None, learned, scales.astype(trees.real_dtype()))
    doubts = conflicts(found[0].raw.astype(float), observed_summaries(observations))
    return comparison._replace(reduction=reduction), doubts


def calibrated(
    key: keys.Key, comparison: Comparison, ledger: Ledger, budget: int
) -> tuple[Comparison, list[str]]:
    """The comparison with summaries and scales chosen from simulations, and any conflict seen."""
    if has_long_data(comparison):
        return _learned(key, comparison, ledger, budget)
    count = 1 << int(np.log2(np.clip(budget / 8, 16, 2**13)))
    ledger.spend(count * comparison.observations.num_records)
    thetas, _, raw, observed = bank(comparison, key, count=count)
    worked = np.flatnonzero(np.isfinite(raw).all(axis=1))
    if len(worked) < 4:
        raise all_failed(describe_draw(trees.take(thetas, 0), comparison.observations.first_design))
    precision.check_draws("The simulated data", raw)
    raw, observed = raw[worked].astype(float), observed.astype(float)
    warp = fit_warp(raw[None, :2048])
    near = _nearest(warp.forward(raw), warp.forward(observed), max(count // 32, 16))
    near = np.repeat(np.resize(near, max(count // 16, 16)), 2)
    again = repeats(keys.PILOT, comparison.observations, trees.take(thetas, worked[near]), ledger)
    again = warp.forward(again.astype(float))
    gaps = np.nan_to_num(again[::2] - again[1::2], posinf=0, neginf=0)
    noise = np.sqrt((np.minimum(gaps**2, np.quantile(gaps**2, 0.99, axis=0))).mean(axis=0) / 2)
    scales = np.maximum(noise, 1e-3 * warp.forward(raw[:4096]).std(axis=0))
    # A summary that never varies must not dilute the mean square.
    scales = np.where(scales > 0, scales * np.mean(scales > 0) ** 0.5, 1)
    reduction = Reduction(warp, (), scales.astype(trees.real_dtype()))
    return comparison._replace(reduction=reduction), conflicts(raw, observed)


def conflicts(raw: np.ndarray, observed: np.ndarray) -> list[str]:
    """Whether the observed data are further from the simulations than these are from each other."""
    spread = raw.std(axis=0)
    if ((spread == 0) & (np.abs(observed - raw[0]) > 1e-5 * np.abs(raw[0]))).any():
        return [CONFLICT]
    rows = (
        np.concatenate([observed[None], raw[:4096]])[:, :512]
        / np.where(spread > 0, spread, 1)[:512]
    )
    rows -= rows.mean(axis=0)
    norms = (rows**2).sum(axis=1)
    squares = norms[:1024, None] + norms[None, 1:] - 2 * rows[:1024] @ rows[1:].T
    gaps = np.partition(squares, 2, axis=1)[:, 2]
    return [CONFLICT] if len(raw) > 200 and gaps[0] > gaps[1:].max() + 1e-9 else []


CONFLICT = (
    "The observed data conflict with the prior: hardly any simulation from it resembles them. "
    "Check the data's units and the simulator, or widen the prior."
)
