"""Fitting an emulator of one structure, and judging it on held-out simulations."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdesign.core import memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.networks import Schedule, descended
from jaxdesign.core.struct import Array
from jaxdesign.likelihoods.arrangement import design_rows
from jaxdesign.likelihoods.emulator import residuals
from jaxdesign.likelihoods.emulator.network import Emulator, Inputs, before
from jaxdesign.likelihoods.emulator.simulations import Batch, Simulations
from jaxdesign.models.programs import in_blocks

_MOST_WATCHED = 512  # held-out simulations that judge each stretch of training
_MOST_EXAMINED = 2**15  # runs
_SURE, _SUGGESTIVE = 3.5, 1.0  # standard errors
_AFRESH = Schedule()


class Fit(NamedTuple):
    """An emulator, and how it does on simulations that it has not seen."""

    emulator: Emulator
    log_density: float  # of one simulation
    overfitting: float  # how much higher that is on the simulations that it has seen
    noise_ratio: float  # its variance of a reading over the simulator's; NaN without pairs
    dependence: float  # nats between the readings of a simulation, that it surely leaves out
    num_simulations: int
    num_held_out: int
    hints_at_memory: bool = False  # whether the nearest run that it does not see shares the noise
    missed_peak: np.ndarray | None = None  # a run near which it has smoothed a feature away
    missed_carry_over: np.ndarray | None = None  # and one that disturbs the next, unknown to it
    misses_limit: bool = False  # whether the noise has a hard limit that it does not know


class _Rows(NamedTuple):
    inputs: Inputs
    readings: Array


def run_rows(designs: Any, num_runs: int) -> np.ndarray:
    """With axes (design, run, coordinate)."""
    return design_rows(designs, num_runs, is_batch=True).astype(float)


def _rows(emulator: Emulator, simulations: Simulations) -> _Rows:
    """With a row for each run of each simulation."""
    places, real = emulator.arrangement.places, trees.real_dtype()
    readings = simulations.readings[:, places]
    thetas = emulator.theta_inputs(trees.flatten_rows(simulations.thetas))
    inputs = Inputs(
        np.repeat(thetas[:, None], len(places), axis=1),
        emulator.run_inputs(run_rows(simulations.designs, len(places))),
        before(readings) if emulator.is_markov else None,
    )
    return jax.tree.map(lambda x: x.reshape(-1, x.shape[2]).astype(real), _Rows(inputs, readings))


@program(effort="none")
def _judged(emulator: Emulator, rows: _Rows, levels: Array) -> tuple[Array, Array]:
    given = emulator.parameters(*rows)
    return emulator.law.log_probs(given, rows.readings), emulator.law.normal_scores(
        given, rows.readings, levels
    )


def _scores(emulator: Emulator, rows: _Rows, is_spread: bool = True) -> tuple[float, np.ndarray]:
    """The mean log density of a simulation, and normal scores with axes (simulation, reading).

    Unless a discrete reading `is_spread` over its cell, one that was certain scores zero.
    """
    levels = np.random.default_rng(0).random(rows.readings.shape).astype(rows.readings.dtype)
    levels = levels if is_spread else np.full_like(levels, 0.5)
    block = memory.rows_per_chunk(64 * rows.readings.shape[1], 1024)
    logs, scores = in_blocks(lambda *part: _judged(emulator, *part), block, rows, levels)
    size = emulator.arrangement.places.size
    return float(logs.reshape(-1, size).sum(axis=1).mean()), scores.reshape(-1, size).astype(float)


def correlation_nats(columns: np.ndarray) -> float:
    """What the columns' correlations amount to, less three standard errors."""
    count, size = columns.shape
    if size < 2 or count < 8:
        return 0.0
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(np.corrcoef(columns.T))
    pairs, next_door = correlations[np.triu_indices(size, 1)], np.diag(correlations, 1)
    # A weak dependence that all pairs share, or all neighbours, shows in their mean.
    sure = (
        max(abs(x.mean()) - 3.5 / (count * len(x)) ** 0.5, 0) ** 2 * len(x)
        for x in (pairs, next_door)
    )
    excess = (pairs**2 - 1 / (count - 1)).sum() - 4 * (2 * len(pairs)) ** 0.5 / count - 4 / count
    return max(0.0, excess / 2, *(nats / 2 for nats in sure))


def _dependence(scores: np.ndarray) -> float:
    """Between the columns or their sizes."""
    return max(correlation_nats(scores), correlation_nats(np.abs(scores)))


def _lagged(scores: np.ndarray, lag: int) -> float:
    """How many standard errors from zero the correlation of readings so far apart is."""
    products = (scores[:, lag:] * scores[:, :-lag]).sum(axis=1)
    return float(abs(products.sum()) / (np.linalg.norm(products) + 1e-30))


def log_density(emulator: Emulator, simulations: Simulations) -> float:
    """The mean over these simulations."""
    return _scores(emulator, _rows(emulator, simulations))[0]


def unlearned_region(emulator: Emulator, batch: Batch, most_ratio: float) -> np.ndarray | None:
    """A run around which the batch's pairs show a noise ratio over `most_ratio`."""
    count, half = len(batch.simulations.readings), batch.num_held_out // 2
    num_runs = emulator.arrangement.num_runs
    firsts = count - 2 * half + np.arange(min(half, max(_MOST_EXAMINED // num_runs, 1)))
    pairs = trees.take(batch.simulations, np.append(firsts, firsts + half))
    rows = _rows(emulator, pairs)
    scores = np.nan_to_num(_scores(emulator, rows)[1]).reshape(2, -1, rows.readings.shape[1])
    runs = np.concatenate(run_rows(pairs.designs, num_runs)[: len(firsts)])
    return residuals.unlearned_region(scores[0], scores[1], runs, most_ratio)


def examined(fit: Fit, batch: Batch) -> Fit:
    """With what its residuals show. The first simulations are those that cover the space."""
    num_runs = fit.emulator.arrangement.num_runs
    simulations = trees.take(batch.simulations, slice(max(_MOST_EXAMINED // num_runs, 1)))
    rows = _rows(fit.emulator, simulations)
    scores = np.nan_to_num(_scores(fit.emulator, rows)[1]).reshape(rows.readings.shape)
    runs = np.concatenate(run_rows(simulations.designs, num_runs))
    thetas, later = rows.inputs.theta.astype(float), np.flatnonzero(np.arange(len(runs)) % num_runs)
    peak, carry_over = residuals.missed_peak(scores, thetas, runs), None
    if peak is None and len(later):
        carry_over = residuals.missed_peak(scores[later], thetas[later], runs[later - 1])
    return fit._replace(
        missed_peak=peak,
        missed_carry_over=carry_over,
        misses_limit=residuals.has_hard_limit(scores, runs),
    )


def trained(emulator: Emulator, batch: Batch, schedule: Schedule = _AFRESH) -> Fit:
    """From its present weights."""
    count, runs = len(batch.simulations.readings), emulator.arrangement.num_runs
    rows, num_seen = _rows(emulator, batch.simulations), (count - batch.num_held_out) * runs
    held_out = trees.take(rows, slice(num_seen, None))
    num_watched = min(batch.num_held_out, _MOST_WATCHED)
    watched = trees.take(held_out, slice(num_watched * runs))
    best = descended(
        emulator,
        trees.take(rows, slice(num_seen)),
        lambda now: num_watched * _scores(now, watched)[0],
        schedule,
    )
    log_fit, scores = _scores(best, held_out)
    ratio, noise = np.nan, scores
    if batch.is_paired:
        first, second = np.split(scores, 2)
        noise = first - second
        ratio = (first**2 + second**2).mean() / (noise**2).mean()
    recent = trees.take(rows, slice(max(num_seen - 2048 * runs, 0), num_seen))
    seen, leftovers = _scores(best, recent, is_spread=False)
    # The many residuals mix noise with the fit's error. The few pairs are noise alone.
    fresh = _scores(best, held_out, is_spread=False)[1]
    lag = best.arrangement.places.shape[1] * (2 if best.is_markov else 1)
    if batch.is_paired:
        fresh = np.subtract(*np.split(fresh, 2))
    hints = _lagged(leftovers, lag) > _SURE and _lagged(fresh, lag) > _SUGGESTIVE
    return Fit(
        best,
        log_fit,
        seen - log_fit,
        float(ratio),
        _dependence(noise),
        count,
        batch.num_held_out,
        hints,
    )
