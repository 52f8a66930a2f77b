"""The default estimator of every criterion, wherever a likelihood can be had.

Each simulated outcome's posterior is a weighted sample: draws of the belief while they cover it,
and otherwise proposals at its modes. The gain about a part of theta is the gain about all of it,
less that about the rest given that part.
"""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.modes import stencil_size
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators import failures
from jaxdesign.estimators.sampling import criteria
from jaxdesign.estimators.sampling.posteriors import Outcomes, Posteriors, reweighted
from jaxdesign.estimators.sampling.proposals import MOST_LABELLED_STARTS, Effort, Proposer
from jaxdesign.estimators.sampling.slopes import design_slope, table_slope
from jaxdesign.estimators.terms import Gradient, HostTerm, Job, Scored, Scores, loose_bound
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import lost_gain
from jaxdesign.models import programs
from jaxdesign.models.programs import ModelCalls
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information, information_gain
from jaxdesign.utilities.moments import Spreads

_BATCH = 128  # the same with proposals and without, so that both share their programs
_EMULATED_BATCH = 32  # a network is dear for every pair, so a larger batch would save nothing
_FIRST_SHARED, _GROWTH = 256, 4
_MOST_SHARED = {False: 4096, True: 2**16}  # for a search, and for a report
_MOST_JUDGED = {False: 1024, True: 4096}  # by another criterion, which is dear for every draw
_CHECKING_SHARED = 4096  # for the bounds that a fitted density is held against
_SEARCH_COLLAPSE, _REPORT_COLLAPSE = 0.1, 0.01  # roughly the nats that a bound then loses
_PROPOSAL_COLLAPSE = 0.04
_MOMENT_COLLAPSE = 0.003  # a few outcomes in the tails have far more, and bias a spread
_UNRELIABLE = 0.05  # collapse, for a criterion other than the gain
_FEW = 5  # parameters, among which draws of the belief still find other modes
_MANY = 12  # parameters, beyond which the outcomes first share one curvature
_MOST_CURVED = 64  # parameters; a curvature for each outcome costs their square
_MOST_STARTS = 8
_CAUTION = 1.4  # on a learned likelihood's loss, which few simulations measure only roughly
_BROKEN_SHARE = 0.25  # of the gain that an emulator may lose, before its design is doubted too
_FEW_PICKS, _MANY_PICKS = 2, 8  # draws of each posterior, through which a gradient passes
_USUAL_STEPS = 4  # of Newton's method


@dataclasses.dataclass(frozen=True, eq=False)
class PosteriorSampling(HostTerm):
    criterion: Criterion
    traits: Any
    likelihood: Likelihood
    calls: ModelCalls  # of the likelihood's model
    simulator: ModelCalls  # the source of the outcomes
    nuisances: tuple[int, ...]  # entries of the flat theta that a gain is not about
    num_shared: int = _FIRST_SHARED
    effort: Effort | None = None  # None while draws of the belief serve
    is_report: bool = False

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        nuisances = traits.nuisances(part) if isinstance(part, Information) else ()
        calls = ModelCalls(traits.likelihood.model, traits.problem.space.template())
        term = cls(part, traits, traits.likelihood, calls, calls, nuisances)
        if not term.is_gain:  # whose moments need more draws than a bound does
            term = term.replace(num_shared=_GROWTH * _FIRST_SHARED)
        return term.replace(effort=term._first_effort()) if nuisances else term

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def is_gain(self) -> bool:
        return isinstance(self.criterion, Information)

    @property
    def label(self) -> str:  # type: ignore[override]
        name = "nested Monte Carlo" if self.is_gain else "reweighted draws"
        if self.effort is not None:
            name += " with a proposal for each outcome"
        return name + self.likelihood.suffix

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "lower bound" if self.is_gain and not self.likelihood.is_exact else "estimate"

    @property
    def has_bounds(self) -> bool:  # type: ignore[override]
        return self.is_gain and self.likelihood.is_exact

    @property
    def uses_likelihood(self) -> bool:  # type: ignore[override]
        return self.likelihood.is_exact

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.is_smooth and not self.criterion.follows_design

    @property
    def smooths_belief(self) -> bool:  # type: ignore[override]
        return self.effort is not None

    @property
    def offset_error(self) -> float:  # type: ignore[override]
        return self._standard.error if self.effort and self.is_gain else 0.0

    @property
    def most_collapse(self) -> float:  # type: ignore[override]
        if self.effort is not None:
            # An emulator's value rests on few simulations, whose error would hide a finer bias.
            is_fine = self.is_report and not self.is_emulated
            return _PROPOSAL_COLLAPSE if is_fine else _SEARCH_COLLAPSE * 2
        if not self.is_gain:
            return _MOMENT_COLLAPSE if self.is_report else _UNRELIABLE / 2
        return _REPORT_COLLAPSE if self.is_report else _SEARCH_COLLAPSE

    @property
    def _standard(self) -> Any:
        return self.traits.standard_belief(self.nuisances)

    def _first_effort(self) -> Effort:
        size = self._standard.coordinates.dimension
        is_few, local = (
            size <= _FEW,
            max(16 if self.is_gain else 64, 0 if self.is_gain else 8 * size),
        )
        shared = 512 if is_few and not self.is_emulated else 256
        if self.is_report:
            return Effort(2, 12, 4 * local, 2 * shared if is_few else shared, 64, size > _MANY)
        return Effort(0, 3 if is_few else 2, local, shared, 16, size > _MANY)

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        calls = ModelCalls(likelihood.model, self.traits.problem.space.template())
        return self.replace(likelihood=likelihood, calls=calls, simulator=calls)

    @property
    def is_emulated(self) -> bool:  # type: ignore[override]
        return self.likelihood.fit is not None

    @property
    def is_free(self) -> bool:  # type: ignore[override]
        return self.is_emulated and self.simulator is self.calls

    def for_report(self) -> Self:
        if self.is_report:
            return self
        real = ModelCalls(self.likelihood.simulator, self.traits.problem.space.template())
        term = self.replace(is_report=True, simulator=real)
        return term.replace(effort=self.effort and term._first_effort())

    def for_spreads(self) -> Self:
        term = self.replace(criterion=Spreads(None, "auto", {}), nuisances=(), simulator=self.calls)
        term = term.replace(num_shared=max(self.num_shared, _GROWTH * _FIRST_SHARED))
        return term.replace(effort=self.effort and term._first_effort())

    def for_gain(self) -> Self:
        if self.is_gain:
            return self
        return self.replace(criterion=information_gain(), effort=None, num_shared=_FIRST_SHARED)

    def on_own_draws(self) -> Self | None:
        if self.effort is None or self.nuisances or not self.has_bounds:
            return None
        return self.replace(effort=None, num_shared=_CHECKING_SHARED)

    def _is_in_reach(self, collapse: float, proposing: Self) -> bool:
        """Whether enough draws of the belief are fewer thetas than a batch's proposals."""
        # The truth's share falls more slowly than the number of draws rises, once it is large.
        factor = collapse / self.most_collapse * (1 + 8 * collapse)
        needed = self.num_shared * _GROWTH ** math.ceil(math.log(factor, _GROWTH))
        if not self.is_gain:
            return needed <= _MOST_JUDGED[self.is_report]
        proposed = self.batch_size * proposing._evaluations()
        return needed <= min(_MOST_SHARED[self.is_report], proposed)

    def sharper(self, collapse: float) -> Self | None:
        if self.effort is None:
            if self._standard is not None:
                proposing = self.replace(effort=self._first_effort())
                if not self._is_in_reach(collapse, proposing):
                    return proposing
            if self.num_shared < _MOST_SHARED[self.is_report]:
                return self.replace(num_shared=_GROWTH * self.num_shared)
            return None
        if self.effort.shares_curvature and self._standard.coordinates.dimension <= _MOST_CURVED:
            return self.replace(effort=self.effort._replace(shares_curvature=False))
        if not (self.is_report and self.effort.num_starts < _MOST_STARTS):
            return None
        doubled = Effort._make(
            [*(2 * size for size in self.effort[:-1]), self.effort.shares_curvature]
        )
        return self.replace(effort=doubled)

    def _evaluations(self) -> float:
        """Of the likelihood for one outcome, apart from the draws that all share."""
        if (effort := self.effort) is None:
            return 1
        size, starts = self._standard.coordinates.dimension, max(effort.num_starts, 1)
        if effort.num_starts and self._standard.coordinates.entries.discrete:
            starts += min(self.traits.num_labels, MOST_LABELLED_STARTS)
        points = 2 * size + 1 if effort.shares_curvature else stencil_size(size)
        count = starts * points * min(effort.most_steps, _USUAL_STEPS) + effort.num_local
        return 1.5 * count + 1.25 * effort.num_nuisances if self.nuisances else count

    @property
    def batch_size(self) -> int:
        width = trees.size(self.traits.belief.template())
        most = _EMULATED_BATCH if self.is_emulated else _BATCH
        return memory.rows_per_chunk(int(self._evaluations() * width / _USUAL_STEPS), most)

    @property
    def num_compared(self) -> int:
        if self.effort is None:
            return self.num_shared
        return self.effort.num_shared * (3 if self.effort.num_starts else 2) // 2

    def simulations(self, batch_size: int) -> int:
        if self.is_emulated:
            return 0 if self.is_free else batch_size
        thetas = batch_size * self._evaluations() + self.num_compared
        each = self.likelihood.simulations_per_theta + int(self.criterion.simulates_target)
        return int(batch_size + thetas * each)

    def stored(self) -> Any:
        return self.num_shared, self.effort and tuple(self.effort)

    def restored(self, stored: Any) -> Self:
        num_shared, effort = stored
        return self.replace(num_shared=num_shared, effort=effort and Effort(*effort))

    def _num_picks(self, gradient: Gradient | None) -> int:
        """A score-function gradient is noisier, so it averages more."""
        return _FEW_PICKS if self.is_gain and gradient == "pathwise" else _MANY_PICKS

    def _sums_slopes(self, gradient: Gradient | None) -> bool:
        """Over all the shared draws, where they are fewer than the outcomes' picks together."""
        is_plain = self.is_gain and self.effort is None and not self.traits.may_fail
        is_fewer = self.num_shared < _MANY_PICKS * self.batch_size
        return is_plain and gradient == "score" and is_fewer

    def has_score_gradient(self, model: Any) -> bool:
        return True

    def _posteriors(self, key: keys.Key, outcomes: Outcomes, rows: np.ndarray) -> list[Posteriors]:
        """Of all of theta, and of any nuisance given the rest."""
        if self.effort is None:
            return [reweighted(outcomes, rows, self.traits.sample_size)]
        proposer = Proposer(outcomes, self._standard, self.effort, keys.generator(key))
        found = [proposer.posteriors(rows, is_sample=self.traits.sample_size < math.inf)]
        if self.nuisances:
            real = self._standard.coordinates.entries.real
            found.append(proposer.given_first(sum(entry not in self.nuisances for entry in real)))
        return found

    def score(self, jobs: list[Job]) -> list[Scored]:
        belief = self.traits.belief if self.effort is None else self._standard.belief
        size = jobs[0].size
        drawn = [
            programs.draws(
                belief.for_batch(job.index), keys.derive(job.key, 0), size + self.num_compared
            )
            for job in jobs
        ]
        if (truths := self.traits.truths) is not None:
            drawn = [
                trees.concatenate(
                    [
                        programs.draws(truths.for_batch(job.index), keys.derive(job.key, 4), size),
                        trees.take(thetas, slice(size, None)),
                    ]
                )
                for job, thetas in zip(jobs, drawn)
            ]
        inputs = [
            (
                keys.derive(keys.derive(job.key, 1), np.arange(size)),
                trees.take(thetas, slice(size)),
                trees.repeated(job.design, size),
            )
            for job, thetas in zip(jobs, drawn)
        ]
        data = self.simulator.simulate(
            *trees.concatenate(inputs)
        )  # at once, for an executor's sake
        return [
            self._scored(
                job,
                trees.flatten_rows(thetas),
                *own[:2],
                trees.take(data, slice(row * size, (row + 1) * size)),
            )
            for row, (job, thetas, own) in enumerate(zip(jobs, drawn, inputs))
        ]

    def _scored(
        self, job: Job, rows: np.ndarray, subkeys: keys.Key, thetas: PyTree, data: PyTree
    ) -> Scored:
        """`rows` are the flat `thetas`, and then the draws that they all share."""
        sample_key, judge_key = keys.derive(job.key, 2), keys.derive(job.key, 3)
        own = self.calls.paired(data, thetas, job.design)
        worked = np.isfinite(failures.marked(own, data))
        if not worked.any():
            return Scored(Scores(np.full(job.size, np.nan)), thetas, np.zeros_like(job.unit))
        # A failed replicate borrows another, and is left out below.
        kept = np.where(worked, np.arange(job.size), worked.argmax())
        like = trees.take(thetas, 0)
        outcomes = Outcomes(
            self.calls, job.design, like, rows[kept], trees.take(data, kept), own[kept]
        )
        whole, *given = self._posteriors(sample_key, outcomes, rows[job.size :])
        influence = None
        if not self.is_gain:
            chances = self.traits.class_chances(self.criterion)
            scores, influence = criteria.judge(
                judge_key,
                self.criterion,
                outcomes,
                whole,
                class_chances=chances,
                gradient=job.gradient,
            )
        else:
            scores = criteria.gain(
                whole, *given, likelihood=self.likelihood, is_report=self.is_report
            )
            if job.gradient is not None and not self._sums_slopes(job.gradient):
                influence = criteria.gain_influence(
                    keys.generator(judge_key),
                    job.gradient,
                    outcomes.truths,
                    whole,
                    given[0] if given else None,
                    count=self._num_picks(job.gradient),
                )
        scores = scores._replace(values=trees.select(worked, scores.values, np.nan))
        if self._sums_slopes(job.gradient):
            leads = whole.log_likelihoods - whole.log_evidence[:, None] - np.nanmean(scores.values)
            coefficients = (whole.weights * leads * worked[:, None]).astype(trees.real_dtype())
            shared, space = trees.unflatten(whole.rows[0], like), self.traits.problem.space
            slope = table_slope(
                self.calls.model, space, job.unit, outcomes.data, shared, coefficients
            )
            return Scored(scores, thetas, slope)
        if influence is None:
            return Scored(scores, thetas, None)
        slope = design_slope(
            self.calls.model,
            self.traits.problem.space,
            job.unit,
            trees.take((subkeys, thetas, data), kept),
            trees.unflatten(influence.rows.reshape(-1, rows.shape[1]), like),
            (influence.coefficients * worked[:, None]).astype(trees.real_dtype()),
            gradient=job.gradient,
            may_fail=self.traits.may_fail,
        )
        return Scored(scores, thetas, slope)

    def doubt(self, collapse: float, bound_gap: float, value: float) -> str | None:
        if self.effort is None:
            cause = f"{self.num_shared:,} draws of the belief are too few for so narrow a posterior"
        else:
            cause = "the posteriors are too far from normal for all their modes to be found"
        remedy = (
            "Ask about fewer parameters, or transform them so that the posterior is nearer to "
            "normal."
        )
        if not self.is_gain:
            return f"{cause}. {remedy}" if collapse > _UNRELIABLE else None
        if loose_bound(collapse, bound_gap if self.likelihood.is_exact else 0, value):
            return f"it is a lower bound that understates the gain, because {cause}. {remedy}"
        if (fit := self.likelihood.fit) is not None:
            bound_gap += lost_gain(fit, value, self.traits.target_size(self.criterion))
            if loose_bound(0, bound_gap, value) and bound_gap > _BROKEN_SHARE * value:
                return (
                    f"the emulator is so far off that the gain may be {bound_gap:.2g} nats higher, "
                    "or it may have misled the search. The design is in doubt too. Raise the "
                    "budget."
                )
        if loose_bound(0, _CAUTION * bound_gap, value):
            return (
                f"it understates the gain, perhaps by {bound_gap:.2g} nats, because the learned "
                "likelihood is not exact. Raise the budget, or give the model a log_likelihood."
            )
        return None
