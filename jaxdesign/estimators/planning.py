"""An estimator for a problem: its terms put together, and their inner samples sized by probes."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdesign import checks
from jaxdesign.beliefs.pool import pooled
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.run import Run
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.choice import (
    LEAST_TO_LEARN,
    PILOT_DESIGNS,
    Chooser,
    Purpose,
    power_of_two,
)
from jaxdesign.estimators.contrast import CHUNK, Nested
from jaxdesign.estimators.divergence import divergence
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.mixture import Mixture
from jaxdesign.estimators.reweighting import Reweighted
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.estimators.terms import Direct, Term
from jaxdesign.prior import Belief
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import Criterion, Plain
from jaxdesign.utilities.information import Information

SEARCH_COLLAPSE = 0.1  # the most weight that a search wants the true draw to have


class Plan:
    """An estimator of a problem's utility, with its scorer and the doubts met on the way.

    `job_size` caps the simulations of one batch, and `designs` are those the pilots look at.
    """

    def __init__(
        self,
        key: keys.Key,
        problem: Problem,
        designs: PyTree,
        run: Run,
        purpose: Purpose,
        job_size: float = math.inf,
        most_samples: float = math.inf,
        pool: bool = True,
    ) -> None:
        self.problem, self.run, self.purpose, self.job_size = problem, run, purpose, job_size
        self.most_samples = most_samples
        spaced = np.linspace(0, trees.length(designs) - 1, PILOT_DESIGNS).round().astype(int)
        self.designs = trees.take(designs, spaced)
        self.profile = checks.profile(problem.model, problem.space.template())
        self.parts: list[Any] = [part for _, part in problem.utility.summands()]
        criteria = [part for part in self.parts if isinstance(part, Criterion)]
        self.belief = problem.belief
        if criteria or pool:
            self.belief = self.pool(key)
        self.warnings = list(self.belief.warnings)
        self.warnings += checks.key_warnings(self.profile)
        self.chooser = Chooser(
            problem, self.belief, self.designs, self.profile, run, purpose, job_size
        )
        self._assemble([self.chooser.first(part) for part in self.parts])
        self.offset_error = self.chooser.offset_error
        if any(isinstance(term, Nested | Reweighted) for term in self.estimator.terms):
            count = 2 * job_size
            design = trees.take(self.designs, PILOT_DESIGNS // 2)
            self.warnings += checks.likelihood_warnings(
                problem.model, self.belief, design, run, count
            )
            self._reconsider()
        for factor, part in problem.utility.summands():
            updated = problem.belief is not problem.model.prior
            if isinstance(part, Information) and part.relative_to == "prior" and updated:
                value, error = divergence(part, problem.model, self.belief)
                self.estimator.offset += factor * value
                self.offset_error += abs(factor) * error

    def pool(self, key: keys.Key) -> Belief:
        belief = self.problem.belief
        affordable = min(2**24, 5e9 / self.profile.simulation_nanoseconds, 32 * self.job_size)
        most = affordable / belief.simulations_per_draw if belief.simulations_per_draw else 2**20
        return pooled(key, belief, self.run, int(most))

    @property
    def estimator(self) -> Estimator:
        return self.scorer.estimator

    @property
    def label(self) -> str:
        labels = [t.label for t in self.estimator.terms if not isinstance(t, Direct)]
        return " and ".join(dict.fromkeys(labels)) or Direct.label

    def _assemble(self, terms: list[Term]) -> None:
        factors = [factor for factor, _ in self.problem.utility.summands()]
        banks = [term.num_inner for term in terms if isinstance(term, Mixture)]
        size = min(*banks, 4096) if banks else 256
        size = min(size, memory.rows_per_chunk(self.profile.data_size * 16, size))
        estimator = Estimator(self.problem.model, self.belief, terms, factors, size)
        size = power_of_two(min(self.job_size, self.most_samples / 32), 1, size)
        while size > 32 and estimator.simulations(size) > self.job_size:
            size //= 2
        estimator.batch_size = size
        self.scorer = Scorer(estimator, self.run, self.profile.simulation_nanoseconds)

    def _probe(self, designs: PyTree) -> tuple[float, np.ndarray]:
        """The mean utility over a few designs, and each term's worst collapse."""
        count = min(trees.length(designs), 3 if self.estimator.batch_size >= 256 else 1)
        picks = np.linspace(0, trees.length(designs) - 1, count).round().astype(int)
        batch = self.scorer.batches(keys.PILOT, trees.take(designs, picks), 1)
        return batch.mean.mean(), batch.collapse.mean(axis=1).max(axis=0)

    def size_inner_samples(
        self, designs: PyTree, final: bool, reach: int = 1
    ) -> tuple[float, np.ndarray]:
        """Grow each contrastive sample until the true draw no longer dominates it."""
        # With many coordinates, more replicates serve a search better than a tighter bound.
        searching = reach * power_of_two(2**16 / self.problem.space.dimension, 2**10, 2**12)
        wanted, most = (0.01, 2**16) if final else (SEARCH_COLLAPSE, searching)
        adjustable = []
        for term in self.estimator.terms:
            if isinstance(term, Mixture):
                term.is_final = np.bool_(final)
        for index, (term, part) in enumerate(zip(self.estimator.terms, self.parts)):
            if isinstance(part, Information) and (
                isinstance(term, Nested) or final and isinstance(term, Learned)
            ):
                fixed = part.option("num_inner")
                term.num_inner = np.int32(min(fixed or max(int(term.num_inner), CHUNK), 2**30))
                if not fixed:
                    adjustable.append(
                        (index, term, most if isinstance(term, Nested) else most // 4)
                    )
        value, collapse = math.nan, np.zeros(len(self.parts))
        for _ in range(3 * bool(adjustable)):
            value, collapse = self._probe(designs)
            short = [
                (i, t, cap)
                for i, t, cap in adjustable
                if collapse[i] > wanted and t.num_inner < cap
            ]
            for index, term, cap in short:
                grown = (
                    2
                    * term.num_inner
                    * collapse[index]
                    / wanted
                    / max(1 - 1.5 * collapse[index], 0.05)
                )
                term.num_inner = np.int32(power_of_two(grown, CHUNK, cap))
            if not short:
                break
        return value, collapse

    def _reconsider(self) -> None:
        """Turn to a fitted posterior where reweighting collapses and the user left the choice."""
        if any(isinstance(term, Learned) for term in self.estimator.terms):
            return
        value, collapse = self.size_inner_samples(self.designs, final=self.purpose == "evaluate")
        if any(isinstance(term, Reweighted) for term in self.estimator.terms):
            value, collapse = self._probe(self.designs)
        for index, part in enumerate(self.parts):
            if not isinstance(part, Criterion) or part.method != "auto":
                continue
            terms, previous = list(self.estimator.terms), self.scorer
            if isinstance(terms[index], Reweighted) and collapse[index] > 0.03:
                terms[index] = self.chooser.without_likelihood(part, "auto")
                self._assemble(terms)
            elif (
                isinstance(terms[index], Nested)
                and collapse[index] > 0.25
                and self.purpose != "chain"
            ):
                if (
                    any(isinstance(term, Learned) for term in terms)
                    or self.job_size < LEAST_TO_LEARN
                ):
                    continue
                # Both err on the low side here, so the higher is the better.
                rival = terms[index] = self.chooser.without_likelihood(part, "mixture")
                assert isinstance(rival, Mixture)
                rival.is_final = np.True_
                self._assemble(terms)
                if not self._probe(self.designs)[0] > value:
                    self.scorer = previous
                rival.is_final = np.False_


def plain_estimator(problem: Problem) -> Estimator | None:
    """The estimator of a utility that needs no pilot, as when the problem is being traced."""
    terms: list[Term] = []
    for _, part in problem.utility.summands():
        if isinstance(part, Plain):
            terms.append(Direct(part))
        elif not trees.is_traced(problem):
            return None
        elif (
            isinstance(part, Information)
            and part.is_about_everything
            and part.method in ("auto", "likelihood")
            and part.relative_to == "belief"
            and problem.model.log_likelihood is not None
            and not problem.belief.is_weighted
        ):
            terms.append(Nested(1.0)._replace(num_inner=jnp.int32(part.option("num_inner", 1024))))
        else:
            raise TypeError(
                "This utility is set up by pilot runs, which need a problem with concrete arrays. "
                "Build the kernel outside jit and vmap, and call its init and step inside."
            )
    factors = [factor for factor, _ in problem.utility.summands()]
    return Estimator(problem.model, problem.belief, terms, factors, 256)
