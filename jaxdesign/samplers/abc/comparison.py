"""How far a simulation is from the observed data.

With the user's tolerances, the distance is in the summaries' own units. Otherwise each summary is
measured in its noise, the spread that is left when theta is known, so that one tolerance suits
every problem. Long data are first reduced by regression (Fearnhead and Prangle 2012).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.beliefs.observations import Observations, root_mean_square
from jaxdesign.core import keys, precision, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.core.user_code import UserCode, current, hold_function
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.samplers.abc import summary_learning
from jaxdesign.samplers.abc.source import Source

AUTOMATIC_TOLERANCE = 0.2  # in noise sds; it widens a normal posterior by about 1%
_GLOBAL_WEIGHT = 0.15  # of the global summaries, which only keep far thetas out


class Reduction(NamedTuple):
    warp: Warp
    learned: tuple[summary_learning.Summaries, ...]  # none, if the data are short
    scales: Array


def reduce(reduction: Reduction | None, raw: Array) -> Array:
    if reduction is None:
        return raw
    if not reduction.learned:
        return reduction.warp.forward(raw) / reduction.scales
    parts = [summaries.of(raw) for summaries in reduction.learned]
    return trees.namespace(raw).concatenate(parts, axis=-1) / reduction.scales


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


@program()
def _repeat(observations: Observations, thetas: PyTree) -> Array:
    subkeys = keys.derive(keys.PILOT, jnp.arange(trees.length(thetas)))
    return over_rows(observations.simulate, subkeys, thetas)


def calibrated(
    key: keys.Key, comparison: Comparison, ledger: Ledger, budget: int
) -> tuple[Comparison, list[str]]:
    """The comparison with summaries and scales chosen from simulations, and any conflict seen."""
    dimension = comparison.source.coordinates.dimension
    width = jax.eval_shape(comparison.observed).shape[0]
    learns = width > max(dimension + 1, 3) and (
        comparison.observations.model.summary is None or width > 2 * dimension + 2
    )
    count = 1 << int(
        np.log2(np.clip(budget / 8, 16, min(2**15 if learns else 2**13, 2**24 / width)))
    )
    ledger.spend(count * comparison.observations.num_records)
    thetas, latents, raw, observed = bank(comparison, key, count=count)
    worked = np.flatnonzero(np.isfinite(raw).all(axis=1))
    if len(worked) < 4:
        raise all_failed(describe_draw(trees.take(thetas, 0), comparison.observations.first_design))
    precision.check_draws("The simulated data", raw)
    raw, latents, observed = (x.astype(float) for x in (raw[worked], latents[worked], observed))
    reduction = Reduction(fit_warp(raw[None, :2048]), (), np.ones(()))
    if learns:
        reduction = reduction._replace(
            learned=(summary_learning.learn(reduction.warp, raw, latents),)
        )
    summaries, centre = reduce(reduction, raw), reduce(reduction, observed)
    near = _nearest(summaries, centre, max(count // 32, 16))
    near = np.repeat(np.resize(near, count // 2 if learns else max(count // 16, 16)), 2)
    ledger.spend(len(near) * comparison.observations.num_records)
    again = _repeat(comparison.observations, trees.take(thetas, worked[near])).astype(float)
    importance = np.ones(summaries.shape[1])
    if learns:
        # Near the posterior a line serves far better than across the whole prior.
        usable = np.isfinite(again).all(axis=1)
        local = summary_learning.learn(
            reduction.warp, again[usable], latents[near][usable], refits=4
        )
        reduction = reduction._replace(learned=(local, *reduction.learned))
        importance = np.concatenate([importance, _GLOBAL_WEIGHT * importance])
    again = reduce(reduction, again)
    gaps = np.nan_to_num(again[::2] - again[1::2], posinf=0, neginf=0)
    noise = np.sqrt((np.minimum(gaps**2, np.quantile(gaps**2, 0.99, axis=0))).mean(axis=0) / 2)
    scales = np.maximum(noise, 1e-3 * reduce(reduction, raw[:4096]).std(axis=0))
    # A summary that was dropped is always zero, and must not dilute the mean square.
    scales = np.where(
        scales > 0, scales / importance * np.mean((scales > 0) * importance**2) ** 0.5, 1
    )
    real = trees.real_dtype()
    reduction = jax.tree.map(lambda leaf: leaf.astype(real), reduction._replace(scales=scales))
    return comparison._replace(reduction=reduction), _conflict(raw, observed)


def _conflict(raw: np.ndarray, observed: np.ndarray) -> list[str]:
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
