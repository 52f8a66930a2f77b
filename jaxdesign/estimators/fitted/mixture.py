"""A normal mixture fitted to one bank of (data, target) pairs at each design.

Conditioning it on a replicate's data gives that replicate's posterior (Bonassi, You and West
2011). The replicates are not in the bank, so overfitting lowers the score and never raises it.
A single normal is used instead whenever it predicts held-out pairs better, which makes the
estimate exact for linear-Gaussian models and zero for noise.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import gaussians, keys, trees
from jaxdesign.core.compilation import batch_keys
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.memory import power_of_two
from jaxdesign.core.struct import Array
from jaxdesign.core.warps import fit_codes, fit_warp
from jaxdesign.estimators.fitted import contrast
from jaxdesign.estimators.fitted.base import Fitted, smeared
from jaxdesign.estimators.terms import Outcomes, Scores, simulate_outcomes
from jaxdesign.utilities.base import Criterion

_NORMALISED, _CONTRASTS = 512, 4096
_QUICK, _THOROUGH = (4096, 10), (8192, 24)  # pairs in the bank, and iterations of EM
_MOST_COORDINATES = 48  # over all the components
_SATURATED = 0.03  # degeneracy beyond which the contrast would understate the gain


def _log_densities(mixture: Gaussians, columns: Array) -> Array:
    """For points along the last axis, where the CPU vectorises."""
    white = mixture.whiteners @ (columns[None] - mixture.means[:, :, None])
    log_scale = jnp.log(jnp.diagonal(mixture.whiteners, axis1=1, axis2=2)).sum(axis=1)
    return jax.nn.logsumexp((mixture.log_weights + log_scale)[:, None] - (white**2).sum(1) / 2, 0)


def _log_posteriors(mixture: Gaussians, pairs: Array, width: int) -> Array:
    """log q(target | data), for rows that start with `width` data."""
    return _log_densities(mixture, pairs.T) - _log_densities(
        mixture.leading(width), pairs.T[:width]
    )


def _log_marginals(mixture: Gaussians, targets: Array) -> Array:
    width = mixture.means.shape[1] - targets.shape[1]
    roots = mixture.roots()[:, width:]
    whiteners = gaussians.invert_lower(jnp.linalg.cholesky(roots @ jnp.swapaxes(roots, 1, 2)))
    return _log_densities(
        Gaussians(mixture.log_weights, mixture.means[:, width:], whiteners), targets.T
    )


def _contrasted(mixture: Gaussians, pairs: Array, width: int, inner: Array) -> tuple[Array, Array]:
    """Gains when the `inner` targets are reweighted by the fitted likelihood, and their degeneracy.

    The normaliser varies little between replicates, so a few of them estimate it for all.
    """
    gains = _log_posteriors(mixture, pairs, width) - _log_marginals(mixture, pairs[:, width:])
    seen, own = pairs[:_NORMALISED, :width].T, gains[:_NORMALISED]
    heads = jax.vmap(mixture.leading(width).joint_log_prob, 1, 1)(seen)
    tails = mixture.whiteners[:, width:]
    shifts = tails[:, :, :width] @ (seen[None] - mixture.means[:, :width, None])
    log_scales = jnp.log(jnp.diagonal(tails[:, :, width:], axis1=1, axis2=2)).sum(axis=1)
    levels = jax.nn.log_softmax(heads, axis=0) + log_scales[:, None] - own[None]
    whites = tails[:, :, width:] @ (inner.T[None] - mixture.means[:, width:, None])
    marginals = _log_marginals(mixture, inner)

    def add(total: Array, component: tuple[Array, ...]) -> tuple[Array, None]:
        level, shift, white = component
        squares = sum((w[:, None] + s[None]) ** 2 for w, s in zip(white, shift))
        return total + contrast.ratios(level[None] - squares / 2 - marginals[:, None]).sum(
            axis=0
        ), None

    total, _ = jax.lax.scan(add, jnp.zeros_like(own), (levels, shifts, whites))
    bounded = contrast.bounds(total, len(inner))
    degeneracy = jnp.nanmean(jnp.where(jnp.isnan(own), own, bounded.degeneracy))
    return gains + jnp.nanmean(bounded.values - own), degeneracy


def _better(first: Array, second: Array) -> Array:
    """Each half of the rows takes the scores that did better on the other half."""
    even = jnp.arange(len(first)) % 2 == 0
    leads = [jnp.nansum(jnp.where(half, first - second, 0)) > 0 for half in (even, ~even)]
    return jnp.where(jnp.where(even, leads[1], leads[0]), first, second)


class Mixture(Fitted):
    _static = (*Fitted._static, "num_components", "num_inner", "num_iterations")
    label = "fitted normal mixture"
    num_components: int
    num_inner: int
    num_iterations: int

    def __init__(
        self, criterion: Criterion, summaries: np.ndarray, targets: np.ndarray, num_classes: int
    ) -> None:
        """`summaries` and `targets` are pilot samples with axes (design, draw, coordinate)."""
        self.criterion, self.num_classes = criterion, num_classes
        self.codes = fit_codes(np.concatenate(summaries))
        self.data_warp, self.warp = fit_warp(self.codes.moved(summaries)), fit_warp(targets)
        self.is_final: np.bool_ | None = np.False_  # an array, so that both uses share a program

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        classes = part.num_classes(traits.belief.template())
        term = cls(part, traits.pilot.summaries, traits.pilot_targets(part), classes)
        bank, iterations = _THOROUGH if traits.purpose == "evaluate" else _QUICK
        usual = max(4 * term._dimension, power_of_two(traits.job_size / 2, 32, bank))
        count = contrast.checked_bank(max(part.option("num_inner", usual), 16), traits)
        return term._sized(count, iterations, _MOST_COORDINATES)

    def _sized(self, num_inner: int, num_iterations: int, most_coordinates: int) -> Self:
        affordable = num_inner // (8 * (self._dimension + 1) ** 2)
        count = max(1, min(most_coordinates // max(self._dimension, 3), affordable))
        return self._replace(
            num_inner=num_inner, num_iterations=num_iterations, num_components=count
        )

    @property
    def batch_size(self) -> int:
        return min(self.num_inner, _CONTRASTS)

    def for_report(self) -> Self:
        return self._replace(is_final=np.True_)

    def richer(self) -> Self | None:
        if not self.measures_information or self.criterion.option("num_inner"):
            return None
        return self._sized(4 * self.num_inner, _THOROUGH[1], 3 * _MOST_COORDINATES)

    @property
    def _dimension(self) -> int:
        return len(self.data_warp.scale) + len(self.warp.scale)

    def simulations(self, batch_size: int) -> int:
        predictions = batch_size + self.num_inner if self.criterion.simulates_target else 0
        return self.num_inner + predictions

    def with_fixed_counts(self) -> Self:
        return self if self.is_final else self._replace(is_final=None)

    def warped(self, outcomes: Outcomes) -> tuple[Array, Array, Array]:
        """Inputs, warped targets and raw targets; NaN marks a failed row."""
        seen = self.codes.moved(outcomes.summaries())
        inputs = smeared(self.data_warp, seen, keys.derive(outcomes.subkeys, 3))
        return inputs, *self.warped_targets(outcomes)

    def _gains(self, fits: list[Gaussians], pairs: Array, width: int, inner: Array) -> Array:
        rich, single = (_log_posteriors(fit, pairs, width) for fit in fits)
        # An even blend halves both the mixture's overfitting and the single normal's misfit.
        posterior = _better(_better(rich, single), jnp.logaddexp(rich, single) - math.log(2))
        # A search needs only differences, so one normal serves as the belief's density.
        relative = posterior - _log_marginals(fits[1], pairs[:, width:])
        if self.is_final is None:
            return relative

        def absolute() -> Array:
            (rich, degeneracy), (single, other) = (
                _contrasted(f, pairs, width, inner) for f in fits
            )
            direct = posterior - _better(*(_log_marginals(f, pairs[:, width:]) for f in fits))
            return jnp.where(
                jnp.maximum(degeneracy, other) < _SATURATED, _better(rich, single), direct
            )

        return jax.lax.cond(self.is_final, absolute, lambda: relative)

    def _choose(self, fits: list[Gaussians], held_out: Array, width: int) -> Gaussians:
        rich, single = fits
        # Copies of the single normal give both fits one shape.
        copies = jax.tree.map(lambda x: jnp.repeat(x, self.num_components, axis=0), single)
        copies = copies._replace(log_weights=jax.nn.log_softmax(copies.log_weights))
        lead = _log_posteriors(rich, held_out, width) - _log_posteriors(single, held_out, width)
        return trees.select(jnp.nansum(lead) > 0, rich, copies)

    def _classify(
        self, bank: Array, labels: Array, usable: Array, inputs: Array
    ) -> tuple[Array, Array]:
        """Log probabilities: with axes (replicate, class) given the data, and before them."""

        def log_density(label: Array) -> tuple[Array, Array]:
            members = usable * (labels == label) + 1e-12 * usable
            fit = gaussians.fit(bank, members, min(self.num_components, 6), self.num_iterations)
            return _log_densities(fit, inputs.T), jnp.log(members.sum() / usable.sum())

        logs, log_priors = jax.vmap(log_density)(jnp.arange(self.num_classes))
        return jax.nn.log_softmax(logs.T + log_priors[None], axis=1), log_priors

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        # The fit is held fixed under a gradient: at its optimum, its own change adds nothing.
        design = jax.lax.stop_gradient(outcomes.design)
        bank = simulate_outcomes(
            outcomes.model, outcomes.belief, design, batch_keys(key, self.num_inner)
        )
        bank_inputs, bank_targets, labels = self.warped(bank)
        inputs, targets, truths = self.warped(outcomes)
        # A fit would magnify the rounding in a reading that never varies, as a masked one.
        is_varied = jnp.nanmin(bank_inputs, axis=0) < jnp.nanmax(bank_inputs, axis=0)
        bank_inputs, inputs = bank_inputs * is_varied, inputs * is_varied
        pairs = jnp.concatenate([bank_inputs, bank_targets], axis=1)
        usable = trees.finite_rows(pairs).astype(pairs.dtype)
        width = inputs.shape[1]
        if self.num_classes:
            posteriors, prior = self._classify(bank_inputs, labels[:, 0], usable, inputs)
            judge = jax.vmap(self.criterion.judge_classes, (0, None, 0))
            values = judge(posteriors, prior, truths[:, 0].astype(jnp.int32))
            return Scores(jnp.where(trees.finite_rows(inputs), values, jnp.nan))
        informational = self.measures_information
        cut = len(pairs) if informational else len(pairs) * 7 // 8
        single = rich = gaussians.fit(pairs, usable, 1, 0)
        if self.num_components > 1:
            rich = gaussians.fit(
                pairs[:cut], usable[:cut], self.num_components, self.num_iterations
            )
        if informational:
            own = jnp.concatenate([inputs, targets], axis=1)
            return Scores(self._gains([rich, single], own, width, bank_targets[:_CONTRASTS]))
        mixture = single if rich is single else self._choose([rich, single], pairs[cut:], width)

        def one(seen: Array, truth: Array) -> Array:
            posterior = mixture.given(seen)
            roots = posterior.roots()
            if not self.criterion.needs_covariance:
                roots = jnp.linalg.norm(roots, axis=-1)
            return self.judge(posterior, roots, truth, outcomes.design)

        return Scores(jax.vmap(one)(inputs, truths))
