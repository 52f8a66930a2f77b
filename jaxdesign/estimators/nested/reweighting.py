"""Posteriors as reweighted draws of the belief (Hainy, Mueller and Wagner 2013, section 5).

The weights come from the likelihood, or from an ABC kernel on one bank of simulations that all
the replicates at a design share. The divergence between new and old ABC weights would measure the
kernel's noise, so the information gain is read instead from a normal density fitted to the
reweighted draws, at the replicate's true theta.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import gaussians, keys, trees, weights
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.memory import power_of_two, rows_per_chunk
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import Warp, fit_warp
from jaxdesign.estimators.nested.contrast import checked_bank
from jaxdesign.estimators.terms import FusedTerm, Scores, Trial, simulate_trial, targets_of
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information

_TRUSTED_SIZE = 30
_UNRELIABLE = 0.05  # collapse


def _usual_inner(traits: Any) -> int:
    return 4096 if traits.purpose == "evaluate" else 1024


def _map_rows(function: Callable[..., Scores], rows: PyTree, width: int) -> Scores:
    count, chunk = trees.length(rows), rows_per_chunk(width, 2**20)
    if count <= chunk:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows, batch_size=chunk)


def judged(
    criterion: Criterion, points: Array, shares: Array, truth: Array, design: PyTree
) -> Scores:
    collapse = (shares**2).sum()
    trust = 1 / (1 + (_TRUSTED_SIZE * collapse) ** 2)
    value = criterion.judge(points, shares, trust, truth, design)
    if criterion.is_smooth and criterion.needs_spread and not criterion.is_in_nats:
        # A spread from few draws is biased. The jackknife on two halves removes most of that.
        halves = jnp.where(jnp.arange(len(shares)) % 2 == jnp.arange(2)[:, None], shares, 0)
        halves = halves / halves.sum(axis=1, keepdims=True)
        parts = jax.vmap(lambda half: criterion.judge(points, half, trust, truth, design))(halves)
        bias = jax.lax.stop_gradient(parts.mean(axis=0) - value)
        value = value - jnp.where(jnp.isfinite(bias), trust * bias, 0)
    return Scores(jnp.where(collapse > 0, value, jnp.nan), 0.0, collapse)


class Reweighted(FusedTerm):
    _static = ("num_inner",)
    label = "draws reweighted by the likelihood"
    uses_likelihood = True

    def __init__(self, criterion: Criterion, num_inner: int) -> None:
        self.criterion, self.num_inner = criterion, num_inner

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        usual = _usual_inner(traits)
        if part.simulates_target:
            usual = power_of_two(traits.job_size / 2, 32, usual)
        return cls(part, checked_bank(part.option("num_inner", usual), traits))

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.is_smooth

    @property
    def num_compared(self) -> int:
        return self.num_inner

    def simulations(self, batch_size: int) -> int:
        return batch_size + self.num_inner if self.criterion.simulates_target else 0

    def doubt(self, collapse: float, bound_gap: float, value: float) -> str | None:
        if collapse <= _UNRELIABLE:
            return None
        return (
            "it is unreliable, because the weights have collapsed: each simulated "
            f"posterior rests on only about {1 / collapse:.0f} draws of the belief. Raise "
            'num_inner, or give the utility method="mixture".'
        )

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        subkeys = keys.derive(key, jnp.arange(self.num_inner))
        thetas = over_rows(trial.belief.draw_theta, keys.derive(subkeys, 0))
        points = targets_of(self.criterion, trial.model, subkeys, thetas, trial.design)
        usable = trees.finite_rows(points)
        points = trees.select(usable, points, points[jnp.argmax(usable)][None])

        def one(data: PyTree, truth: Array) -> Scores:
            logs = jax.vmap(trial.model.log_prob, (None, 0, None))(data, thetas, trial.design)
            shares = weights.normalise(jnp.where(usable & (logs < jnp.inf), logs, -1e30))
            return judged(self.criterion, points, shares, truth, trial.design)

        return _map_rows(one, (trial.data, trial.targets(self.criterion)), 4 * self.num_inner)


class KernelReweighted(FusedTerm):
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
        usual = power_of_two(traits.job_size / 2 / repeats, 32, _usual_inner(traits))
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

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        subkeys = batch_keys(key, self.num_inner)
        thetas = over_rows(trial.belief.draw_theta, keys.derive(subkeys, 0))

        def repeat(index: Array) -> Array:
            stream = keys.derive(subkeys, 8 + index)
            return simulate_trial(
                trial.model, trial.belief, trial.design, stream, thetas
            ).summaries()

        bank, seen = jax.vmap(repeat)(jnp.arange(self._repeats)), trial.summaries()
        if self.criterion.option("tolerance") is None:
            bank, seen = self.data_warp.forward(bank), self.data_warp.forward(seen)
            spread = jnp.nanstd(jnp.where(jnp.isfinite(bank), bank, jnp.nan), axis=(0, 1)) + 1e-20
            bank, seen = bank / spread[None, None], seen / spread[None]
        points = targets_of(self.criterion, trial.model, subkeys, thetas, trial.design)
        truths = trial.targets(self.criterion)
        if informational := isinstance(self.criterion, Information):
            points = self.warp.smeared(points, keys.uniform(key, points.shape))
            truths = self.warp.smeared(truths, trial.levels(4, truths.shape[1]))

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
                return judged(self.criterion, points, shares, truth, trial.design)._replace(
                    collapse=0.0
                )
            even = jnp.full(self.num_inner, 1 / self.num_inner)
            return Scores(log_fit(shares, truth) - log_fit(even, truth))

        rows = (keys.derive(trial.subkeys, 5), seen, truths)
        return _map_rows(one, rows, bank.size + points.size)
