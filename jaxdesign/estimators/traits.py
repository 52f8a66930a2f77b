"""What a problem offers, found from its traces and from small pilot runs.

Pilots use a fixed key, so the choices that rest on them do not vary from one seed to the next.
Each is run when it is first asked for, and at most once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxdesign.beliefs.densities import FittedDensity, sample_of, with_density
from jaxdesign.beliefs.entries import Entries
from jaxdesign.beliefs.resampling import Resampled, resampled
from jaxdesign.core import keys, memory, precision, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.memory import power_of_two
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import smoothness
from jaxdesign.estimators.importance.exact_sum import every_outcome
from jaxdesign.estimators.importance.standardisation import (
    MOST_CONSTANT_ERROR,
    StandardBelief,
    Standardisation,
)
from jaxdesign.estimators.terms import Gradient, targets_of
from jaxdesign.likelihoods.base import Likelihood, is_emulated
from jaxdesign.likelihoods.emulator.fitting import finished, fit_doubts, fit_emulator, is_refuted
from jaxdesign.likelihoods.emulator.simulations import (
    Batch,
    Simulations,
    batch_with_tails,
    covering,
)
from jaxdesign.likelihoods.emulator.training import Fit
from jaxdesign.likelihoods.location_scale import LocationScale
from jaxdesign.likelihoods.noise import NUM_SETTINGS, SIMULATIONS, Noise, find_noise
from jaxdesign.models import programs
from jaxdesign.models.particles import Particles
from jaxdesign.models.prior import Belief
from jaxdesign.models.profile import Profile, profile_of
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import AboutTheta, Criterion
from jaxdesign.utilities.classical import includes_fisher

Purpose = Literal["evaluate", "search", "windows", "chain", "round", "function"]

_AMPLE = 150_000  # simulations; with fewer, each must serve every design
_ENOUGH_TO_READ = 2_000_000  # a likelihood that is read from the simulator calls it for each theta
_PILOT_DESIGNS, _PILOT_DRAWS = 8, 256
_FIRST_SHARE = 0.35  # of an emulator's simulations, which cover the whole space
_MOST_READINGS, _ENOUGH_SIMULATIONS = 2**20, 2**15  # for an emulator, whichever is more
_LEAST_BATCHES = 32
_SHAKE = 0.3  # of a parameter's size
_BELIEF_DRAWS, _MEAN_DRAWS = 2**14, 2**18
_MOST_LISTED_READINGS = 5  # more give too many outcomes to list, even if each is a yes or a no
_LATE_PILOTS = ("noise", "pathwise_obstacle", "score_obstacle")

_targets = program(effort="none")(targets_of)


class Pilot(NamedTuple):
    """Simulations with axes (design, draw, ...)."""

    designs: PyTree
    summaries: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Traits:
    key: keys.Key  # for an emulator's simulations
    problem: Problem
    belief: Belief  # the problem's, without weights if it had to be resampled
    coded: np.ndarray  # designs of the kind that will be scored
    purpose: Purpose
    affordable: int  # simulations in the whole run: the budget, or what stands for it
    job_size: float  # the most in one batch
    ledger: Ledger
    num_samples: float = math.inf  # at each design, if the user has said
    truths: Belief | None = None  # where the data come from, if `belief` only analyses them
    refuted: tuple[Batch, Fit] | None = None  # the simulations that showed an emulator to be wrong
    replaced: tuple[Batch, Fit] | None = None  # and those whose emulator has become the model

    @property
    def most_replicates(self) -> float:
        """In one batch, so that there are enough batches for a standard error."""
        return min(self.job_size, self.num_samples / _LEAST_BATCHES)

    @property
    def budget(self) -> float:
        """Infinite, unless the user has given one."""
        return self.ledger.budget

    @property
    def spare_simulations(self) -> int:
        """Of those that are affordable, for the present stage."""
        return max(min(self.ledger.affords(1), self.affordable - self.ledger.num_simulations), 0)

    @property
    def has_ample_simulations(self) -> bool:
        return self.affordable >= _AMPLE

    @property
    def fair_simulations(self) -> Simulations | None:
        """Those that an emulator has had, without the thetas that were picked from the tails."""
        if self.refuted is None and "first_batch" not in vars(self):
            return None
        simulations = self.first_batch.simulations
        return trees.take(simulations, ~simulations.is_extreme)

    @property
    def finished_pilots(self) -> list[str]:
        """Those that stages ask for, which a resumed search must run before it takes its count."""
        return [name for name in _LATE_PILOTS if name in vars(self)]

    def target_size(self, part: Criterion) -> int:
        return self.problem.target_size(part)

    @functools.cached_property
    def profile(self) -> Profile:
        return profile_of(self.problem.model, self.problem.space.template())

    @property
    def has_likelihood(self) -> bool:
        return self.problem.model.log_likelihood is not None

    @property
    def is_learned(self) -> bool:
        """Whether the model is an emulator, which stands for a simulator that may differ."""
        return is_emulated(self.problem.model)

    @property
    def has_fisher(self) -> bool:
        return includes_fisher(self.problem.utility)

    @property
    def may_fail(self) -> bool:
        """An adaptive solver may, however rarely."""
        return self.profile.has_loops or self.ledger.failures.num_failed > 0

    @functools.cached_property
    def thetas(self) -> PyTree:
        return programs.draws(self.belief, keys.PILOT, _BELIEF_DRAWS)

    @functools.cached_property
    def calls(self) -> programs.ModelCalls:
        return programs.ModelCalls(self.problem.model, self.problem.space.template())

    def _simulate(self, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> np.ndarray:
        self.ledger.spend(len(subkeys))
        data = self.calls.simulate(subkeys, thetas, designs)
        if self.profile.uses_key:
            precision.check_draws("The simulated data", data)
        return self.calls.summaries(data)

    @property
    def _pilot_rows(self) -> np.ndarray:
        count = power_of_two(self.job_size / 2, 4, _PILOT_DRAWS)
        groups = _PILOT_DESIGNS * (2 if count == _PILOT_DRAWS else 1)
        return np.arange(groups * count).reshape(groups, count)

    @functools.cached_property
    def pilot(self) -> Pilot:
        rows = self._pilot_rows
        remedy = "Give the design fewer runs, or the model a summary."
        memory.require(remedy, on_host=8 * rows.size * self.profile.summary_size)
        spaced = np.linspace(0, len(self.coded) - 1, len(rows)).round().astype(int)
        designs = self.problem.space.decode(self.coded[spaced])
        thetas = trees.take(self.thetas, rows)
        summaries = np.stack(
            [
                self._simulate(
                    keys.derive(keys.derive(keys.PILOT, -1), own),
                    trees.take(thetas, index),
                    trees.take(designs, np.full(len(own), index)),
                )
                for index, own in enumerate(rows)
            ]
        )
        if np.isfinite(summaries).all(axis=-1).sum() < 3:
            raise all_failed(describe_draw(trees.take(thetas, (0, 0)), trees.take(designs, 0)))
        return Pilot(designs, summaries)

    def pilot_targets(self, criterion: Criterion) -> np.ndarray:
        """With the axes of the pilot."""
        rows, model = self._pilot_rows, self.problem.model
        self.ledger.spend(rows.size if criterion.simulates_target else 0)
        return np.stack(
            [
                _targets(
                    criterion,
                    model,
                    keys.derive(keys.PILOT, own),
                    trees.take(self.thetas, own),
                    design,
                )
                for own, design in zip(rows, trees.rows_of(self.pilot.designs))
            ]
        )

    @functools.cached_property
    def belief_targets(self) -> Callable[[Criterion], np.ndarray]:
        """At many draws of the belief, for a target that does not depend on the design."""

        def targets(criterion: Criterion) -> np.ndarray:
            count = memory.rows_per_chunk(trees.size(self.belief.template()), _MEAN_DRAWS)
            thetas = programs.draws(self.belief, keys.PILOT, count)
            subkeys = keys.derive(keys.PILOT, np.arange(count))
            call = functools.partial(_targets, criterion, self.problem.model, design=None)
            found = programs.in_blocks(call, _BELIEF_DRAWS, subkeys, thetas).astype(float)
            return found[trees.finite_rows(found)]

        return functools.cache(targets)

    def class_chances(self, criterion: Criterion) -> np.ndarray | None:
        """Under the belief, if the criterion's target is one label."""
        return self._class_chances(criterion)

    @functools.cached_property
    def _class_chances(self) -> Callable[[Criterion], np.ndarray | None]:
        def chances(criterion: Criterion) -> np.ndarray | None:
            if not (count := criterion.num_classes(self.belief.template())):
                return None
            subkeys = keys.derive(keys.PILOT, np.arange(_BELIEF_DRAWS))
            labels = _targets(criterion, self.problem.model, subkeys, self.thetas, None)
            return np.bincount(labels[:, 0].astype(int), minlength=count) / _BELIEF_DRAWS

        return functools.cache(chances)

    @property
    def _may_have_likelihood(self) -> bool:
        model = self.problem.model
        return self.profile.uses_key and model.subjects is None and model.table is None

    @functools.cached_property
    def noise(self) -> Noise | None:
        is_affordable = self.budget >= 8 * SIMULATIONS and not self.profile.external
        if not (is_affordable and self._may_have_likelihood):
            return None
        rows = np.arange(NUM_SETTINGS) * len(self.coded) // NUM_SETTINGS
        with np.errstate(all="ignore"):
            thetas = _shaken(self.thetas) if self.has_fisher else self.thetas
            return find_noise(self._simulate, thetas, self.problem.space.decode(self.coded[rows]))

    @functools.cached_property
    def exact_likelihood(self) -> Likelihood | None:
        """The model's own, or one that is read from its simulator."""
        model = self.problem.model
        if self.has_likelihood:
            return Likelihood("given", model, model)
        if self.profile.external or self.budget < _ENOUGH_TO_READ or self.noise is None:
            return None
        read = model._replace(log_likelihood=LocationScale(model, self.noise))
        return Likelihood("read", read, model, simulations_per_theta=len(self.noise.subkeys))

    @functools.cached_property
    def first_batch(self) -> Batch:
        """For an emulator. A search leaves most of its simulations for later."""
        if self.refuted is not None:
            return self.refuted[0]
        space, is_wide = self.problem.space, self.purpose in ("search", "windows", "chain")
        count = self.emulator_simulations(_FIRST_SHARE * (1 if is_wide else 2))
        if self.has_fisher:  # which has no other use for the simulator
            count = min(self.emulator_simulations(1), self.ledger.affords(1))
        coded = self.coded[np.arange(count) % len(self.coded)]
        if is_wide:
            coded = covering(space, keys.generator(self.key), count)
        self.ledger.stage("simulating")
        designs = space.decode(coded)
        return batch_with_tails(
            keys.derive(self.key, 1), self.calls, self.belief, designs, self.ledger, "first batch"
        )

    def emulator_simulations(self, share: float) -> int:
        """This share of all that an emulator may have."""
        most = max(_MOST_READINGS / self.profile.summary_size, _ENOUGH_SIMULATIONS)
        return int(share * min(self.affordable, most))

    @functools.cached_property
    def emulation(self) -> Fit | None:
        if not self._may_have_likelihood:
            return None
        if self.refuted is not None:
            return self.refuted[1]
        fit = fit_emulator(self.problem.model, self.first_batch)
        if fit is None or is_refuted(fit) or (self.purpose == "search" and not self.has_fisher):
            return fit
        return finished(fit, self.first_batch)

    @functools.cached_property
    def likelihood(self) -> Likelihood | None:
        if self.exact_likelihood is not None:
            return self.exact_likelihood
        if self.emulation is None or is_refuted(self.emulation):
            return None
        return Likelihood.emulated(self.problem.model, self.emulation)

    @property
    def why_no_likelihood(self) -> str:
        if self.emulation is None:
            return "there is no likelihood"
        return "the readings share a hidden cause that an emulator of one reading would miss"

    def with_likelihood_given(self) -> "Traits":
        """For a model that has the likelihood which was read or learned, under the prior."""
        model = self.problem.model
        wide = dataclasses.replace(self, belief=model.prior)
        if (found := wide.likelihood) is None:
            raise ValueError(
                f"fisher() needs a likelihood, and {wide.why_no_likelihood}. Give the model a "
                "log_likelihood, or use information_gain() or posterior_precision()."
            )
        model = found.model._replace(doubts=fit_doubts(found.fit) if found.fit else ())
        traits = dataclasses.replace(self, problem=self.problem._replace(model=model))
        if found.fit is None:
            return traits
        affordable = traits.profile.defaults.simulations
        return dataclasses.replace(
            traits,
            replaced=(wide.first_batch, found.fit),
            ledger=self.ledger.freed(),
            affordable=affordable,
            job_size=_job_size(affordable, self.num_samples),
        )

    def nuisances(self, part: AboutTheta) -> tuple[int, ...] | None:
        return part.nuisances(self.belief.template())

    @functools.cached_property
    def _sample(self) -> tuple[float, int | None]:
        if not isinstance(self.belief, Particles | Resampled):
            return math.inf, None
        sample = sample_of(self.belief.for_batch(np.int32(0)))
        real = Entries(sample.rows).real
        return (sample.size, real[0]) if real else (math.inf, None)

    @property
    def sample_size(self) -> float:
        """What the belief is worth, if it is a finite sample that stands for a density."""
        return self._sample[0]

    @property
    def sample_marker(self) -> int | None:
        """An entry of the flat theta that tells such a sample's draws apart."""
        return self._sample[1]

    @functools.cached_property
    def outcomes(self) -> PyTree | None:
        """All that the experiment can give, if they are few enough to list."""
        profile = self.profile
        is_short = profile.is_discrete and profile.data_size <= _MOST_LISTED_READINGS
        is_affordable = self.has_ample_simulations and not profile.external
        if self.has_likelihood and (self.purpose == "round" or is_short and is_affordable):
            return every_outcome(self.problem.model, self)
        return None

    @functools.cached_property
    def dense_belief(self) -> Belief | None:
        """The belief with a density, known or fitted."""
        return with_density(self.belief, self.problem.model.prior)

    @functools.cached_property
    def _coordinates(self) -> Callable[[bool, tuple[int, ...]], Standardisation]:
        def made(is_fitted: bool, last: tuple[int, ...]) -> Standardisation:
            return Standardisation(self._dense_thetas if is_fitted else self.thetas, last)

        return functools.cache(made)

    @functools.cached_property
    def _dense_thetas(self) -> PyTree:
        assert self.dense_belief is not None
        return programs.draws(self.dense_belief, keys.PILOT, _BELIEF_DRAWS)

    def coordinates(self) -> Standardisation:
        return self._coordinates(False, ())

    @functools.cached_property
    def standard_belief(self) -> Callable[[tuple[int, ...]], StandardBelief | None]:
        """With the given nuisances last. It is None if proposals cannot be weighed."""

        def made(nuisances: tuple[int, ...]) -> StandardBelief | None:
            if self.dense_belief is None or not trees.finite_rows(self.thetas).all():
                return None
            is_fitted = isinstance(self.dense_belief, FittedDensity)
            coordinates = self._coordinates(is_fitted, nuisances)
            real = coordinates.entries.real
            varied = np.flatnonzero(np.ptp(trees.flatten_rows(self.thetas), axis=0))
            if not real or not set(nuisances) & set(varied) <= set(real):
                return None
            if nuisances and (coordinates.entries.tied or not set(nuisances) & set(real)):
                return None
            rows = trees.flatten_rows(self._dense_thetas if is_fitted else self.thetas)
            num_labels = len(np.unique(coordinates.entries.labels(rows), axis=0))
            with np.errstate(all="ignore"):
                found = StandardBelief(self.dense_belief, coordinates, num_labels).normalised(rows)
            return found if found.error < MOST_CONSTANT_ERROR else None

        return functools.cache(made)

    def is_differentiable(self, gradient: Gradient) -> bool:
        if self.profile.external and gradient == "pathwise":
            return False
        return smoothness.is_differentiable(self.problem, gradient)

    @functools.cached_property
    def pathwise_obstacle(self) -> str | None:
        """Why a gradient through the simulator would be wrong."""
        if self.profile.external:
            return "the simulator is external"
        if self.profile.is_discrete:
            return "the simulator's draws are discrete"
        return self._obstacle("pathwise")

    @functools.cached_property
    def score_obstacle(self) -> str | None:
        """Why a gradient through the model's likelihood would be wrong."""
        return self._obstacle("score") if self.has_likelihood else None

    def _obstacle(self, gradient: Any) -> str | None:
        simulations = smoothness.SIMULATIONS
        if self.affordable < 16 * simulations or not self.ledger.affords(simulations):
            return "the budget is too small to test the derivatives"
        self.ledger.spend(simulations)
        return smoothness.obstacle(self.problem._replace(belief=self.belief), self.coded, gradient)


def _shaken(thetas: PyTree) -> PyTree:
    """`fisher` sees how theta moves the noise even where the belief leaves theta no room."""
    rows = trees.flatten_rows(thetas)
    sizes = _SHAKE * np.where(rows.any(axis=0), np.abs(rows).mean(axis=0), 1)
    steps = np.where(rows.std(axis=0) < sizes, sizes, 0) * keys.generator(keys.PILOT).uniform(
        -1, 1, rows.shape
    )
    moved = trees.unflatten(rows + steps, trees.take(thetas, 0))
    return jax.tree.map(lambda new, old: new if old.dtype.kind == "f" else old, moved, thetas)


def _is_analysed_under_prior(problem: Problem) -> bool:
    parts = (part for _, part in problem.utility.summands())
    analyses = {part.analysis for part in parts if isinstance(part, Criterion)}
    if len(analyses) > 1:
        raise ValueError(
            'A utility with analysis="prior" cannot be added to a criterion that uses the '
            "belief. Evaluate the two apart."
        )
    return analyses == {"prior"}


def _job_size(affordable: int, num_samples: float) -> float:
    """A small budget has fewer batches, so that each is still large enough for a fit."""
    asked_for = num_samples if num_samples < math.inf else 0
    return max(affordable / 512, min(affordable / 128, 512), asked_for / 16)


def inspect(
    key: keys.Key,
    problem: Problem,
    coded: np.ndarray,
    ledger: Ledger,
    purpose: Purpose,
    *,
    affordable: int | None = None,
    num_samples: int | None = None,
) -> Traits:
    """Unless told what is `affordable`, it takes the ledger's budget or the model's default."""
    defaults = profile_of(problem.model, problem.space.template()).defaults
    affordable = affordable or (
        int(ledger.budget) if ledger.budget < math.inf else defaults.simulations
    )
    most, belief = 2**20, problem.belief
    if belief.simulations_per_draw:
        most = min(affordable, defaults.simulations) // (4 * belief.simulations_per_draw)
    belief, truths = resampled(key, belief, ledger, most), None
    if _is_analysed_under_prior(problem):
        belief, truths = problem.model.prior, belief
    return Traits(
        keys.derive(key, -1),
        problem,
        belief,
        coded,
        purpose,
        affordable,
        _job_size(affordable, num_samples or math.inf),
        ledger,
        num_samples or math.inf,
        truths,
    )
