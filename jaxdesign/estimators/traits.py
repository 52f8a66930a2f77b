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
from scipy import special, stats

from jaxdesign.beliefs.resampling import resampled
from jaxdesign.core import keys, precision, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.memory import power_of_two
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import smoothness, structure
from jaxdesign.estimators.chart import Chart, free_entries
from jaxdesign.estimators.guide import InformationGuide
from jaxdesign.estimators.likelihoods.base import Exact, Likelihood
from jaxdesign.estimators.likelihoods.binned import Binned
from jaxdesign.estimators.likelihoods.location_scale import LocationScale
from jaxdesign.estimators.terms import Term, targets_of
from jaxdesign.models import checks
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief, draw_many
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import AboutTheta, Criterion
from jaxdesign.utilities.information import Information

Purpose = Literal["evaluate", "search", "chain"]

AMPLE = 150_000  # simulations; with fewer, each must serve every design
PILOT_DESIGNS = 8
_LEAST_BATCHES = 32
_BELIEF_DRAWS, _TARGET_DRAWS = 2**14, 2**12
_FEW_VALUES = 256  # an entry of theta with no more is discrete
_MOST_PROPOSED = 64  # parameters; finite differences cost their square
_CHANCE_CORRELATION = 4.5  # standard errors


@program(is_brief=True)
def _summaries(model: Model, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> Any:
    return over_rows(lambda *row: model.summarise(model.draw_data(*row)), subkeys, thetas, designs)


_targets = program(is_brief=True)(targets_of)


class Pilot(NamedTuple):
    """Simulations with axes (design, draw, ...)."""

    designs: PyTree
    flat_thetas: np.ndarray
    summaries: np.ndarray

    def worked(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.isfinite(self.summaries).all(axis=-1)].astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class Traits:
    problem: Problem
    belief: Belief  # the problem's, without weights if it had to be resampled
    units: np.ndarray  # designs of the kind that will be scored
    purpose: Purpose
    affordable: float  # simulations in the whole run
    job_size: float  # the most in one batch
    ledger: Ledger
    num_samples: float = math.inf  # at each design, if the user has said

    @property
    def most_replicates(self) -> float:
        """In one batch, so that there are enough batches for a standard error."""
        return min(self.job_size, self.num_samples / _LEAST_BATCHES)

    def target_size(self, part: Criterion) -> int:
        return self.problem.target_size(part)

    @functools.cached_property
    def profile(self) -> checks.Profile:
        return checks.profile(self.problem.model, self.problem.space.template())

    @property
    def has_likelihood(self) -> bool:
        return self.problem.model.log_likelihood is not None

    @property
    def may_fail(self) -> bool:
        """An adaptive solver may, however rarely."""
        return self.profile.has_loops or self.ledger.outcomes.num_failed > 0

    @functools.cached_property
    def thetas(self) -> PyTree:
        return draw_many(self.belief, keys.PILOT, count=_BELIEF_DRAWS)[0]

    def _simulate(self, subkeys: keys.Key, thetas: PyTree, designs: PyTree) -> np.ndarray:
        self.ledger.spend(len(subkeys))
        return _summaries(self.problem.model, subkeys, thetas, designs)

    @property
    def _pilot_rows(self) -> np.ndarray:
        count = power_of_two(self.job_size / 2, 4, structure.ROWS)
        groups = PILOT_DESIGNS * (2 if count == structure.ROWS else 1)
        return np.arange(groups * count).reshape(groups, count)

    @functools.cached_property
    def pilot(self) -> Pilot:
        rows = self._pilot_rows
        spaced = np.linspace(0, len(self.units) - 1, len(rows)).round().astype(int)
        designs, thetas = (
            self.problem.space.decode(self.units[spaced]),
            trees.take(self.thetas, rows),
        )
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
        if self.profile.uses_key:
            precision.check_draws("The simulated data", np.concatenate(summaries))
        return Pilot(designs, trees.flatten_rows(self.thetas)[rows], summaries)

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

    def belief_targets(self, criterion: Criterion) -> np.ndarray:
        """Many draws of a target that needs no simulation."""
        rows, design = np.arange(_TARGET_DRAWS), trees.take(self.pilot.designs, 0)
        subkeys, thetas = keys.derive(keys.PILOT, rows), trees.take(self.thetas, rows)
        targets = _targets(criterion, self.problem.model, subkeys, thetas, design)
        return targets[np.isfinite(targets).all(axis=1)]

    @functools.cached_property
    def structure(self) -> structure.Structure:
        if self.affordable < AMPLE or self.purpose == "chain" or not self.profile.uses_key:
            return structure.Structure()
        self.pilot  # noqa: B018 (its errors come first)

        def simulate(*rows: PyTree) -> np.ndarray:
            return self._simulate(*rows).astype(float)

        thetas = trees.take(self.thetas, slice(structure.ROWS))
        return structure.find_structure(simulate, self.problem.space, self.units, thetas)

    @functools.cached_property
    def likelihood_kind(self) -> type[Likelihood] | None:
        if self.has_likelihood:
            return Exact
        if self.structure.noise is not None:
            return LocationScale
        # A normal mixture resolves one or two readings more finely than bins do.
        return Binned if self.structure.is_independent and self.profile.summary_size > 2 else None

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        assert self.likelihood_kind is not None
        return self.likelihood_kind.build(self)

    def _nuisance_entries(self, part: Information) -> np.ndarray | None:
        """Those of the flat theta that the gain is not about; None for a function of theta."""
        like = self.belief.template()
        places = np.arange(trees.size(like))
        if part.function is not None:
            return None
        whole = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, int), like)
        picked = jax.tree.leaves(part.picked(trees.unflatten(places, whole)))
        return np.setdiff1d(places, np.concatenate([np.ravel(leaf) for leaf in picked]))

    def is_about_everything(self, part: Information) -> bool:
        entries = self._nuisance_entries(part)
        return entries is not None and not len(entries)

    def can_propose(self, part: Information) -> bool:
        """Whether theta is real, and any nuisance is independent of the rest under the belief."""
        nuisances, rows = self._nuisance_entries(part), trees.flatten_rows(self.thetas)
        if nuisances is None or not np.isfinite(rows).all():
            return False
        free = free_entries(rows)
        is_discrete = [len(np.unique(x)) <= _FEW_VALUES or not (x % 1).any() for x in rows.T[free]]
        if not 0 < len(free) <= _MOST_PROPOSED or any(is_discrete):
            return False
        if not len(nuisances):
            return True
        distinct = np.unique(rows, axis=0)
        is_varied, is_nuisance = (
            np.ptp(rows, axis=0) > 0,
            np.isin(np.arange(rows.shape[1]), nuisances),
        )
        scores = special.ndtri(stats.rankdata(distinct, axis=0) / (len(distinct) + 1))
        sides = [scores[:, is_varied & side] for side in (is_nuisance, ~is_nuisance)]
        first, second = (stats.zscore(np.column_stack([side, np.abs(side)])) for side in sides)
        limit = _CHANCE_CORRELATION * len(distinct) ** 0.5
        return bool(first.size and second.size and np.abs(first.T @ second).max() < limit)

    @functools.cached_property
    def _chart_of(self) -> Callable[[tuple[int, ...]], Chart]:
        return functools.cache(lambda entries: Chart(self.belief, self.thetas, np.array(entries)))

    def charts(self, part: Information) -> tuple[Chart, Chart | None]:
        """For all of theta, and for the nuisance if there is one."""
        nuisances = tuple(self._nuisance_entries(part))  # type: ignore[arg-type]
        whole = self._chart_of(tuple(range(trees.size(self.belief.template()))))
        return whole, self._chart_of(nuisances) if nuisances else None

    def guide_for(self, part: Information) -> Callable[[], Term] | None:
        if self.purpose != "search" or not self.can_propose(part):
            return None
        return lambda: InformationGuide.build(part, self)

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
        if self.affordable < 16 * simulations:
            return "the budget is too small to test the derivatives"
        self.ledger.spend(simulations)
        return smoothness.obstacle(self.problem._replace(belief=self.belief), self.units, gradient)

    def warnings(self, uses_likelihood: bool) -> list[str]:
        found = [*self.belief.warnings, *checks.key_warnings(self.profile)]
        if any(
            isinstance(part, AboutTheta) and part.is_about_everything
            for _, part in self.problem.utility.summands()
        ):
            found += checks.plate_warnings(self.problem.model)
        if uses_likelihood:
            designs = self.problem.space.decode(self.units)
            found += checks.likelihood_warnings(
                self.problem.model,
                self.belief,
                designs,
                self.ledger,
                min(2 * self.job_size, self.affordable / 32),
            )
        return found


def inspect(
    key: keys.Key,
    problem: Problem,
    units: np.ndarray,
    ledger: Ledger,
    purpose: Purpose,
    *,
    affordable: float = math.inf,
    job_size: float = math.inf,
    num_samples: float = math.inf,
) -> Traits:
    each = checks.profile(problem.model, problem.space.template()).simulation_nanoseconds
    simulations, belief = min(2**24, 5e9 / each, 32 * job_size), problem.belief
    most = simulations / belief.simulations_per_draw if belief.simulations_per_draw else 2**20
    belief = resampled(key, belief, ledger, int(most))
    return Traits(problem, belief, units, purpose, affordable, job_size, ledger, num_samples)
