"""One model of the posterior for all designs, fitted to a stored bank of simulations.

It is for simulators too slow to give each design draws of its own. Every run of the design adds a
normal factor to each component of the posterior, made by one small network from that run and the
one before it. That is the form for independent or Markov readings, so a few thousand simulations
can show how the precision depends on the design. A second network forecasts each reading without
theta, since what a reading says lies in its departure from that forecast. Several members each
leave out a fold of the bank, which then judges them.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.networks import TrainState, layer, residual, weight_penalty
from jaxdesign.core.struct import PyTree
from jaxdesign.core.warps import fit_views, fit_warp
from jaxdesign.estimators.fitted import contrast
from jaxdesign.estimators.fitted.base import Fitted
from jaxdesign.estimators.terms import Outcomes, Scores, refilled, targets_of
from jaxdesign.likelihoods.arrangement import design_rows, likely_num_rows
from jaxdesign.utilities.base import Criterion

_NUM_MEMBERS = 4
_NUM_COMPONENTS = 2
_WIDTH = 32
_ROWS_PER_STEP, _ROWS_PER_CHUNK = 64, 256
_EPOCHS, _LEAST_STEPS, _MOST_STEPS = 40, 400, 2500  # at each refit
_DECAY = 2.0  # the precision of a normal prior on each weight
_LEAST_SD = 0.02  # of a forecast, which may be of a reading that never varies
_FARTHEST = 6.0  # sds; an input beyond them is an outlier that no fit could learn from
_NUM_CONTRASTS = 4096
_SATURATED = 0.1  # degeneracy beyond which the contrast understates the gain


class Rows(NamedTuple):
    """Simulations as the network sees them."""

    runs: Array  # (row, run, feature)
    targets: Array  # warped
    truths: Array
    designs: PyTree
    usable: Array


class Appraisal(NamedTuple):
    """Of each row's utility."""

    promised: np.ndarray  # (row, member): by the member's own posterior, which is quiet
    surprise: np.ndarray  # what the member that never saw the row got beyond its promise
    optimism: float  # how much more the members get on rows that they have seen


class Pooled(Fitted):
    _static = (*Fitted._static, "num_runs")
    label = "posterior pooled across designs"
    is_smooth = False

    def __init__(
        self, criterion: Criterion, summaries: np.ndarray, targets: np.ndarray, designs: PyTree
    ) -> None:
        """`targets` are draws of the belief, which need not be those behind `summaries`."""
        super().__init__(criterion, summaries, targets[None], num_classes=0)
        self.num_components = _NUM_COMPONENTS
        self.num_runs = likely_num_rows(trees.take(designs, 0), summaries.shape[-1])
        readings = self.codes.moved(summaries).reshape(1, -1, summaries.shape[-1] // self.num_runs)
        rows = np.concatenate([design_rows(d, self.num_runs) for d in trees.rows_of(designs)])
        self.reading_warp, self.row_views = fit_warp(readings), fit_views(rows)
        generator, dimension = keys.generator(keys.PILOT), targets.shape[-1]
        warped = self.warp.smeared(targets.astype(float), generator.random(targets.shape))
        covariance = np.atleast_2d(np.cov(warped.T)) + 1e-5 * np.eye(dimension)
        self.root = np.linalg.cholesky(covariance).astype(trees.real_dtype())
        self.whitener = np.linalg.inv(self.root)
        networks = [self._initial_network(generator) for _ in range(_NUM_MEMBERS)]
        self.students = trees.stack([TrainState.of(network) for network in networks])

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        designs = traits.problem.space.decode(traits.coded)
        return cls(part, traits.pilot.summaries, traits.belief_targets(part), designs)

    def _initial_network(self, generator: np.random.Generator) -> dict[str, np.ndarray]:
        width, dimension = len(self.reading_warp.scale), len(self.root)
        known = 2 * self.row_views.width + width + 1
        # For each direction that a run measures: a share of a log weight, a reading, and slopes.
        head = (self.num_components, min(width, dimension), 2 + dimension)

        skip = np.zeros((known + 3 * width, *head))
        skip[known + width : known + 2 * width, :, :, 1] = np.eye(width, head[1])[:, None]
        return {
            "forecast_first": layer(generator, known, _WIDTH),
            "forecast_bias": 0.5 * generator.normal(size=_WIDTH),
            "forecast_second": layer(generator, _WIDTH, _WIDTH),
            "forecast_out": np.zeros((_WIDTH, 2 * width)),
            "first": layer(generator, len(skip), _WIDTH),
            "first_bias": 0.5 * generator.normal(size=_WIDTH),
            "position": np.zeros((self.num_runs, _WIDTH)),
            "second": layer(generator, _WIDTH, _WIDTH),
            "out": 0.1 * layer(generator, _WIDTH, *head),
            "skip": skip,
            "out_bias": 0.3 * generator.normal(size=head) / self.num_runs**0.5,
        }

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "lower bound" if self.measures_information else "estimate"

    @property
    def num_compared(self) -> int:
        return _NUM_CONTRASTS

    def stored(self) -> Any:
        return jax.tree.leaves(self.students)

    def restored(self, stored: Any) -> Self:
        return self._replace(students=refilled(self.students, stored))

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        if degeneracy <= _SATURATED:
            return None
        return (
            "it understates the gain, which is too large to measure from so few "
            "simulations. Give the model a log_likelihood, or pass the design to "
            "jd.evaluate."
        )

    def encoded(self, outcomes: Outcomes) -> Rows:
        count = len(outcomes.subkeys)
        _, targets, truths = self.warped(outcomes)
        readings = self.codes.moved(outcomes.summaries()).reshape(count, self.num_runs, -1)
        rows = self.row_views.forward(design_rows(outcomes.design, self.num_runs))
        runs = jnp.concatenate(
            [self.reading_warp.forward(readings), trees.repeated(rows, count)], axis=2
        )
        usable = trees.finite_rows((runs, targets))
        runs, targets = trees.select(
            usable, (jnp.clip(runs, -_FARTHEST, _FARTHEST), targets), (0.0, 0.0)
        )
        return Rows(
            runs, targets @ self.whitener.T, truths, trees.repeated(outcomes.design, count), usable
        )

    def _forecast(self, network: Any, runs: Array) -> tuple[Array, Array, Array]:
        """What is known before each run; its readings' errors in sds; and those sds."""
        width = len(self.reading_warp.scale)
        readings, rows = runs[:, :width], runs[:, width:]
        is_first = (jnp.arange(len(runs)) == 0)[:, None]
        previous = jnp.where(is_first, 0, jnp.roll(readings, 1, axis=0))
        known = jnp.concatenate(
            [rows, jnp.diff(rows, axis=0, prepend=rows[:1]), previous, is_first], axis=1
        )
        hidden = jax.nn.silu(known @ network["forecast_first"] + network["forecast_bias"])
        hidden = residual(hidden, network["forecast_second"])
        means, spreads = jnp.split(hidden @ network["forecast_out"], 2, axis=1)
        sds = _LEAST_SD + jax.nn.softplus(spreads)
        return known, (readings - means) / sds, sds

    def _posterior(self, network: Any, runs: Array) -> Gaussians:
        """Of the whitened target, whose belief is taken as a standard normal."""
        known, errors, sds = jax.lax.stop_gradient(self._forecast(network, runs))
        errors = jnp.clip(errors, -_FARTHEST, _FARTHEST)
        features = jnp.concatenate(
            [known, runs[:, : errors.shape[1]], errors, jnp.log(sds)], axis=1
        )
        first = features @ network["first"] + network["first_bias"] + network["position"] / 4
        hidden = residual(jax.nn.silu(first), network["second"])
        out = jnp.tensordot(hidden, network["out"], 1) + jnp.tensordot(features, network["skip"], 1)
        out = jnp.swapaxes(out + network["out_bias"], 0, 1).reshape(
            self.num_components, -1, out.shape[-1]
        )
        logits, readings, slopes = out[..., 0].sum(axis=1), out[..., 1:2], out[..., 2:]
        precisions = jnp.eye(len(self.root)) + (slopes[..., None] * slopes[:, :, None]).sum(axis=1)
        means, whiteners = jax.vmap(_solved)(precisions, (slopes * readings).sum(axis=1))
        return Gaussians(jax.nn.log_softmax(logits), means, whiteners)

    def loss(self, network: Any, rows: Rows) -> Array:
        def log_density(runs: Array, target: Array) -> Array:
            _, errors, sds = self._forecast(network, runs)
            forecast = -(3 * jnp.log1p(errors**2 / 5) + jnp.log(sds)).sum()  # t, 5 degrees
            return self._posterior(network, runs).log_prob(target) + forecast

        logs = jax.vmap(log_density)(rows.runs, rows.targets)
        return -jnp.where(rows.usable, logs, 0).mean()

    def _judged(self, posterior: Gaussians, row: Rows) -> Array:
        roots = self.root @ posterior.roots()
        if not self.criterion.needs_covariance:
            roots = jnp.linalg.norm(roots, axis=-1)
        unwhitened = posterior._replace(means=posterior.means @ self.root.T)
        return self.judge(unwhitened, roots, row.truths, row.designs)

    def appraised(self, network: Any, row: Rows) -> tuple[Array, Array]:
        """What the posterior promises, and what it gets at the true theta."""
        posterior = self._posterior(network, row.runs)
        if not self.measures_information:
            return (self._judged(posterior, row),) * 2
        dimension = len(self.root)
        axes = dimension**0.5 * np.concatenate([np.eye(dimension), -np.eye(dimension)])
        nodes = posterior.means[:, None] + axes @ jnp.swapaxes(posterior.roots(), 1, 2)
        logs = jax.vmap(jax.vmap(posterior.log_prob))(nodes).mean(axis=1)
        entropy = dimension / 2 * math.log(2 * math.pi * math.e)
        return entropy + jnp.exp(posterior.log_weights) @ logs, entropy + posterior.log_prob(
            row.targets
        )

    def _committee(self, runs: Array) -> Gaussians:
        members = jax.vmap(self._posterior, (0, None))(self.students.network, runs)
        joined = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), members)
        return joined._replace(log_weights=joined.log_weights - math.log(_NUM_MEMBERS))

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        rows = self.encoded(outcomes)
        posteriors = jax.vmap(self._committee)(rows.runs)
        if not self.measures_information:
            values = jax.vmap(self._judged)(posteriors, rows)
            return Scores(jnp.where(rows.usable, values, jnp.nan))

        def critic(posterior: Gaussians, target: Array) -> Array:
            return posterior.log_prob(target) + target @ target / 2

        own = jax.vmap(critic)(posteriors, rows.targets)

        def ratios(indices: Array) -> Array:
            subkeys = keys.derive(key, indices)
            thetas = over_rows(outcomes.belief.draw_theta, subkeys)
            points = targets_of(self.criterion, outcomes.model, subkeys, thetas, outcomes.design)
            points = self.warp.smeared(points, keys.uniform(subkeys[0], points.shape))
            table = jax.vmap(jax.vmap(critic, (0, None)), (None, 0))
            return contrast.ratios(table(posteriors, points @ self.whitener.T) - own)

        # A contrast is a lower bound whatever the belief's true shape.
        bounds = contrast.bounds(
            contrast.sum_over_inner(ratios, _NUM_CONTRASTS, own), _NUM_CONTRASTS
        )
        return Scores(jnp.where(rows.usable, bounds.values, jnp.nan), degeneracy=bounds.degeneracy)

    def refitted(self, key: keys.Key, bank: Rows, capacity: int) -> tuple[Self, Appraisal]:
        """`capacity` is the most rows that the bank will have, so that one program serves."""
        count = len(bank.usable)
        steps = np.clip(_EPOCHS * count // _ROWS_PER_STEP, _LEAST_STEPS, _MOST_STEPS)
        padded = trees.take(bank, np.arange(max(capacity, count)) % count)
        students, *figures = _fit(self, key, padded, np.int32(count), np.int32(steps))
        promised, realised = (figure[:count].astype(float) for figure in figures)
        is_unseen = np.arange(count)[:, None] % _NUM_MEMBERS == np.arange(_NUM_MEMBERS)
        optimism = (realised.mean(axis=1) - realised[is_unseen])[bank.usable].mean()
        appraisal = Appraisal(promised, (realised - promised)[is_unseen], optimism)
        return self._replace(students=students), appraisal


def _solved(precision: Array, shift: Array) -> tuple[Array, Array]:
    """The mean and whitener of a normal in natural form.

    Written out, because a library's routine takes a call for each of these small matrices.
    """
    rows: list[Array] = []
    whites: list[Array] = []
    places = np.arange(len(shift))
    for axis in reversed(places):
        pivot = jax.lax.rsqrt(jnp.maximum(precision[axis, axis], 1))
        row, white = precision[axis] * pivot * (places <= axis), shift[axis] * pivot
        precision, shift = precision - row[:, None] * row, shift - row * white
        rows, whites = [row, *rows], [white, *whites]
    mean = jnp.zeros_like(shift)
    for axis, row, white in zip(places, rows, whites):
        mean = mean + (places == axis) * (white - (row * mean).sum()) / row[axis]
    return mean, jnp.stack(rows)


@program()
def _fit(term: Pooled, key: keys.Key, bank: Rows, count: Array, steps: Array) -> tuple[Any, ...]:
    def train(train_state: TrainState, fold: Array) -> TrainState:
        def objective(network: Any, subkey: keys.Key) -> Array:
            group_key, fold_key = keys.split(subkey, 2)
            groups = keys.index(group_key, count // _NUM_MEMBERS, (_ROWS_PER_STEP,))
            folds = fold + 1 + keys.index(fold_key, _NUM_MEMBERS - 1, (_ROWS_PER_STEP,))
            rows = trees.take(bank, groups * _NUM_MEMBERS + folds % _NUM_MEMBERS)
            return term.loss(network, rows) + weight_penalty(network, _DECAY / count)

        def step(index: Array, train_state: TrainState) -> TrainState:
            slope = jax.grad(objective)(
                train_state.network, keys.derive(keys.derive(key, fold), index)
            )
            return train_state.descended(slope, 1 - index / steps)

        return jax.lax.fori_loop(jnp.zeros_like(steps), steps, step, train_state)

    students = jax.vmap(train)(term.students, jnp.arange(_NUM_MEMBERS))

    def appraise(row: Rows) -> tuple[Array, Array]:
        return jax.vmap(term.appraised, (0, None))(students.network, row)

    return students, *jax.lax.map(appraise, bank, batch_size=_ROWS_PER_CHUNK)
