"""Draws of the belief reweighted by an ABC kernel (Hainy, Mueller and Wagner 2013, section 5).

All the replicates at a design share one bank of simulations. The divergence between new and old
weights would measure the kernel's noise, so the information gain is read instead from a normal
density fitted to the reweighted draws, at the replicate's true theta.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import gaussians, keys
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.memory import power_of_two
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.estimators.fitted.contrast import checked_bank
from jaxdesign.estimators.importance.criteria import in_chunks, judged
from jaxdesign.estimators.terms import Outcomes, Scores, Term, simulate_outcomes, targets_of
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information


class KernelReweighted(Term):
    _static = ("num_inner",)
    label = "ABC reweighting"
    is_smooth = False

    def __init__(self, criterion: Criterion, num_inner: int, data_warp: Warp, warp: Warp) -> None:
        self.criterion, self.num_inner = criterion, num_inner
        self.data_warp, self.warp = data_warp, warp

    @property
    def _repeats(self) -> int:
        return self.criterion.option("num_simulations", 1)

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        repeats = part.option("num_simulations", 1)
        most = 4096 if traits.purpose == "evaluate" else 1024
        usual = power_of_two(traits.job_size / 2 / repeats, 32, most)
        count = checked_bank(part.option("num_inner", usual), traits, repeats)
        return cls(
            part, count, fit_warp(traits.pilot.summaries), fit_warp(traits.pilot_targets(part))
        )

    @property
    def num_compared(self) -> int:
        return self.num_inner * self._repeats

    def simulations(self, batch_size: int) -> int:
        predictions = batch_size + self.num_inner if self.criterion.simulates_target else 0
        return self.num_compared + predictions

    def _shares(self, key: keys.Key, distances: Array) -> Array:
        # The neighbourhood never holds fewer draws than a covariance needs.
        least = min(self.num_inner // 2, 8 * len(self.warp.scale) + 8)
        tolerance = self.criterion.option("tolerance")
        wanted = max(least, round(2 * self.num_inner**0.5)) if tolerance is None else least
        nearest, _ = jax.lax.top_k(-distances.min(axis=0), min(wanted, self.num_inner))
        kernel = (distances <= jnp.maximum(-nearest.min(), tolerance or 0.0)).mean(axis=0)
        if threshold := self.criterion.option("rejection_control"):
            threshold = threshold * kernel.max()
            survives = keys.uniform(key, kernel.shape) * threshold < kernel
            kernel = jnp.where(survives, jnp.maximum(kernel, threshold), 0)
        return (kernel / kernel.sum()).astype(distances.dtype)

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        subkeys = batch_keys(key, self.num_inner)
        thetas = over_rows(outcomes.belief.draw_theta, keys.derive(subkeys, 0))

        def repeat(index: Array) -> Array:
            stream = keys.derive(subkeys, 8 + index)
            return simulate_outcomes(
                outcomes.model, outcomes.belief, outcomes.design, stream, thetas
            ).summaries()

        bank, seen = jax.vmap(repeat)(jnp.arange(self._repeats)), outcomes.summaries()
        if self.criterion.option("tolerance") is None:
            bank, seen = self.data_warp.forward(bank), self.data_warp.forward(seen)
            spread = jnp.nanstd(jnp.where(jnp.isfinite(bank), bank, jnp.nan), axis=(0, 1)) + 1e-20
            bank, seen = bank / spread[None, None], seen / spread[None]
        points = targets_of(self.criterion, outcomes.model, subkeys, thetas, outcomes.design)
        truths = outcomes.targets(self.criterion)
        if informational := isinstance(self.criterion, Information):
            points = self.warp.smeared(points, keys.uniform(key, points.shape))
            truths = self.warp.smeared(truths, outcomes.levels(4, truths.shape[1]))

        def log_fit(shares: Array, truth: Array) -> Array:
            offsets = points - (shares @ points)[None]
            covariance = (shares[:, None] * offsets).T @ offsets + 1e-6 * jnp.eye(len(truth))
            whitener = gaussians.invert_lower(jnp.linalg.cholesky(covariance))
            fit = gaussians.Gaussians(jnp.zeros(1), (shares @ points)[None], whitener[None])
            return fit.log_prob(truth)

        def one(subkey: keys.Key, summary: Array, truth: Array) -> Scores:
            distances = jnp.sqrt(((bank - summary[None, None]) ** 2).mean(axis=-1))
            shares = self._shares(subkey, jnp.where(jnp.isnan(distances), jnp.inf, distances))
            if not informational:
                return judged(self.criterion, points, shares, truth, outcomes.design)._replace(
                    degeneracy=0.0
                )
            even = jnp.full(self.num_inner, 1 / self.num_inner)
            return Scores(log_fit(shares, truth) - log_fit(even, truth))

        rows = (keys.derive(outcomes.subkeys, 5), seen, truths)
        return in_chunks(one, rows, bank.size + points.size)
