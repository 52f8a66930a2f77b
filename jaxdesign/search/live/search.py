"""The next design, by a few generations of candidates that are jittered at every scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import hardware, keys, trees, weights
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import failures
from jaxdesign.estimators.importance.posteriors import missed_gain
from jaxdesign.estimators.terms import Outcomes, Scores
from jaxdesign.models.prior import Unweighted
from jaxdesign.samplers.filter import State
from jaxdesign.search.live.setup import RACING, SEARCHING, RoundSizes, Setup
from jaxdesign.spaces.runs import is_among

NUM_FINALISTS = 4
NUM_BATCHES = 4  # for each finalist: half to pick the winner, and half to report on it
_GENERATION = 48  # candidates
_NUM_PARENTS = 8
_MOST_COORDINATES, _MOST_REFINEMENTS = 12, 48
_SCATTERED_GENERATIONS = 2
_FINEST = 1e-5  # of a range: the smallest jitter, which float32 can still resolve
_SAMPLE = 8192
_SAMPLE_STRIDE = 5063  # odd, and near the golden section, so that any run of rows is well spread


class _Stratified(Unweighted):
    """Equally weighted particles, of which any run of rows is spread over them all."""

    def __init__(self, values: PyTree) -> None:
        self.values = values

    def draw_theta(self, key: keys.Key) -> PyTree:
        return trees.take(self.values, keys.index(key, _SAMPLE))

    def draws_at(self, key: keys.Key, positions: Array) -> PyTree:
        return trees.take(self.values, positions % _SAMPLE)


class Figures(NamedTuple):
    """Of one design on one batch of draws."""

    value: Array
    variance: Array  # of that value, apart from what the replicates share
    num_replicates: Array
    bound_gap: Array
    degeneracy: Array
    failed: Array  # the share of the replicates
    worst: Array  # of those that worked
    rank: Array  # the value with what its bound misses, or -inf where the design is not allowed

    def floored(self, floor: Array) -> "Figures":
        """With the failed replicates, which the figures have left out so far, at the floor."""
        value, rank = (failures.floored(x, self.failed, floor) for x in (self.value, self.rank))
        drop = jnp.where(self.failed > 0, jnp.maximum(self.value - floor, 0), 0)
        return self._replace(
            value=value,
            variance=self.variance
            + self.failed * (1 - self.failed) * drop**2 / self.num_replicates,
            rank=jnp.where((self.rank > -jnp.inf) & jnp.isfinite(rank), rank, -jnp.inf),
        )


class Finals(NamedTuple):
    """The finalists, best first, then the worst design that was tried."""

    coded: Array
    figures: Figures  # with axes (design, batch)


def is_thorough(setup: Setup) -> bool:
    """Whether so short a search can be trusted. With more coordinates it loses several per cent."""
    return setup.is_listed or setup.space.num_coordinates <= _MOST_COORDINATES


def _num_generations(setup: Setup) -> int:
    return _SCATTERED_GENERATIONS + 1 + min(setup.space.num_coordinates, _MOST_REFINEMENTS)


def num_simulations(setup: Setup) -> int:
    candidates = len(setup.bank) if setup.is_listed else _GENERATION * _num_generations(setup)
    jobs = {SEARCHING: candidates, RACING: NUM_BATCHES * (NUM_FINALISTS + 1)}
    estimators = {sizes: setup.estimator(setup.model.prior, sizes) for sizes in jobs}
    return sum(jobs[sizes] * x.simulations(x.batch_size) for sizes, x in estimators.items())


def _figures(scores: Scores, factors: Array) -> Figures:
    """Of the replicates that worked."""
    values, worked = scores.values, jnp.isfinite(scores.values)
    count = jnp.maximum(worked.astype(values.dtype).sum(), 1)

    def mean(each: Array) -> Array:
        return jnp.where(worked, each, 0).sum() / count

    return Figures(
        value=mean(values),
        variance=mean((values - mean(values)) ** 2) / len(values),
        num_replicates=jnp.asarray(len(values)),
        bound_gap=mean((scores.bound_gap * factors).sum(axis=1)),
        degeneracy=mean(scores.degeneracy.sum(axis=1)),
        failed=(~worked).astype(values.dtype).mean(),
        worst=jnp.where(worked, values, jnp.inf).min(),
        rank=mean(values + (missed_gain(scores.bound_gap) * factors).sum(axis=1)),
    )


def _scorer(
    key: keys.Key,
    setup: Setup,
    state: State,
    sample: PyTree,
    sizes: RoundSizes,
    excluded: Array | None,
) -> Callable[[Array], Figures]:
    estimator = setup.estimator(_Stratified(sample), sizes)
    truths = estimator.draw_truths(key, None)
    before = Outcomes(setup.model, estimator.belief, None, truths.subkeys, truths.thetas, None)
    history = (state.history.designs, state.num_rounds)
    estimator.terms = [term.for_round(key, before, *history) for term in estimator.terms]

    def figures(point: Array) -> Figures:
        design = setup.space.decode(point)
        scores = estimator.scores(truths.shared_key, estimator.outcomes(truths, design, None, None))
        total = _figures(scores, jnp.array(setup.factors))
        is_fit = jnp.isfinite(total.rank) & setup.space.allowed(design)
        if excluded is not None:
            is_fit &= ~is_among(design, excluded)
        return total._replace(rank=jnp.where(is_fit, total.rank, -jnp.inf))

    return figures


def _jittered(key: keys.Key, setup: Setup, point: Array, finest: Array) -> Array:
    """Normal steps on one log-uniform scale, or a fresh value for a coordinate."""
    size = len(point)
    depth, kind, place, fresh = keys.uniform(keys.derive(key, 0), (4,))
    is_picked = jnp.arange(size) == (place * size).astype(jnp.int32)
    step = 0.5 * finest**depth * keys.normal(keys.derive(key, 1), (size,))
    moved = jnp.clip(point + jnp.where((kind < 0.6) | is_picked, step, 0), 0, 1)
    is_exchange = kind > (0.85 if setup.space.continuous.all() else 0.4)
    return jnp.where(is_exchange, jnp.where(is_picked, fresh, point), moved)


def _evolved(
    key: keys.Key, setup: Setup, state: State, score: Callable[[Array], Figures]
) -> tuple[Array, Array, Array]:
    """The best designs of all generations, best first; the worst design; and the floor."""
    bank, slots = jnp.asarray(setup.bank), jnp.arange(_GENERATION)
    jitter = jax.vmap(_jittered, (0, None, 0, 0))
    offset = keys.index(key, len(bank))

    def generation(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        parents, ranks, worst, lowest, floor = carry
        subkeys = keys.derive(keys.derive(key, index), slots)
        scattered = bank[(offset + index * _GENERATION + slots) % len(bank)]
        known = jnp.clip(state.num_rounds, 1, len(state.recent))
        earlier = state.recent[jax.vmap(keys.index, (0, None))(subkeys, known)]
        is_first = index < _SCATTERED_GENERATIONS
        # The better parents have more children.
        chosen = parents[(_NUM_PARENTS * (slots / _GENERATION) ** 2).astype(jnp.int32)]
        origins = jnp.where(is_first, earlier, chosen)
        # Half of the steps stay coarse, as most utilities are smooth.
        finest = jnp.where(slots % 4 < 2, _FINEST, math.sqrt(_FINEST))
        children = jitter(keys.derive(subkeys, 1), setup, origins, finest)
        is_scattered = is_first & ((slots % 2 == 0) | (state.num_rounds == 0))
        children = jnp.where(is_scattered[:, None], scattered, children)
        figures = hardware.each(score, children)
        # The first generation is scattered over the space, so it serves as the pilot.
        floor = jnp.where(floor < jnp.inf, floor, figures.worst.min())
        found = figures.floored(floor).rank
        poorest = jnp.where(found > -jnp.inf, found, jnp.inf)
        worst = jnp.where(poorest.min() < lowest, children[poorest.argmin()], worst)
        coded, ranks = jnp.concatenate([parents, children]), jnp.concatenate([ranks, found])
        is_repeat = jnp.tril(ranks[:, None] == ranks[None], -1).any(axis=1)
        ranks, order = jax.lax.top_k(jnp.where(is_repeat, -jnp.inf, ranks), _NUM_PARENTS)
        return coded[order], ranks, worst, jnp.minimum(poorest.min(), lowest), floor

    nothing = jnp.full(_NUM_PARENTS, -jnp.inf, bank.dtype)
    start = (bank[:_NUM_PARENTS], nothing, bank[0], -nothing[0], -nothing[0])
    parents, _, worst, _, floor = jax.lax.fori_loop(0, _num_generations(setup), generation, start)
    return parents[:: _NUM_PARENTS // NUM_FINALISTS], worst, floor


def _listed(setup: Setup, score: Callable[[Array], Figures]) -> tuple[Array, Array, Array]:
    bank = jnp.asarray(setup.bank)
    figures = hardware.each(score, bank)
    floor = figures.worst.min()
    ranks = figures.floored(floor).rank
    worst = jnp.where(ranks > -jnp.inf, ranks, jnp.inf).argmin()
    return bank[jnp.argsort(-ranks)[jnp.arange(NUM_FINALISTS) % len(bank)]], bank[worst], floor


def finals(key: keys.Key, setup: Setup, state: State, excluded: Array | None = None) -> Finals:
    """`excluded` has a flat design in each row, or NaN."""
    sample_key, search_key, draw_key, race_key = keys.split(key, 4)
    picks = weights.resample(sample_key, state.log_weights, _SAMPLE)

    def sample(batch: Array | int) -> PyTree:
        rows = jnp.arange(_SAMPLE) + batch * (_SAMPLE // (NUM_BATCHES + 1))
        return trees.take(state.particles, picks[rows * _SAMPLE_STRIDE % _SAMPLE])

    score = _scorer(draw_key, setup, state, sample(NUM_BATCHES), SEARCHING, excluded)
    best, worst, floor = (
        _listed(setup, score) if setup.is_listed else _evolved(search_key, setup, state, score)
    )
    coded = jnp.concatenate([best, worst[None]])

    def race(batch: Array) -> Figures:
        return hardware.each(
            _scorer(keys.derive(race_key, batch), setup, state, sample(batch), RACING, excluded),
            coded,
        )

    figures = jax.tree.map(jnp.transpose, hardware.each(race, jnp.arange(NUM_BATCHES)))
    figures = figures.floored(floor)
    ranks = figures.rank[:NUM_FINALISTS, : NUM_BATCHES // 2].mean(axis=1)
    order = jnp.append(jnp.argsort(-ranks), NUM_FINALISTS)
    return Finals(coded[order], trees.take(figures, order))
