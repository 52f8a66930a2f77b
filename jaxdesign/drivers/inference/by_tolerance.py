"""Running the ABC kernels until a tolerance is met or the budget is spent."""

from typing import Any

import jax
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.checkpoint_files import SAMPLERS
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.struct import Array
from jaxdesign.models.particles import Particles
from jaxdesign.samplers.abc import (
    cloud,
    markov_chain,
    population_monte_carlo,
    rejection_sampling,
    sequential_monte_carlo,
)
from jaxdesign.samplers.abc.cloud import Info, Settings, State

_STEPS = {
    "rejection": rejection_sampling.step,
    "mcmc": markov_chain.step,
    "pmc": population_monte_carlo.step,
    "smc": sequential_monte_carlo.step,
}
_MOST_GENERATIONS = 300
_MARGIN = 1.1  # on the predicted cost of a generation
_MOST_SHARE = 0.8  # a generation that admits more of the last one is not worth its cost
_init = program()(cloud.init)


@program("method")
def _steps(
    key: keys.Key, state: State, settings: Settings, count: Array, *, method: str
) -> tuple[State, Info]:
    """`count` steps. The info is the last one's, with totals and a mean acceptance."""
    step = jax.jit(_STEPS[method])

    def advance(index: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = step(keys.derive(key, index), carry[0], settings)
        summed = info._replace(
            acceptance_rate=carry[1].acceptance_rate
            + info.acceptance_rate / count.astype(info.acceptance_rate.dtype),
            num_simulations=carry[1].num_simulations + info.num_simulations,
            num_failed=carry[1].num_failed + info.num_failed,
        )
        return state, summed

    blank = trees.zeros_like(jax.eval_shape(step, key, state, settings)[1])
    return jax.lax.fori_loop(0, count, advance, (state, blank))


def as_particles(state: State, infos: list[Info], method: str) -> Particles:
    particles = Particles(state.position, state.log_weights)
    particles.method, particles.tolerance = method, float(state.tolerance)
    particles.num_failed = sum(int(info.num_failed) for info in infos)
    names = ("tolerance", "acceptance_rate", "ess", "num_simulations")
    particles.history = {name: np.array([getattr(info, name) for info in infos]) for name in names}
    return particles


def _descend(
    key: keys.Key, method: str, settings: Settings, ledger: Ledger, budget: int
) -> tuple[State, list[Info]]:
    records = settings.comparison.observations.num_records
    goal = np.asarray(
        settings.least if settings.tolerances is None else settings.tolerances[-1],
        trees.real_dtype(),
    )
    state = _init(None, keys.derive(key, 0), settings)
    ledger.spend(state.distances.size * records)
    if np.isnan(state.distances).all():
        design = settings.comparison.observations.first_design
        raise all_failed(describe_draw(trees.take(state.position, 0), design))
    smallest = settings.batch_size if method != "smc" else state.distances.size

    least_share = 0.0  # set from the outputs before each step, so that a resumed run has it too

    def left() -> int:
        return min((budget - ledger.num_simulations) // records, 2**30)

    def advance(state: State, index: int) -> tuple[State, Any, int]:
        count = min(left() // smallest, 2**index, 8) if method == "rejection" else 1
        allowed = settings._replace(allowance=np.int32(left()), least_share=least_share)
        state, info = _steps(
            keys.derive(key, 1 + index), state, allowed, np.int32(count), method=method
        )
        return state, tuple(info), int(info.num_simulations) * records

    def finished(state: State, outputs: list[Any]) -> bool:
        nonlocal least_share
        met = state.tolerance <= goal
        if method == "pmc" and settings.tolerances is not None:
            met = state.step >= len(settings.tolerances)
        if met or left() < smallest:
            return True
        if method == "rejection" or not outputs:
            return False
        last = Info(*outputs[-1])
        # An automatic schedule does not begin a generation that it could hardly finish.
        cost = int(last.num_simulations) / left()
        least_share = _MARGIN * cost  # admitting a share multiplies the acceptance by about as much
        too_dear = settings.tolerances is None and (
            least_share > _MOST_SHARE if method == "pmc" else cost > 1
        )
        return not last.completed or too_dear or len(outputs) >= _MOST_GENERATIONS

    state, outputs = ledger.run_sampler(state, advance, finished, interruptible=True)
    return state, [Info(*output) for output in outputs]


def _unmet(
    state: State, infos: list[Info], method: str, goal: float, ledger: Ledger
) -> DesignError:
    nearest = np.nanmin(state.distances)
    return DesignError(
        f"The tolerance {goal:g} was not met within {ledger.num_simulations:,} simulations: the "
        f"run reached {state.tolerance:.3g}, and its nearest simulation {nearest:.3g}. If that is "
        "far, the prior cannot reach the observed data. Otherwise raise the tolerance or the "
        "budget, or leave tolerances out. The error's state holds the last good particles.",
        as_particles(state, infos, method),
    )


def by_tolerance(
    key: keys.Key, method: str, settings: Settings, ledger: Ledger, budget: int
) -> Particles:
    if method == "mcmc":
        return _chains(key, settings, ledger, budget)
    state, infos = _descend(key, method, settings, ledger, budget)
    if (
        settings.tolerances is not None
        and state.tolerance > settings.tolerances[-1]
        and not ledger.interrupted
    ):
        raise _unmet(state, infos, method, settings.tolerances[-1], ledger)
    return as_particles(state, infos, method)


def _chains(key: keys.Key, settings: Settings, ledger: Ledger, budget: int) -> Particles:
    """Chains start from a small SMC sample at their tolerance, so they need little warm-up."""
    count = min(settings.num_particles, max(settings.num_particles // 8, 64))
    few = settings._replace(num_particles=count)
    state, infos = _descend(
        keys.derive(key, 0),
        "smc",
        few,
        ledger,
        ledger.num_simulations + (budget - ledger.num_simulations) // 16,
    )
    if settings.tolerances is not None and state.tolerance > settings.tolerances[-1]:
        raise _unmet(state, infos, "mcmc", settings.tolerances[-1], ledger)
    shares = np.exp(state.log_weights.astype(float))
    picks = keys.generator(key).choice(count, count, p=shares / shares.sum())
    state = jax.tree.map(lambda leaf: leaf[picks] if leaf.ndim else leaf, state)
    few = few._replace(tolerances=state.tolerance[None])
    draws = -(-settings.num_particles // count)
    records = settings.comparison.observations.num_records
    affordable = (budget - ledger.num_simulations) // (state.distances.size * records * (draws + 1))
    rate = next((float(info.acceptance_rate) for info in infos[::-1] if info.completed), 1.0)
    thin = int(max(min(affordable, 8 / max(rate, 1e-4)), 1))

    def advance(state: State, index: int) -> tuple[State, Any, int]:
        state, info = _steps(keys.derive(key, 1 + index), state, few, np.int32(thin), method="mcmc")
        return (
            state,
            (tuple(info), jax.tree.leaves(state.position)),
            int(info.num_simulations) * records,
        )

    def is_finished(state: State, outputs: list[Any]) -> bool:
        return (
            len(outputs) > draws
            or budget - ledger.num_simulations < thin * state.distances.size * records
        )

    state, outputs = ledger.run_sampler(
        state, advance, is_finished, name=SAMPLERS[1], interruptible=True
    )
    leaves = trees.concatenate(
        [output[1] for output in outputs[1:]] or [jax.tree.leaves(state.position)]
    )
    thetas = trees.take(
        jax.tree.unflatten(jax.tree.structure(state.position), leaves),
        slice(-settings.num_particles, None),
    )
    infos += [Info(*output[0]) for output in outputs]
    particles = as_particles(state._replace(position=thetas, log_weights=None), infos, "mcmc")
    if outputs and thin * sum(output[0][1] for output in outputs) < 3:
        particles.warnings = [
            'The chains are stuck: they hardly moved. Raise the budget, or use method="pmc".'
        ]
    return particles
