"""The host's side of a campaign's quick rounds: their compiled programs, results and warnings."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jaxdesign.beliefs.conflict import piling_warnings
from jaxdesign.beliefs.densities import PosteriorDensity
from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError, all_failed, announce, design_doubt, value_doubt
from jaxdesign.core.protocols import OfDesign
from jaxdesign.core.struct import PyTree
from jaxdesign.drivers.inference.sequential import padded_observations
from jaxdesign.drivers.refitting import Spread, refitted
from jaxdesign.estimators.measurement import TIGHT_NATS
from jaxdesign.estimators.scoring import standard_error
from jaxdesign.likelihoods.emulator.network import Readings
from jaxdesign.models.model import Observed
from jaxdesign.models.particles import Particles
from jaxdesign.models.programs import ModelCalls
from jaxdesign.results.optimum import Alternative, Result
from jaxdesign.results.plan import ESTIMATOR, Plan, Step
from jaxdesign.samplers.abc.comparison import CONFLICT
from jaxdesign.samplers.filter import History, State
from jaxdesign.search.conclusion import history_of
from jaxdesign.search.finals import FLAT
from jaxdesign.search.live import restriction, rounds, search
from jaxdesign.search.live.setup import Setup
from jaxdesign.spaces import points
from jaxdesign.utilities.moments import Precision

_LEAST_ROUNDS, _MOST_ROUNDS = 2**10, 2**16  # that the history has room for before it must grow
_HISTORY_ELEMENTS = 2**18  # which every round copies
_EXCLUDED_ROWS = 1024  # that share one compiled search
_MATTERS = 0.05  # of the utility: a surface is called flat only if it surely varies by less
_UNRELIABLE = 0.02  # degeneracy, beyond which reweighted particles overstate a precision
_UNLIKE = (
    "The observation {} is far from every simulation that the emulator learned from, so it could "
    "teach little. If it was mistyped, call undo(); if not, widen the prior or check the simulator."
)
_SATURATED = 0.5  # degeneracy, beyond which most outcomes single out their own theta
_FULL_SEARCH = 'Call propose(key, method="auto") for a full search.'
_SURPRISING = (
    "The observation is far from all that the campaign predicted, and the posterior now "
    "includes it. If it was mistyped, call undo(); if not, the model or the prior may be "
    "wrong."
)

_init = program("capacity")(rounds.init)
_resumed = program()(rounds.resumed)
_update = program()(rounds.update)
_finals = program()(search.finals)


@program(effort="none")
def _example_data(setup: Setup, state: State, design: PyTree) -> PyTree:
    return setup.model.draw_data(
        keys.PILOT, trees.take(state.particles, state.log_weights.argmax()), design
    )


def _density(setup: Setup, records: Callable[[], list[Observed]]) -> PosteriorDensity:
    return PosteriorDensity(setup.source.prior, padded_observations(setup.model, records()))


def _doubts(figures: search.Figures, is_flat: bool) -> list[str]:
    found = [FLAT] if is_flat else []
    if figures.degeneracy.mean() > _SATURATED:
        why = "one round gains more than the quick search can measure"
        found.append(
            value_doubt(f"{why}, so it could rank the designs only roughly. {_FULL_SEARCH}")
        )
    if figures.failed.any():
        why = f"{figures.failed.mean():.1%} of its draws failed with NaN or inf"
        rule = "Each was scored as the worst utility among all the designs"
        found.append(design_doubt(f"{why}. {rule}. Fix the simulator or the utility there."))
    return found


@dataclasses.dataclass(frozen=True)
class QuickRounds:
    setup: Setup
    state: State
    fitted_to: Spread | None = None  # the belief when an emulator was last fitted
    doubts: tuple[str, ...] = ()  # about the latest observation

    @classmethod
    def of(cls, setup: Setup, records: list[Observed], belief: Particles | None) -> Self:
        """At the round after `records`, whose posterior is `belief`."""
        row = jax.eval_shape(lambda: rounds.blank_history(setup, 1))
        capacity = int(np.clip(_HISTORY_ELEMENTS // trees.size(row), _LEAST_ROUNDS, _MOST_ROUNDS))
        while capacity <= len(records):
            capacity *= 2
        state = _init(keys.PILOT, setup, capacity=capacity)
        start = cls(setup, state, None if setup.likelihood.fit is None else Spread.of(state))
        if belief is None:
            return start
        known = trees.stack([History(start._readings(x.data), x.design) for x in records])
        history = jax.tree.map(
            lambda rows, blank: np.concatenate([rows, blank[len(rows) :]]).astype(blank.dtype),
            known,
            state.history,
        )
        thetas, logs = belief.values, belief.log_weights
        if len(logs) != setup.num_particles:
            generator = keys.generator(keys.PILOT)
            thetas = trees.take(
                thetas, generator.choice(len(logs), setup.num_particles, p=np.exp(logs))
            )
            logs = np.zeros(setup.num_particles)
        state = _resumed(keys.PILOT, setup, history, np.int32(len(records)), thetas, logs)
        return dataclasses.replace(start, state=state)._followed(keys.PILOT)

    def _summary(self, data: PyTree) -> np.ndarray:
        calls = ModelCalls(self.setup.likelihood.simulator, self.setup.space.template())
        return calls.summaries(trees.stack([data]))[0]

    def _readings(self, data: PyTree) -> PyTree:
        """In the form that the rounds' likelihood takes."""
        if not self.setup.summarises:
            return data
        return Readings(self._summary(data).astype(trees.real_dtype()))

    def _followed(self, key: keys.Key) -> Self:
        """With its emulator fitted again, if the belief has left the region of the last fit."""
        if self.fitted_to is None or not Spread.of(self.state).has_left(self.fitted_to):
            return self
        setup, state = refitted(key, self.setup, self.state)
        return dataclasses.replace(self, setup=setup, state=state, fitted_to=Spread.of(state))

    def _padded(self, excluded: PyTree) -> np.ndarray:
        size = trees.size(self.setup.space.template())
        rows = np.empty((0, size)) if excluded is None else trees.flatten_rows(excluded)
        room = max(_EXCLUDED_ROWS, 1 << (len(rows) - 1).bit_length())
        return np.vstack([rows, np.full((room - len(rows), size), np.nan)]).astype(
            trees.real_dtype()
        )

    @property
    def is_full(self) -> bool:
        return bool(self.state.num_rounds >= trees.length(self.state.history))

    def rehearse(self) -> Observed:
        """Run each program once, so that none is left to compile. It returns its made-up round."""
        design = self.setup.space.decode(
            _finals(keys.PILOT, self.setup, state=self.state, excluded=self._padded(None)).coded[0]
        )
        data = _example_data(self.setup, self.state, design)
        _update(keys.PILOT, self.setup, self.state, data, design, np.False_)
        return Observed(data, design)

    def observed(self, key: keys.Key, record: Observed) -> Self:
        data = self._readings(record.data)
        state = _update(key, self.setup, self.state, data, record.design, np.False_)
        if state.num_refused > self.state.num_refused:
            raise DesignError(
                f"The likelihood of {trees.show(record.data)} is zero or NaN for every particle, "
                "so nothing was recorded. Check the data and log_likelihood, or widen the prior."
            )
        doubts = [_SURPRISING] if state.num_surprises > self.state.num_surprises else []
        if (fit := self.setup.likelihood.fit) is not None:
            readings = self._summary(record.data)[fit.emulator.arrangement.places]
            if fit.emulator.law.is_unlike(readings).any():
                doubts = [_UNLIKE.format(trees.show(record.data))]
        after = dataclasses.replace(self, state=state, doubts=tuple(doubts))
        return after._followed(keys.derive(key, -1))

    def undone(self, last_kept: Observed) -> Self:
        """Without the latest round. The particles start again from the prior."""
        earlier = self.state._replace(num_rounds=self.state.num_rounds - np.int32(2))
        state = _update(keys.PILOT, self.setup, earlier, last_kept.data, last_kept.design, np.True_)
        if state.num_refused > earlier.num_refused:
            raise DesignError("The earlier rounds could not be absorbed again; nothing changed.")
        return dataclasses.replace(self, state=state, doubts=())

    def belief(self, records: Callable[[], list[Observed]]) -> Particles:
        """`records` is called only if the density is needed, so that a round's time is constant."""
        state, count = self.state, self.setup.num_particles
        particles = Particles(state.particles, state.log_weights)
        particles.method = "filter" + self.setup.likelihood.suffix
        if self.fitted_to is None and self.setup.source.smoothing is None:
            particles.known_density = functools.partial(_density, self.setup, records)
        doubts = [
            *self.doubts,
            *piling_warnings(self.setup.tails, state.particles, particles.log_weights),
        ]
        coordinates = self.setup.source.coordinates
        heaviest = trees.take(
            state.particles, np.argsort(-state.log_weights)[:: max(count // 256, 1)]
        )
        if coordinates.share_beyond(heaviest) > 0.75:
            doubts.append(CONFLICT)
        distinct = len(np.unique(state.cloud.latents[np.isfinite(state.log_weights), 0]))
        if distinct < min(100, count / 4):
            doubts.append(
                f"The particles have collapsed: only {distinct} different values of theta are "
                "left to stand for the posterior. Raise num_particles."
            )
        particles.warnings = announce([*self.setup.doubts, *doubts])
        return particles

    def proposal(self, key: keys.Key, excluded: PyTree, where: OfDesign | None) -> Result | None:
        """None if a full search must take over, as when the particles cannot judge a round."""
        setup, space, half = self.setup, self.setup.space, search.NUM_BATCHES // 2
        race = functools.partial(_finals, key, state=self.state, excluded=self._padded(excluded))
        if where is None:
            found = race(setup), search.num_simulations(setup)
        elif (restricted := restriction.finals_where(key, setup, race, where)) is not None:
            found = restricted
        else:
            return None
        (coded, figures), num_simulations = found
        is_restricted = excluded is not None or where is not None
        coded = points.ordered(space, coded.astype(float))
        designs = space.decode(coded)
        if not np.isfinite(figures.rank[0]).all():
            if is_restricted:
                return None  # the full search looks harder for a run that is left
            raise all_failed(f"design = {trees.show(trees.take(designs, 0))}")
        is_judged = any(
            isinstance(getattr(term, "criterion", None), Precision) for term in setup.terms
        )
        if is_judged and figures.degeneracy[0].mean() > _UNRELIABLE:
            return None
        # The first batches picked the winner, so only the others are reported.
        own = trees.take(figures, (0, slice(half, None)))
        # The batches' scatter counts what their replicates share, but so few may understate it.
        variance = max(figures.value[0].astype(float).var(ddof=1), own.variance.mean())
        utility, error = float(own.value.mean()), math.sqrt(variance / half)
        gaps = (figures.rank[0] - figures.rank).astype(float)
        gaps = np.where(np.isfinite(gaps), gaps, np.nan)
        shortfalls, errors = gaps.mean(axis=1), standard_error(gaps)
        rows = trees.first_of_each(trees.flatten_rows(designs)[: search.NUM_FINALISTS])
        finalists = [
            Alternative(
                design=trees.take(designs, row),
                utility=utility - float(shortfalls[row]),
                shortfall=float(shortfalls[row]),
                stderr=float(errors[row]),
            )
            for row in rows
            if np.isfinite(shortfalls[row])
        ]
        is_flat = (
            len(setup.bank) > 1
            and not is_restricted
            and bool(
                shortfalls[-1] <= errors[-1] + 1e-6 * abs(utility)
                and abs(shortfalls[-1]) + 3 * errors[-1] <= _MATTERS * abs(utility) + 1e-7
            )
        )
        bound_gap, bounds = float(own.bound_gap.mean()), None
        if setup.likelihood.is_exact and any(getattr(x, "has_bounds", False) for x in setup.terms):
            bounds = (
                utility - 2 * error + min(bound_gap, 0),
                utility + 2 * error + max(bound_gap, 0),
            )
        estimator = " and ".join(dict.fromkeys(term.label for term in setup.terms))
        method = "list" if setup.is_listed else "jitter"
        reason = "the space is small" if setup.is_listed else "the best design may lie at any scale"
        return Result(
            design=finalists[0].design,
            utility=utility,
            stderr=error,
            estimator=estimator + setup.likelihood.suffix,
            kind="lower bound" if bound_gap > TIGHT_NATS else "estimate",
            bounds=bounds,
            method=method,
            flat=is_flat,
            runners_up=finalists[1:],
            modes=finalists[:1],
            population=trees.take(designs, rows),
            log_weights=np.zeros(len(rows)),
            history=history_of(
                [{"stage": method, "simulations": num_simulations, "utility": utility}]
            ),
            num_simulations=num_simulations,
            num_failed=round(float(own.failed @ own.num_replicates)),
            warnings=announce([*setup.doubts, *_doubts(own, is_flat)]),
            plan=Plan(
                [
                    Step(ESTIMATOR, f"{estimator}, because a round must be quick"),
                    Step(method, reason, num_simulations=num_simulations),
                ]
            ),
            labels=space.labels,
            names=setup.names,
            run_axes=space.run_axes(),
            rows=space.chosen_rows(finalists[0].design),
        )
