"""What the particle searches share: a weighted population of points that is heated step by step.

A step raises the temperature J, by a schedule or as far as the ESS allows, and reweights. Only
replicates that were not yet in use are drawn afresh. Each search then adds its own moves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees, weights
from jaxdesign.core.compilation import as_algorithm, batch_keys
from jaxdesign.core.errors import announce, check_count, check_number, check_option
from jaxdesign.core.memory import check_size
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.problem import Problem, up_to_date
from jaxdesign.samplers.designs import moves
from jaxdesign.samplers.designs.mueller_chain import checked_schedule
from jaxdesign.samplers.designs.proposals import ARCHIVE_SIZE, Adaptive, Tuning
from jaxdesign.samplers.designs.setup import build_target, coded_of
from jaxdesign.samplers.designs.target import Point, Tally, Target

_RETAINED = 0.7  # of the ESS, by an adaptive step
_LEAST_PRINTED_POWER = 0.6  # below a half, tempered densities give weights of infinite variance


class State(NamedTuple):
    position: PyTree
    log_weights: Array
    temperature: Array
    points: Point
    scale: Array
    step: Array


class Info(NamedTuple):
    temperature: Array
    ess: Array  # before resampling
    resampled: Array
    acceptance_rate: Array
    tally: Tally


class Settings(Struct):
    _static = ("num_particles", "joint", "resampling", "num_moves")

    def __init__(
        self,
        target: Target,
        *,
        num_particles: int = 1024,
        update: str = "split",
        schedule: Sequence[float] | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        rejection_control: float | None = None,
        num_moves: int = 2,
    ) -> None:
        check_option("update", update, moves.UPDATES)
        check_option("resampling", resampling, weights.SCHEMES)
        self.target, self.joint, self.resampling = target, update == "joint", resampling
        self.num_particles = check_size("num_particles", num_particles, 2, target.num_replicates)
        self.num_moves = check_count("num_moves", num_moves)
        self.schedule = (
            None if schedule is None else checked_schedule(schedule, target.num_replicates)
        )
        self.ess_threshold = check_number("ess_threshold", ess_threshold, 0, 1)
        self.rejection_control = (
            None
            if rejection_control is None
            else check_number("rejection_control", rejection_control, 0, 1)
        )


def total(tally: Tally) -> Tally:
    return Tally(*(count.sum(dtype=jnp.int32) for count in tally))


def init(coded: Array | None, key: keys.Key, settings: Settings) -> State:
    """At temperature zero. A batch of `coded` is taken as uniform; a single one joins one."""
    target, count = settings.target, settings.num_particles
    if coded is None or coded.ndim == 1:
        drawn = jax.vmap(target.space.draw_point)(batch_keys(key, count))
        coded = drawn if coded is None else drawn.at[0].set(coded)
    replicates = trees.zeros_like(jax.eval_shape(target.draw, key), len(coded))
    zero = jnp.zeros((), coded.dtype)
    scale = zero + 0.2 / target.space.dimension**0.5
    points = Point(coded, replicates)
    return State(
        target.space.decode(coded),
        jnp.zeros(len(coded)),
        zero,
        points,
        scale,
        jnp.zeros((), jnp.int32),
    )


def heat(key: keys.Key, state: State, settings: Settings, fractional: bool) -> tuple[State, Tally]:
    target, old = settings.target, state.points.replicates

    def fresh(subkey: keys.Key, coded: Array) -> tuple[Point, Tally]:
        return target.weigh(coded, target.draw(subkey))

    (_, new), tally = jax.vmap(fresh)(batch_keys(key, len(state.log_weights)), state.points.coded)
    before = target.powers(state.temperature)
    replicates = trees.select((before > 0)[None], old, new)

    def increments(temperature: Array) -> Array:
        after = target.powers(temperature)

        def of_point(own: Any) -> Array:
            change = target.contributions(own, after) - target.contributions(own, before)
            return jnp.where(
                after > before, jnp.nan_to_num(change, nan=-jnp.inf, neginf=-jnp.inf), 0
            ).sum()

        return jax.vmap(of_point)(replicates)

    def retains(rise: Array) -> Array:
        return (
            weights.retained_fraction(state.log_weights, increments(state.temperature + rise))
            > _RETAINED
        )

    if settings.schedule is not None:
        temperature = jnp.asarray(settings.schedule)[
            jnp.minimum(state.step, len(settings.schedule) - 1)
        ]
    else:
        # At most doubling gives the moves time to find narrow modes.
        limit = jnp.minimum(
            jnp.maximum(state.temperature, 1), target.num_replicates - state.temperature
        )
        # A floor on the rise bounds the number of steps, whatever the weights do.
        least = jnp.minimum(limit, jnp.maximum(state.temperature / 16, 0.25))
        temperature = state.temperature + jnp.maximum(weights.largest_step(retains, limit), least)
        if target.temper_densities:
            whole = jnp.ceil(temperature) - 1
            temperature = jnp.maximum(temperature, whole + _LEAST_PRINTED_POWER)
    if not fractional:
        temperature = jnp.ceil(temperature - 1e-3)
    temperature = jnp.minimum(temperature, target.num_replicates).astype(state.temperature.dtype)
    heated = state._replace(
        log_weights=state.log_weights + increments(temperature),
        temperature=temperature,
        points=Point(state.points.coded, replicates),
    )
    return heated, total(tally)


def control_rejections(key: keys.Key, log_weights: Array, quantile: Array) -> tuple[Array, Array]:
    """Liu's (2001) rejection control. Dropped particles make room for splits of the others."""
    survive_key, refill_key = keys.split(key, 2)
    shares, slots = weights.normalise(log_weights), jnp.arange(len(log_weights))
    threshold = jnp.quantile(shares, quantile)
    survives = keys.uniform(survive_key, shares.shape) * threshold < shares
    logs = jnp.where(survives, jnp.log(jnp.maximum(shares, threshold)), -jnp.inf)
    sources = jnp.where(
        survives, slots, weights.resample(refill_key, logs, len(slots), "multinomial")
    )
    return sources, (logs - jnp.log(jnp.zeros_like(logs).at[sources].add(1)))[sources]


def select(key: keys.Key, state: State, settings: Settings) -> tuple[State, Array, Array]:
    """Resample if the ESS is low. Also returns that ESS, and whether it was."""
    control_key, resample_key = keys.split(key, 2)
    count, ess = len(state.log_weights), weights.effective_size(state.log_weights)
    sources, logs = jnp.arange(count), state.log_weights
    if settings.rejection_control is not None:
        sources, logs = control_rejections(control_key, logs, settings.rejection_control)
    low = (weights.effective_size(logs) < settings.ess_threshold * count) & (ess > 0)
    picks = weights.resample(resample_key, logs, count, settings.resampling)
    sources = jnp.where(low, sources[picks], sources)
    logs = jnp.where(ess > 0, jnp.where(low, 0, logs - logs.max()), -jnp.inf)
    return state._replace(points=trees.take(state.points, sources), log_weights=logs), ess, low


def rejuvenate(key: keys.Key, state: State, settings: Settings) -> tuple[State, Array, Tally]:
    """Metropolis-Hastings moves, wide enough to cross between modes."""
    count = len(state.log_weights)

    def sweep(state: State, subkey: keys.Key) -> tuple[State, tuple[Array, Tally]]:
        archive_key, move_key = keys.split(subkey, 2)
        picks = weights.resample(archive_key, state.log_weights, ARCHIVE_SIZE)
        tuning = Tuning(state.scale, state.points.coded[picks])

        def one(key: keys.Key, point: Point) -> tuple[Point, moves.Outcome]:
            return moves.update(
                key, settings.target, point, state.temperature, Adaptive(), tuning, settings.joint
            )

        points, outcome = jax.vmap(one)(batch_keys(move_key, count), state.points)
        walked = (outcome.is_accepted & outcome.is_walk).sum() / jnp.maximum(
            outcome.is_walk.sum(), 1
        )
        # Under the joint update noise, not distance, is what lowers the acceptance.
        least = 0.2 / jnp.sqrt(state.temperature) if settings.joint else 1e-4
        scale = jnp.clip(state.scale * jnp.exp(1.5 * (walked - 0.35)), least, 0.5).astype(
            state.scale.dtype
        )
        return state._replace(points=points, scale=scale), (
            outcome.is_accepted.mean(),
            outcome.tally,
        )

    rates: Array
    tally: Tally
    state, (rates, tally) = jax.lax.scan(
        sweep, state, keys.derive(key, jnp.arange(settings.num_moves))
    )
    return state, rates.mean(), total(tally)


def finish(state: State, settings: Settings, *details: Any) -> tuple[State, Info]:
    position = settings.target.space.decode(state.points.coded)
    return state._replace(position=position, step=state.step + 1), Info(state.temperature, *details)


def as_kernel(
    step: Callable[..., Any],
    problem: Problem,
    num_replicates: int,
    on_negative: str,
    options: dict[str, Any],
    temper_densities: bool = False,
) -> Any:
    problem = up_to_date(problem)
    target, warnings = build_target(
        problem, num_replicates, on_negative, resample_poor_weights=not temper_densities
    )
    if temper_densities:
        target = with_tempered_densities(target)
    announce(warnings)
    convert = functools.partial(coded_of, problem.space, batch=True)
    return as_algorithm(init, step, Settings(target, **options), convert)


def with_tempered_densities(target: Target) -> Target:
    if target.estimator.model.log_likelihood is None or not target.belief.has_density:
        raise ValueError(
            "temper_densities=True needs a log_likelihood and a belief with a density. Leave it "
            "False to temper the utility alone."
        )
    return target._replace(temper_densities=True)
