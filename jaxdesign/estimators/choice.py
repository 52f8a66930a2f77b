"""Choosing how to compute each term of a utility, from the model and small pilot runs.

Pilots use a fixed key, so the choice does not vary from one seed to the next.
"""

import dataclasses
import math
from typing import Literal

import jax
import numpy as np

from jaxdesign import checks
from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import batch_keys, program
from jaxdesign.core.errors import all_failed, describe_draw
from jaxdesign.core.run import Run
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import fit_warp
from jaxdesign.estimators.contrast import CHUNK, Nested
from jaxdesign.estimators.learned import Learned
from jaxdesign.estimators.mixture import Mixture
from jaxdesign.estimators.reweighting import KernelReweighted, Reweighted
from jaxdesign.estimators.terms import Direct, Term, simulate_trial
from jaxdesign.model import Model
from jaxdesign.prior import Belief
from jaxdesign.problem import Problem
from jaxdesign.utilities.base import Criterion, Plain
from jaxdesign.utilities.information import Discrimination, Information

Purpose = Literal["evaluate", "search", "chain"]
PILOT_DESIGNS = 8
_SHORT_DATA, _FEW_DIMENSIONS = 6, 12  # up to which a mixture is fitted, and a network beyond
LEAST_TO_LEARN = 1000  # simulations in a job; with fewer, a network cannot be trained either


@program("count")
def _pilot(
    model: Model, belief: Belief, criterion: Criterion, design: PyTree, key: keys.Key, *, count: int
) -> tuple[Array, ...]:
    trial = simulate_trial(model, belief, design, batch_keys(key, count))
    return trial.summaries(), trial.targets(criterion), trees.take(trial.thetas, 0)


@program()
def _noise_entropies(model: Model, belief: Belief, design: PyTree) -> Array:
    trial = simulate_trial(model, belief, design, batch_keys(keys.PILOT, 2**16))
    return -jax.vmap(model.log_prob, (0, 0, None))(trial.data, trial.thetas, design)


def power_of_two(value: float, low: int, high: int) -> int:
    return 1 << int(math.log2(min(max(value, low), high)))


@dataclasses.dataclass
class Chooser:
    problem: Problem
    belief: Belief
    designs: PyTree  # PILOT_DESIGNS of them
    profile: checks.Profile
    run: Run
    purpose: Purpose
    job_size: float
    offset_error: float = 0.0  # of the constants that the chosen terms subtract

    def first(self, part: Plain | Criterion) -> Term:
        if isinstance(part, Plain):
            return Direct(part)
        informational = isinstance(part, Information)
        partial = isinstance(part, Information) and not part.is_about_everything
        if (
            part.method in ("mixture", "learned", "abc")
            or self.problem.model.log_likelihood is None
            or partial
        ):
            return self.without_likelihood(part, part.method)
        pair = self.profile.pair_nanoseconds
        if not informational:
            default = 4096 if self.purpose == "evaluate" else 1024
            if part.simulates_target:
                default = power_of_two(self.job_size / 2, 32, default)
            count = self._sized(part.option("num_inner", default))
            return Reweighted(part, count, pair)
        term = Nested(
            pair, "marginal entropy" if part.method == "marginal_entropy" else "nested Monte Carlo"
        )
        term.num_inner = np.int32(min(part.option("num_inner", CHUNK), 2**30))
        term.is_thorough = self.purpose == "evaluate"
        if part.method == "marginal_entropy":
            term.noise_entropy = self._noise_entropy()
        return term

    def _sized(self, count: int, repeats: int = 1) -> int:
        width = self.profile.summary_size + trees.size(self.belief.template()) + 1
        memory.require(
            "Lower num_inner or num_simulations.",
            on_device=count * (width**2 + 16 * width * repeats),
        )
        return count

    def _noise_entropy(self) -> float:
        space = self.problem.space
        others = space.decode(keys.generator(keys.PILOT).random((2, space.dimension)))
        designs = trees.concatenate([trees.take(self.designs, [0, -1]), others])
        model = self.problem.model
        draws = np.stack(
            [_noise_entropies(model, self.belief, trees.take(designs, i)) for i in range(4)]
        )
        self.run.spend(draws.size)
        gaps = draws - draws[0]
        if not (np.abs(gaps.mean(axis=1)) <= 5 * gaps.std(axis=1) / 256 + 1e-3).all():
            raise ValueError(
                "The marginal-entropy form needs noise whose entropy does not depend on the "
                'design, and here it does. Use method="likelihood".'
            )
        self.offset_error += float(draws[0].std() / 256)
        return float(draws[0].mean())

    def without_likelihood(self, part: Criterion, method: str) -> Term:
        count = power_of_two(self.job_size / 2, 4, 512)
        rows = [
            _pilot(
                self.problem.model,
                self.belief,
                part,
                trees.take(self.designs, index),
                key,
                count=count,
            )
            for index, key in enumerate(keys.split(keys.PILOT, PILOT_DESIGNS))
        ]
        self.run.spend(PILOT_DESIGNS * count * (1 + part.simulates_target))
        seen, targets, thetas = trees.stack(rows)
        usable = np.isfinite(seen).all(axis=-1) & np.isfinite(targets).all(axis=-1)
        if usable.sum() < 3:
            theta, design = trees.take((thetas, self.designs), 0)
            raise all_failed(describe_draw(theta, design))
        data_warp, warp = fit_warp(seen), fit_warp(targets)
        classes = len(thetas["parameters"]) if isinstance(part, Discrimination) else 0
        if method == "abc":
            repeats = part.option("num_simulations", 1)
            default = power_of_two(
                self.job_size / 2 / repeats, 32, 4096 if self.purpose == "evaluate" else 1024
            )
            return KernelReweighted(
                part, self._sized(part.option("num_inner", default), repeats), data_warp, warp
            )
        if method != "mixture" and (method == "learned" or self._should_learn(seen, targets)):
            design_warp = fit_warp(trees.flatten_rows(self.designs)[None], bend=False)
            generator = keys.generator(keys.PILOT)
            pilot = [
                w.smeared(x[usable].astype(float), generator.random(x[usable].shape))
                for w, x in ((data_warp, seen), (warp, targets))
            ]
            return Learned(part, data_warp, warp, classes, design_warp, (pilot[0], pilot[1]))
        thorough = self.purpose == "evaluate"
        least = max(32, 4 * (seen.shape[-1] + targets.shape[-1]))
        default = max(least, power_of_two(self.job_size / 2, 32, 8192 if thorough else 4096))
        count = self._sized(max(part.option("num_inner", default), 16))
        return Mixture(part, data_warp, warp, classes, count, 24 if thorough else 10)

    def _should_learn(self, seen: np.ndarray, targets: np.ndarray) -> bool:
        if self.job_size < LEAST_TO_LEARN:
            return False
        if self.purpose == "chain":  # a fit at every step of a chain would be far slower
            return True
        if self.purpose == "search" and not self.problem.space.continuous.any():
            return seen.shape[-1] > 4 * _SHORT_DATA
        return seen.shape[-1] > _SHORT_DATA or seen.shape[-1] + targets.shape[-1] > _FEW_DIMENSIONS
