"""A second batch of simulations for the emulator, near the designs that look best."""

import dataclasses
import math

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.errors import design_doubt
from jaxdesign.estimators.assembly import build_scorer
from jaxdesign.estimators.importance.term import ImportanceSampling
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import (
    MOST_DEPENDENCE,
    coverage_doubts,
    is_refuted,
    misses_dependence,
    refitted,
    relative_error,
    smoothing_doubts,
    with_memory,
)
from jaxdesign.likelihoods.emulator.simulations import (
    around,
    batch_with_tails,
    covering,
    with_replicates,
)
from jaxdesign.likelihoods.emulator.training import Fit, examined
from jaxdesign.search.stage import Candidates, Stage

_DEPENDENT = design_doubt(
    "the readings of one simulation depend a little on each other in a way that the emulator "
    "misses. With so few simulations a fitted posterior would err more. Raise the budget."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refit(Stage):
    name = "refit"
    builds_scorer = True
    simulation_share: float = 0.47  # of the emulator's; the rest of a budget scores the winner
    num_leaders: int = 3
    radii: tuple[float, ...] = (0.05, 0.1, 0.2)  # of each range
    gauging_batches: int = 16
    # Of the gain. Beyond it, about one design in six lost over 5% on the development seeds.
    most_error: float = 0.03

    def _doubts(self, key: keys.Key, scorer: Scorer, fit: Fit, leader: np.ndarray) -> list[str]:
        """What the emulator's own error may cost the design."""
        term = scorer.samplers[0].for_gain()
        gauge = scorer.replace(terms=(term,), factors=(1.0,), offset=0.0)
        gain = float(gauge.values(key, leader[None], self.gauging_batches).mean())
        found = smoothing_doubts(fit) + ([_DEPENDENT] if misses_dependence(fit) else [])
        found += coverage_doubts(fit, scorer.traits.first_batch)
        error = relative_error(fit, gain, scorer.traits.target_size(term.criterion))
        if error > self.most_error:
            found.append(
                design_doubt(
                    "the data teach so little that the emulator's noise may cost it several "
                    f"percent of its gain. About {math.ceil((error / self.most_error) ** 2)} "
                    "times the budget would be safer."
                )
            )
        return found

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        traits, space, generator = scorer.traits, scorer.space, keys.generator(key)
        count = min(traits.emulator_simulations(self.simulation_share), scorer.ledger.affords(1))
        leaders = candidates.coded[: candidates.num_optima or self.num_leaders]
        # One part in four goes anywhere, in case the first fit has overlooked a better region.
        size = count // (len(self.radii) + 1) + 1
        parts = [around(space, generator, leaders, size, radius) for radius in self.radii]
        assert traits.emulation is not None
        if traits.emulation.emulator.is_markov:  # or it may think that a replicate teaches afresh
            parts = [with_replicates(space, generator, part) for part in parts]
        parts.append(covering(space, generator, size))
        coded = generator.permutation(np.concatenate(parts))[:count]
        batch = batch_with_tails(
            key, traits.calls, traits.belief, space.decode(coded), scorer.ledger, "second batch"
        )
        fit = refitted(traits.emulation.emulator, traits.first_batch, batch)
        batch = batch.after(traits.first_batch.simulations)
        # Dependence may show only near the best designs.
        if fit.dependence > MOST_DEPENDENCE or fit.hints_at_memory:
            fit = with_memory(traits.problem.model, fit, batch)
        fit = examined(fit, batch)
        scatter = np.concatenate([leaders, covering(space, generator, 512)])
        # The first fit's values and ranks are stale.
        candidates = Candidates(scatter, doubts=candidates.doubts)
        if is_refuted(fit):
            other = build_scorer(dataclasses.replace(traits, refuted=(batch, fit)))
            note = f"{other.traits.why_no_likelihood}, so the search turned to a {other.label}"
            return candidates.replace(note=note), other
        likelihood = Likelihood.emulated(traits.problem.model, fit)
        terms = (
            t.with_likelihood(likelihood) if isinstance(t, ImportanceSampling) else t
            for t in scorer.terms
        )
        note = (
            f"the emulator's error adds {max(fit.noise_ratio - 1, 0):.0%} to the variance of a "
            "reading"
        )
        scorer = scorer.with_terms(terms)
        doubts = self._doubts(keys.derive(key, 2), scorer, fit, leaders[0])
        return candidates.replace(note=note).doubting(*doubts), scorer
