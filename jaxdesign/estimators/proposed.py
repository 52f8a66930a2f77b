"""The information gain with a proposal for each outcome, which has no ceiling.

Each outcome's evidence is an importance sum over draws of the belief, which find far modes, and
draws of t distributions at the modes that Newton's method finds. With the true theta in the sum it
gives a lower bound, and without it an upper one (Foster et al. 2019, 2020). Both need a proposal
that has not seen the true theta, so a reported value starts from other draws of the belief. A
search starts from the truth, which is cheaper and moves no optimum much.

For a part of theta, the gain about the nuisance given that part is found likewise and subtracted.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.bounded import Bounded, Scene, resampled
from jaxdesign.estimators.chart import Chart
from jaxdesign.estimators.likelihoods.base import Likelihood
from jaxdesign.estimators.modes import Modes, find_modes, stencil
from jaxdesign.estimators.terms import Gradient, Scores, Trial, centred, copies

_FEW = 5  # parameters, among which draws of the belief still find other modes
_DEAR_NANOSECONDS = 2000  # for one theta, beyond which fewer modes are sought
_NUM_SCORE_PICKS = 8  # a score-function gradient is noisier, and averages more of the posterior
_FLOOR = -1e30


class Effort(NamedTuple):
    num_starts: int  # 0 to start from the true theta
    most_steps: int
    num_local: int  # for each start
    num_shared: int
    num_nuisances: int  # draws of the belief for the nuisance, which outcomes cannot share


class _Sample(NamedTuple):
    """With axes (outcome, draw). The first draw is the true theta."""

    latents: Array
    logs: Array  # of the likelihood, less that at the true theta
    log_weights: Array  # the belief's density over the sum of all the proposals'

    def bounds(self) -> tuple[Scores, Array, Array]:
        """Those at the true theta; the lower one averaged over the posterior; each draw's gain."""
        terms = self.logs + self.log_weights
        others = jax.nn.logsumexp(terms[:, 1:], axis=1)
        evidence = jnp.logaddexp(terms[:, 0], others)
        gains = self.logs - evidence[:, None]
        averaged = (jnp.exp(terms - evidence[:, None]) * gains).sum(axis=1)
        bound_gap = jnp.minimum(evidence - others, -math.log(jnp.finfo(terms.dtype).eps))
        return Scores(-evidence, bound_gap, jnp.exp(terms[:, 0] - evidence)), averaged, gains


def _degrees(chart: Chart) -> int:
    """Tails heavy enough for a skewed posterior, that waste few draws in many dimensions."""
    return 2 + chart.dimension


def _local_draws(key: keys.Key, chart: Chart, modes: Modes, count: int) -> Array:
    noise = keys.normal(key, (len(modes.centres), count, chart.dimension + _degrees(chart)))
    steps, rest = jnp.split(noise, [chart.dimension], axis=2)
    steps = steps / jnp.sqrt((rest**2).mean(axis=2, keepdims=True))
    return modes.centres[:, None] + steps @ jnp.swapaxes(modes.roots, 1, 2)


def _local_log_density(chart: Chart, modes: Modes, latents: Array) -> Array:
    """The log of the sum over an outcome's modes. Those have axes (outcome, start, ...)."""
    size, degrees = chart.dimension, _degrees(chart)
    offsets = jnp.swapaxes(latents, 1, 2)[:, None] - modes.centres[..., None]
    radii = ((jnp.linalg.inv(modes.roots) @ offsets) ** 2).sum(axis=2)
    constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
    constant -= size / 2 * math.log(degrees * math.pi)
    heights = constant - jnp.linalg.slogdet(modes.roots)[1][..., None]
    return jax.nn.logsumexp(heights - (degrees + size) / 2 * jnp.log1p(radii / degrees), axis=1)


class _Integral(NamedTuple):
    """Over the entries of a chart, with each outcome's other entries held at their true values."""

    chart: Chart
    scene: Scene
    effort: Effort
    is_whole: bool

    def place(self, latents: Array) -> tuple[PyTree, Array]:
        trial, shape = self.scene.trial, latents.shape[:2]
        truths = jax.tree.map(lambda leaf: jnp.repeat(leaf, shape[1], axis=0), trial.thetas)
        one = lambda latent, truth: self.chart.place(trial.belief, latent, truth)  # noqa: E731
        placed = over_rows(one, latents.reshape(-1, latents.shape[2]), truths)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), placed)

    def log_likelihood(self, latents: Array) -> Array:
        """For points with axes (outcome x start, point, coordinate)."""
        thetas, log_density = self.place(
            latents.reshape(len(self.scene.trial.subkeys), -1, latents.shape[2])
        )
        return jnp.where(log_density > -jnp.inf, self.scene.each(thetas), jnp.nan).reshape(
            latents.shape[:2]
        )

    def broad(self, key: keys.Key, count: int) -> tuple[Array, Array]:
        """Draws of the belief, and each outcome's log likelihood under them."""
        thetas = over_rows(self.scene.trial.belief.draw_theta, keys.derive(key, jnp.arange(count)))
        latents = over_rows(self.chart.encode, thetas)
        if self.is_whole:
            return latents, self.scene.table(thetas).T
        return latents, self.scene.each(
            self.place(copies(latents, len(self.scene.trial.subkeys)))[0]
        )

    def sample(self, key: keys.Key) -> tuple[_Sample, Array]:
        """And the log likelihood of the true theta."""
        chart, effort, trial = self.chart, self.effort, self.scene.trial
        outcomes, starts = len(trial.subkeys), max(effort.num_starts, 1)
        count = effort.num_shared if self.is_whole else effort.num_nuisances
        # Draws that chose the starts may not count in the sum as well.
        spare = count // 2 if effort.num_starts else 0
        broad, table = self.broad(keys.derive(key, 0), count + spare)
        truths = over_rows(chart.encode, trial.thetas)
        origins = truths
        if effort.num_starts:
            heights = jnp.nan_to_num(table[:, count:], nan=_FLOOR)
            origins = broad[count + jax.lax.top_k(heights, starts)[1]].reshape(-1, chart.dimension)
        modes = find_modes(
            chart, self.log_likelihood, origins, effort.most_steps, not effort.num_starts
        )
        local = _local_draws(keys.derive(key, 1), chart, modes, effort.num_local)
        near = jnp.concatenate(
            [truths[:, None], local.reshape(outcomes, -1, chart.dimension)], axis=1
        )
        thetas, near_density = self.place(near)
        own, logs = self.scene.own_and(jax.tree.map(lambda leaf: leaf[:, 1:], thetas))
        logs = jnp.concatenate([own[:, None], logs, table[:, :count]], axis=1) - own[:, None]
        latents = jnp.concatenate([near, copies(broad[:count], outcomes)], axis=1)
        far_density = over_rows(
            lambda latent: chart.log_density(trial.belief, latent), broad[:count]
        )
        log_prior = jnp.concatenate([near_density, copies(far_density, outcomes)], axis=1)
        modes = jax.tree.map(lambda leaf: leaf.reshape(outcomes, starts, *leaf.shape[1:]), modes)
        lead = math.log(effort.num_local) + _local_log_density(chart, modes, latents) - log_prior
        log_weights = -jnp.logaddexp(lead, math.log(count))
        # A fitted support can miss the true theta, which must still count.
        log_weights = log_weights.at[:, 0].set(
            jnp.nan_to_num(log_weights[:, 0], neginf=-math.log(count))
        )
        sound = lambda values: jnp.where(values > _FLOOR, values, _FLOOR)  # noqa: E731
        return _Sample(latents, sound(logs), sound(log_weights)), own

    def picks(self, key: keys.Key, sample: _Sample, count: int) -> tuple[PyTree, Array]:
        """Draws of each outcome's posterior, and their places in the sample."""
        places = resampled(key, sample.logs + sample.log_weights, count)
        return self.place(jnp.take_along_axis(sample.latents, places[..., None], axis=1))[0], places


class Proposed(Bounded):
    _static = (*Bounded._static, "effort")
    _host = (*Bounded._host, "report_effort", "num_sharpenings", "has_cheap_slope")
    name = "nested Monte Carlo with a proposal for each outcome"
    has_cheap_slope = True
    most_collapse = 0.04

    def __init__(
        self, likelihood: Likelihood, whole: Chart, nuisance: Chart | None, is_dear: bool
    ) -> None:
        super().__init__(likelihood)
        self.whole, self.nuisance = whole, nuisance
        is_few = whole.dimension <= _FEW
        self.effort = Effort(0, 3 if is_few else 2, 16, 512 if is_few else 64, 16)
        starts = 4 if is_few and not is_dear else 2
        self.report_effort = Effort(starts, 12, 128 // starts, 2048 if is_few else 256, 64)
        self.num_sharpenings = 0

    @classmethod
    def build(cls, part: Any, traits: Any) -> Self:
        likelihood = traits.likelihood
        each = likelihood.per_theta
        is_dear = (
            each.nanoseconds + each.simulations * traits.profile.simulation_nanoseconds
            > _DEAR_NANOSECONDS
        )
        whole, nuisance = traits.charts(part)
        return cls(likelihood, whole, nuisance, is_dear)._with_traits(part, traits)

    @property
    def batch_size(self) -> int:
        points = max(self.effort.num_starts, 1) * (
            len(stencil(self.whole.dimension)) + self.effort.num_local
        )
        return memory.rows_per_chunk(16 * points * self.whole.dimension, 128)

    def cost(self, batch_size: int) -> Cost:
        effort, starts = self.effort, max(self.effort.num_starts, 1)
        total = self.likelihood.cost(effort.num_shared, effort.num_shared * batch_size)
        for chart in filter(None, (self.whole, self.nuisance)):
            size = chart.dimension
            count = starts * (effort.most_steps * len(stencil(size)) + effort.num_local)
            count += effort.num_nuisances if chart is self.nuisance else 0
            algebra = starts * effort.most_steps * (1500 + 200 * size**2) + 20 * size * count
            algebra += starts * effort.num_shared * (8 + size)
            own = self.likelihood.per_theta.plus(self.likelihood.per_pair).times(count)
            total = total.plus(own.plus(Cost(0, algebra)).times(batch_size))
        return total

    def for_report(self) -> Self:
        if self.effort.num_starts:
            return self
        return self._replace(
            is_report=True, effort=self.report_effort, num_sharpenings=1, has_cheap_slope=False
        )

    def sharper(self) -> Self | None:
        if not self.num_sharpenings:
            return None
        effort = Effort(*(2 * size for size in self.effort))
        return self._replace(effort=effort, num_sharpenings=self.num_sharpenings - 1)

    def _remedy(self) -> str:
        return (
            "the posteriors are too far from normal for their modes to be found and covered. "
            "Choose parameters in which they are less curved"
        )

    def _integrals(self, scene: Scene) -> list[_Integral]:
        charts = filter(None, (self.whole, self.nuisance))
        return [_Integral(chart, scene, self.effort, chart is self.whole) for chart in charts]

    def _scores(self, samples: list[_Sample], own: Array) -> Scores:
        scores, averaged, _ = samples[0].bounds()
        if self.nuisance is not None:
            # The lower bound on a difference takes the upper bound on what is subtracted.
            given, given_averaged, _ = samples[1].bounds()
            looseness = given.bound_gap if self.is_report else 0
            averaged = averaged - given_averaged - looseness
            scores = Scores(
                values=scores.values - given.values - looseness,
                bound_gap=scores.bound_gap + given.bound_gap,
                collapse=jnp.maximum(scores.collapse, given.collapse),
            )
        return self._chosen(scores, averaged, jnp.isfinite(own))

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        integrals = self._integrals(Scene.of(self.likelihood, key, trial))
        samples, owns = zip(*(one.sample(keys.derive(key, i)) for i, one in enumerate(integrals)))
        return self._scores(list(samples), owns[0])

    def spreads(self, key: keys.Key, trial: Trial) -> Array:
        integral = self._integrals(Scene.of(self.likelihood, key, trial))[0]
        sample, _ = integral.sample(key)
        shares = jax.nn.softmax(sample.logs + sample.log_weights, axis=1)[..., None]
        points = jax.vmap(trees.flatten_rows)(integral.place(sample.latents)[0])
        offsets = points - (shares * points).sum(axis=1, keepdims=True)
        # Bessel's correction, for weights.
        return jnp.sqrt((shares * offsets**2).sum(axis=1) / (1 - (shares**2).sum(axis=1)))

    def climb(self, key: keys.Key, trial: Trial, gradient: Gradient) -> tuple[Scores, Array]:
        scene = Scene.of(self.likelihood, key, trial)
        integrals = self._integrals(scene.frozen())
        samples, owns = zip(*(one.sample(keys.derive(key, i)) for i, one in enumerate(integrals)))
        scores = self._scores(list(samples), owns[0])
        count = self.num_picks if gradient == "pathwise" else _NUM_SCORE_PICKS
        thetas, places = zip(
            *(one.picks(keys.derive(key, 2), s, count) for one, s in zip(integrals, samples))
        )
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *thetas)
        own, logs = scene.own_and(joined, self.may_fail)
        whole = logs[:, :count]
        given = own if self.nuisance is None else logs[:, count:].mean(axis=1)
        if gradient == "pathwise":
            return scores, given - whole.mean(axis=1)
        if self.nuisance is not None:
            at_truth = samples[0].bounds()[0].values - samples[1].bounds()[0].values
            return scores, centred(at_truth) * given
        gains = jnp.take_along_axis(samples[0].bounds()[2], places[0], axis=1)
        leads = gains - scores.values[:, None] + centred(scores.values)[:, None]
        return scores, (jnp.nan_to_num(leads) * whole).mean(axis=1)
