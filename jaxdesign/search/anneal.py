"""The paper's samplers as optimisers: run until J is large, then take the clusters."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdesign.core import keys, memory, trees, weights
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, check_count, design_doubt
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.samplers.designs import importance_resampling, population, stretches, tempering
from jaxdesign.samplers.designs.mueller_chain import Chain
from jaxdesign.samplers.designs.proposals import as_proposer
from jaxdesign.samplers.designs.setup import made_positive
from jaxdesign.samplers.designs.target import Target
from jaxdesign.search.stage import Candidates, Stage
from jaxdesign.search.tournament import ranked
from jaxdesign.spaces import points
from jaxdesign.spaces.base import Space

STEPS: dict[str, Callable[..., Any]] = {
    "sir": importance_resampling.sir_step,
    "resampling_markov": importance_resampling.resampling_markov_step,
    "smc": tempering.step,
}
_PARTICLE_OPTIONS = {
    "num_replicates", "num_particles", "update", "schedule", "resampling", "ess_threshold",
    "rejection_control", "num_moves",
}  # fmt: skip
OPTIONS = {
    "mueller": {
        "num_replicates",
        "num_chains",
        "num_steps",
        "update",
        "schedule",
        "proposal",
        "step_size",
    },
    "sir": _PARTICLE_OPTIONS,
    "resampling_markov": _PARTICLE_OPTIONS,
    "smc": _PARTICLE_OPTIONS | {"temper_densities"},
}
# Options that fix the amount of work, and so take precedence over the budget.
SIZES = {"num_replicates", "num_particles", "num_chains", "num_steps", "schedule"}
_USUAL_STAGES = 12
_init = program()(population.init)


@program("method")
def _step(
    key: keys.Key, state: population.State, settings: population.Settings, *, method: str
) -> Any:
    return STEPS[method](key, state, settings)


class _Crowd(NamedTuple):
    coded: np.ndarray
    log_weights: np.ndarray
    doubts: list[str]


def _chains(
    key: keys.Key,
    scorer: Scorer,
    target: Target,
    starts: np.ndarray,
    allowance: float,
    options: Any,
) -> _Crowd:
    per_point = 2 * target.simulations_per_point
    count = check_count(
        "num_chains", options.get("num_chains", int(np.clip(allowance / per_point / 200, 2, 32)))
    )
    steps = check_count(
        "num_steps", options.get("num_steps", int(np.clip(allowance / per_point / count, 4, 2000)))
    )
    proposer = as_proposer(options.get("proposal"), options.get("step_size"), scorer.space)
    chain = Chain(
        target,
        proposer,
        options.get("update", "split"),
        steps,
        options.get("schedule", "logarithmic"),
    )
    start_key, step_key = keys.split(key, 2)
    coded = starts[np.arange(count) % len(starts)].astype(trees.real_dtype())
    scorer.ledger.require(count * per_point)
    states, tally = stretches.start_chains(chain, start_key, coded, count=count)
    scorer.ledger.spend(max(tally.scored.sum(), count * target.num_replicates))
    length = min(-(-steps // 16), 256)

    def advance(states: Any, _: int) -> tuple[Any, Any, int]:
        todo = min(length, steps - int(states.step[0]))
        used = todo * count * per_point
        scorer.ledger.require(used)
        kept = np.linspace(0, todo - 1, 4).astype(np.int32)
        states, stretch = stretches.run_chains(
            chain, step_key, states, np.int32(todo), kept, capacity=256
        )
        return (
            states,
            (stretch.coded, stretch.num_accepted.mean() / todo, states.step[0], used),
            used,
        )

    before = scorer.ledger.num_simulations
    _, outputs = scorer.ledger.run_sampler(
        states, advance, lambda states, _: states.step[0] >= steps
    )
    with jax.core.eval_context():
        temperatures = np.asarray(
            jax.vmap(chain.temperature)(np.array([output[2] for output in outputs]))
        )
    for (_, rate, _, used), temperature in zip(outputs, temperatures):
        before += used
        scorer.ledger.log(temperature=temperature, acceptance_rate=rate, simulations=before)
    is_stuck = np.mean([output[1] for output in outputs[-4:]]) < 1e-3
    doubts = [
        design_doubt(
            "the chains are stuck: they hardly moved, so they have seen little of the space. Use "
            'update="split", or fewer replicates.'
        )
    ]
    visited = np.concatenate([output[0].reshape(-1, coded.shape[1]) for output in outputs[-4:]])
    return _Crowd(visited.astype(float), np.zeros(len(visited)), doubts if is_stuck else [])


def _particles(
    key: keys.Key, scorer: Scorer, target: Target, method: str, allowance: float, options: Any
) -> _Crowd:
    if options.pop("temper_densities", False):
        target = population.with_tempered_densities(target)
    passes = 2 * options.get("num_moves", 2) * (1 + (method == "resampling_markov")) + 1
    per_particle = passes * target.simulations_per_point
    options.setdefault(
        "num_particles", int(np.clip(allowance / per_particle / _USUAL_STAGES, 8, 2048))
    )
    settings = population.Settings(target, **options)
    width = scorer.traits.profile.data_size + trees.size(target.belief.template()) + 8
    inner = sum(term.elements_per_replicate for term in target.estimator.terms)
    memory.require(
        "Lower num_particles or num_replicates.",
        on_device=settings.num_particles * target.num_replicates * (8 * width + inner),
    )
    start_key, step_key = keys.split(key, 2)
    used, before = settings.num_particles * per_particle, scorer.ledger.num_simulations

    def advance(state: population.State, index: int) -> tuple[population.State, Any, int]:
        scorer.ledger.require(used)
        moved, info = _step(keys.derive(step_key, index), state, settings, method=method)
        if not info.ess > 0:
            raise DesignError(
                f"Every particle's weight collapsed to zero at temperature {info.temperature:g}. "
                'Raise num_particles, or use update="split" and a slower schedule.',
                state,
            )
        return moved, (info.temperature, info.ess, info.acceptance_rate), used

    def finished(state: population.State, outputs: list[Any]) -> bool:
        if settings.schedule is not None:
            return len(outputs) >= len(settings.schedule)
        hot = sum(output[0] >= target.num_replicates for output in outputs) > 1
        return hot or (len(outputs) + 1) * used > max(1.4 * allowance, used) and not chosen

    chosen = (
        settings.num_particles * per_particle * _USUAL_STAGES > 2 * allowance
        and settings.num_particles > 8
    )
    state, outputs = scorer.ledger.run_sampler(_init(None, start_key, settings), advance, finished)
    for index, (temperature, ess, rate) in enumerate(outputs):
        scorer.ledger.log(
            temperature=temperature,
            ess=ess,
            acceptance_rate=rate,
            simulations=before + used * (index + 1),
        )
    doubts = []
    if min(output[1] for output in outputs) < min(10, settings.num_particles / 10):
        doubts.append(
            design_doubt(
                "the particles' weights collapsed: a few designs took all the weight "
                "early, so a better one may have been lost. Raise num_particles, or use "
                'update="split".'
            )
        )
    return _Crowd(state.points.coded.astype(float), state.log_weights.astype(float), doubts)


def _clusters(space: Space, crowd: _Crowd, count: int, radius: float) -> np.ndarray:
    """A central member of each of the heaviest clusters. Averaging could land between modes."""
    (picks,) = weights.systematic(None, weights.normalise(crowd.log_weights)[None], 512)
    sample = points.canonical(space, crowd.coded[picks])
    crowding = np.array(
        [(np.abs(sample - point).max(axis=1) < radius / 2).sum() for point in sample]
    )
    sample = sample[np.argsort(-crowding, kind="stable")]
    return sample[points.separated(sample, count, radius)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anneal(Stage):
    """Run one of the samplers, and rank the clusters that it ends in."""

    name = "anneal"
    method: str
    options: dict[str, Any]
    num_clusters: int = 12
    radius: float = 0.06  # of each range, between clusters
    ranking_share: float = 0.08

    def title(self, scorer: Scorer) -> str:
        return self.method

    def _target(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer, allowance: float
    ) -> Target:
        space, schedule = scorer.space, self.options.get("schedule")
        default = int(np.clip(allowance**0.5 / 24, 2, 64))
        if schedule is not None and not isinstance(schedule, str) and not callable(schedule):
            default = int(np.ceil(np.max(schedule)))
        count = check_count("num_replicates", self.options.get("num_replicates", default))
        belief = (
            scorer.traits.problem if self.options.get("temper_densities") else scorer.traits
        ).belief
        scatter = points.scatter(
            space, keys.generator(key), int(np.clip(scorer.jobs_left // 20, 1, 64))
        )
        target = Target(scorer.estimator, belief, space, count, redraw=False)
        return made_positive(
            target,
            scorer,
            space.decode(np.concatenate([candidates.coded[:4], scatter])),
            rescale=True,
        )

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        pilot_key, run_key, rank_key = keys.split(key, 3)
        ledger, jobs = scorer.ledger, scorer.jobs_left
        allowance = (1 - self.ranking_share) * jobs * scorer.simulations
        target = self._target(pilot_key, candidates, scorer, allowance)
        options = {name: value for name, value in self.options.items() if name != "num_replicates"}
        is_sized = self.options.keys() & SIZES
        with ledger.overridden(allowance) if is_sized else contextlib.nullcontext():
            if self.method == "mueller":
                crowd = _chains(run_key, scorer, target, candidates.coded, allowance, options)
            else:
                crowd = _particles(run_key, scorer, target, self.method, allowance, options)
        coded = np.concatenate(
            [_clusters(scorer.space, crowd, self.num_clusters, self.radius), candidates.coded[:2]]
        )
        coded = coded[
            ranked(rank_key, scorer, coded, min(int(self.ranking_share * jobs), 512), keep=4).order
        ]
        found = candidates.replace(
            coded=coded[points.separated(coded, 4, self.radius)], crowd=crowd[:2]
        )
        return found.doubting(*crowd.doubts), scorer


def check_options(method: str, options: dict[str, Any], problem: Any) -> None:
    """Refuse bad options before any work, by building the settings on a stand-in target."""
    if unknown := options.keys() - OPTIONS.get(method, set()):
        known = ", ".join(sorted(OPTIONS.get(method, ["none"])))
        raise TypeError(f'method="{method}" has no option {sorted(unknown)[0]!r}; it has {known}.')
    if method not in OPTIONS:
        return
    sizes = {
        name: check_count(name, options[name]) for name in options.keys() & SIZES - {"schedule"}
    }
    replicates = math.prod(
        sizes.get(name, 16) for name in ("num_replicates", "num_particles", "num_chains")
    )
    memory.require(f"Lower {' or '.join(sorted(sizes))}.", on_device=3 * replicates)
    listed = np.ravel(options.get("schedule", 1))
    longest = (
        int(np.ceil(listed[np.isfinite(listed)].max(initial=1)))
        if listed.dtype.kind in "iuf"
        else 1
    )
    estimator = Estimator(problem.model, problem.belief, [], [], 1)
    target = Target(
        estimator, problem.belief, problem.space, sizes.get("num_replicates", longest), False
    )
    if options.get("temper_densities"):
        population.with_tempered_densities(target)
    if method == "mueller":
        proposer = as_proposer(options.get("proposal"), options.get("step_size"), problem.space)
        Chain(target, proposer, options.get("update", "split"), 0, options.get("schedule"))
    else:
        own = options.keys() - {"num_replicates", "temper_densities"}
        population.Settings(target, **{name: options[name] for name in own})
