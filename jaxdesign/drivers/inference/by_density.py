"""Posteriors from a density: the true likelihood, a fitted one, or a fitted joint mixture."""

from typing import Any

import jax
import numpy as np

from jaxdesign.abc import conditional_mixture, copula, tempered
from jaxdesign.abc.comparison import Comparison, bank
from jaxdesign.abc.source import Source
from jaxdesign.core import keys, trees, weights
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.errors import DesignError, all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief

_MOST_STAGES = 500
_CHUNK, _MOST_CHUNKS = 2**15, 256  # draws of the prior that are reweighted
_OVERSAMPLING = 4  # effective draws for each particle
_COMPILING_NANOSECONDS = 2e9
_IMPOSSIBLE = (
    "The likelihood is zero or NaN for every draw of the prior, such as theta = {}: the prior "
    "cannot reach the observed data. Check the data and log_likelihood, or widen the prior."
)


def temper(key: keys.Key, source: Source, likelihood: Any, count: int, ledger: Ledger) -> Particles:
    def advance(state: tempered.State, index: int) -> tuple[tempered.State, Any, int]:
        moved, info = tempered.step(keys.derive(key, 1 + index), state, source, likelihood)
        if not info.ess > 0 or index >= _MOST_STAGES:
            last = Particles(tempered.decode(source, state.latents))
            stalled = "Tempering stalled: the likelihood is too sharp or rough. Check its scale."
            raise DesignError(
                stalled
                if info.ess > 0
                else _IMPOSSIBLE.format(trees.show(trees.take(last.values, 0))),
                last,
            )
        return moved, (moved.temperature, *info), 0

    # One more stage at temperature 1 leaves distinct particles of equal weight.
    finished = lambda _, done: len(done) > 1 and done[-2][0] >= 1  # noqa: E731
    state, outputs = ledger.loop(
        tempered.init(source, keys.derive(key, 0), count=count),
        advance,
        finished,
        interruptible=True,
    )
    with np.errstate(divide="ignore"):
        particles = Particles(tempered.decode(source, state.latents), np.log(state.shares))
    columns = np.array(outputs, float).reshape(-1, 4).T
    particles.history = dict(zip(("temperature", "ess", "acceptance_rate"), columns))
    particles.num_failed = int(columns[3].sum())
    return particles


@program("count")
def _weigh(prior: Belief, likelihood: Any, key: keys.Key, *, count: int) -> tuple[PyTree, Array]:
    thetas = jax.vmap(prior.draw_theta)(batch_keys(key, count))
    return thetas, jax.vmap(likelihood.log_likelihood)(thetas)


def is_covered(
    key: keys.Key, prior: Belief, likelihood: Any, count: int, nanoseconds: float
) -> bool:
    """Whether `reweigh` would end before a sampler had compiled, at this cost for each draw."""
    chunks = min(_COMPILING_NANOSECONDS / (nanoseconds * _CHUNK), _MOST_CHUNKS / 4)
    if chunks < 1:
        return False
    logs = _weigh(prior, likelihood, keys.derive(key, -1), count=_CHUNK)[1].astype(float)
    size = weights.effective_size(np.where(logs < np.inf, logs, -np.inf))
    return bool(chunks * size > _OVERSAMPLING * count)


def reweigh(key: keys.Key, prior: Belief, likelihood: Any, count: int) -> Particles:
    """Importance sampling from the prior, resampled as it goes."""
    generator, chunk = keys.generator(key), _CHUNK
    kept, total, squares, failed = None, -np.inf, -np.inf, 0
    for index in range(_MOST_CHUNKS):
        thetas, logs = _weigh(prior, likelihood, keys.derive(key, index), count=chunk)
        failed += int(np.isnan(logs).sum())
        logs = np.where(logs < np.inf, logs, -np.inf).astype(float)
        if np.isfinite(logs).any():
            mass = np.logaddexp.reduce(logs)
            total, squares = (
                np.logaddexp(total, mass),
                np.logaddexp(squares, np.logaddexp.reduce(2 * logs)),
            )
            drawn = trees.take(thetas, generator.choice(chunk, count, p=weights.normalise(logs)))
            stays = generator.random(count) > np.exp(mass - total)
            kept = (
                drawn
                if kept is None
                else trees.take(trees.concatenate([drawn, kept]), np.arange(count) + count * stays)
            )
            if 2 * total - squares > np.log(_OVERSAMPLING * count):
                break
    if kept is None:
        raise DesignError(_IMPOSSIBLE.format(trees.show(trees.take(thetas, 0))))
    particles = Particles(kept)
    particles.num_failed = failed
    return particles


def _simulations(
    key: keys.Key, comparison: Comparison, ledger: Ledger, budget: int, most: int
) -> tuple[Any, ...]:
    """Coordinates and summaries from the prior, nearest first; the observed; the failures."""
    records = comparison.evidence.num_records
    total = int(np.clip((budget - ledger.num_simulations) // records, 32, most))
    width = jax.eval_shape(comparison.evidence.summaries).shape[0]
    chunk = 1 << int(np.log2(min(total, 2**15, max(2**22 // width, 32))))
    rows = []
    for index in range(total // chunk):
        thetas, *part, observed = bank(comparison, keys.derive(key, index), count=chunk)
        rows.append(part)
        ledger.spend(chunk * records)
    latents, summaries = trees.concatenate(rows)
    distances = np.sqrt(((summaries - observed) ** 2).mean(axis=1))
    order = np.argsort(distances)[: np.isfinite(distances).sum()]
    if comparison.reduction is not None and comparison.reduction.learned:
        local = len(observed) // 2  # the global summaries have served to order the rows
        summaries, observed = summaries[:, :local], observed[:local]
    if len(order) < 16:
        raise all_failed(describe_draw(trees.take(thetas, 0), comparison.evidence.first_design))
    return (
        latents[order],
        summaries[order],
        observed,
        len(distances) - len(order),
        distances[order[0]],
    )


def _smeared(generator: np.random.Generator, summaries: np.ndarray) -> np.ndarray:
    """Discrete or constant summaries, spread over their spacing so that they have a density."""
    smeared = summaries.astype(float)
    for column in smeared.T:
        levels, which = np.unique(column, return_inverse=True)
        if len(levels) < len(column) / 20:
            widths = np.gradient(levels)[which] if len(levels) > 1 else 1.0
            column += widths * generator.uniform(-0.4, 0.4, len(column))
    return smeared.astype(summaries.dtype)


def mixture(
    key: keys.Key, comparison: Comparison, count: int, ledger: Ledger, budget: int
) -> Particles:
    latents, summaries, observed, failed, nearest = _simulations(
        keys.derive(key, 0), comparison, ledger, budget, 2**19
    )
    generator = keys.generator(key)
    # Selecting on the summaries leaves the conditional as it is, and focuses the fit.
    size = min(max(len(latents) // 16, 1000), len(latents))
    rows = generator.permutation(np.arange(1 << size.bit_length() - 1))
    pairs = latents[rows], _smeared(generator, summaries[rows])
    thetas, supported = conditional_mixture.draw(
        keys.derive(key, 1), comparison.source, *pairs, observed, count=2 * count
    )
    if supported.sum() < count / 10:
        raise DesignError(
            "The fitted mixture lies outside the prior's support: the prior cannot reach the "
            'observed data. Widen it, or use method="pmc".'
        )
    particles = Particles(trees.take(thetas, np.resize(np.flatnonzero(supported), count)))
    particles.num_failed, particles.warnings = failed, _extrapolation(nearest)
    return particles


def _extrapolation(nearest: float) -> list[str]:
    if nearest < 1.5:
        return []
    return [
        "No simulation from the prior came near the observed data, so the fit extrapolates. The "
        'data may conflict with the prior; if not, use method="pmc".'
    ]


def fit_likelihood(
    key: keys.Key, comparison: Comparison, ledger: Ledger, budget: int
) -> tuple[Any, int, list[str]]:
    latents, summaries, observed, failed, nearest = _simulations(
        key, comparison, ledger, budget, 2**17
    )
    generator = keys.generator(key)
    # Rows are chosen on theta alone, which leaves the likelihood as it is: those where a normal
    # fitted to the nearest simulations is highest, relative to the prior.
    near = latents[: max(len(latents) // 100, min(len(latents), 20 * latents.shape[1]))].astype(
        float
    )
    precision = np.linalg.pinv(np.atleast_2d(np.cov(near.T)))
    offsets = latents - near.mean(axis=0)
    remoteness = ((offsets @ precision) * offsets).sum(axis=1)
    covers = (remoteness <= 2 * remoteness[: len(near)].max()).sum()
    pool = np.argsort(remoteness)[: max(covers, len(latents) // 4)]
    rows = generator.permutation(pool)[: 1 << (len(latents) // 4).bit_length() - 1]
    varied = np.ptp(summaries, axis=0) > 0
    fitted = copula.fit(
        comparison.source.coordinates,
        latents[rows],
        _smeared(generator, summaries[rows][:, varied]),
        observed[varied],
    )
    return fitted, failed, _extrapolation(nearest)
