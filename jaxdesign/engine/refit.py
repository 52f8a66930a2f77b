"""A second batch of simulations for the emulator, near the designs that look best."""

import dataclasses

import numpy as np

from jaxdesign.core import keys
from jaxdesign.core.ledger import Cost
from jaxdesign.engine.stage import Candidates, Stage
from jaxdesign.estimators.assembly import build_scorer
from jaxdesign.estimators.sampling.term import PosteriorSampling
from jaxdesign.estimators.scoring import Scorer
from jaxdesign.likelihoods.base import Likelihood
from jaxdesign.likelihoods.emulator.fitting import MOST_DEPENDENCE, is_refuted, with_memory
from jaxdesign.likelihoods.emulator.simulations import around, batch_with_tails, covering
from jaxdesign.likelihoods.emulator.training import trained


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refit(Stage):
    name = "refit"
    changes_terms = True
    simulation_share: float = 0.47  # of the emulator's; the rest of a budget scores the winner
    num_leaders: int = 3
    radii: tuple[float, ...] = (0.05, 0.1, 0.2)  # of each range
    first_rate: float = 0.7

    def __call__(
        self, key: keys.Key, candidates: Candidates, scorer: Scorer
    ) -> tuple[Candidates, Scorer]:
        traits, space, generator = scorer.traits, scorer.space, keys.generator(key)
        count = min(
            traits.emulator_simulations(self.simulation_share), scorer.ledger.affords(Cost(1))
        )
        leaders = candidates.units[: candidates.num_optima or self.num_leaders]
        # One part in four goes anywhere, in case the first fit has overlooked a better region.
        size = count // (len(self.radii) + 1) + 1
        parts = [around(space, generator, leaders, size, radius) for radius in self.radii]
        units = generator.permutation(np.concatenate([*parts, covering(space, generator, size)]))[
            :count
        ]
        batch = batch_with_tails(
            key, traits.calls, traits.belief, space.decode(units), scorer.ledger
        )
        assert traits.emulation is not None
        batch = batch.after(traits.first_batch.simulations)
        fit = trained(traits.emulation.emulator, batch, self.first_rate)
        # Dependence may show only near the best designs.
        if fit.dependence > MOST_DEPENDENCE or (fit.hints_at_memory and not fit.emulator.is_markov):
            fit = with_memory(traits.problem.model, fit, batch)
        scatter = np.concatenate([leaders, covering(space, generator, 512)])
        # The first fit's values and ranks are stale.
        candidates = Candidates(scatter, doubts=candidates.doubts)
        if is_refuted(fit):
            other = build_scorer(dataclasses.replace(traits, refuted=(batch, fit)))
            note = f"{other.traits.why_no_likelihood}, so the search turned to a {other.label}"
            return candidates.replace(note=note), other
        likelihood = Likelihood.emulated(traits.problem.model, fit)
        terms = (
            t.with_likelihood(likelihood) if isinstance(t, PosteriorSampling) else t
            for t in scorer.terms
        )
        note = (
            f"the emulator's error adds {max(fit.noise_ratio - 1, 0):.0%} to the variance of a "
            "reading"
        )
        return candidates.replace(note=note), scorer.with_terms(terms)
