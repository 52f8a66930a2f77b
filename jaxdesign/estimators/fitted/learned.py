"""A variational posterior learned from simulations (Barber and Agakov 2003; Foster et al. 2019).

A small network maps data and design to a normal mixture. It starts as the linear regression of
the target on the data, so it only has to learn what is not linear. Its ratio to a learned density
of the belief serves as the critic of a contrastive bound (van den Oord et al. 2018), which holds
however poor the fit. Every draw is fresh, so nothing is ever scored on what it was trained on.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.ledger import Ledger
from jaxdesign.core.networks import TrainState, layer, residual
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import fit_views
from jaxdesign.estimators.fitted import contrast, training
from jaxdesign.estimators.fitted.base import Fitted
from jaxdesign.estimators.terms import Outcomes, Scores, Training, refilled, targets_of
from jaxdesign.models.model import Model
from jaxdesign.models.prior import Belief
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Spreads

_WIDTH = 64
_NUM_POOLED, _POOLED_GAIN = 8, 4.0  # averages vary less than single readings do
_NUM_CONTRASTS = 2048
_SATURATED = 0.05  # degeneracy beyond which the contrast understates the gain
_MOST_CORRELATED = 10  # beyond this many targets, components differ only in their diagonals


class _Fit(NamedTuple):
    """The network's answer for each replicate."""

    heads: Array
    centres: Array
    truths: Array
    after: Array  # the log density of the truth, given the data
    before: Array
    usable: Array


def _whitener(residuals: np.ndarray, diagonal: bool) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(residuals.T)) + 1e-7 * np.eye(residuals.shape[1])
    return np.linalg.inv(
        np.linalg.cholesky(np.diag(np.diag(covariance)) if diagonal else covariance)
    )


def _log_scales(head: Array, dimension: int) -> Array:
    """Bounded, so that one wild step of training cannot overflow the density."""
    return 8 * jnp.tanh(head[:, 1 + dimension : 1 + 2 * dimension] / 8)


class Learned(Fitted):
    _static = (*Fitted._static, "num_inner")
    label = "learned variational posterior"
    learns = True
    draws_per_step = training.USUAL_DRAWS_PER_STEP

    def __init__(
        self,
        criterion: Criterion,
        summaries: np.ndarray,
        targets: np.ndarray,
        num_classes: int,
        designs: PyTree,
    ) -> None:
        super().__init__(criterion, summaries, targets, num_classes)
        self.design_views = fit_views(trees.flatten_rows(designs))
        self.num_components, self.num_inner = num_classes or 4, 0
        usable = np.isfinite(summaries).all(axis=-1) & np.isfinite(targets).all(axis=-1)
        generator = keys.generator(keys.PILOT)
        inputs, targets = (
            warp.smeared(rows[usable].astype(float), generator.random(rows[usable].shape))
            for warp, rows in ((self.data_warp, self.codes.moved(summaries)), (self.warp, targets))
        )
        centre, mean = inputs.mean(axis=0), targets.mean(axis=0)
        left, spreads, right = np.linalg.svd(inputs - centre, full_matrices=False)
        slope = right.T * (spreads / (spreads**2 + 1e-6 * len(inputs))) @ left.T @ (targets - mean)
        diagonal = not criterion.needs_covariance
        start = {
            "slope": slope,
            "intercept": mean - centre @ slope,
            "posterior": _whitener(targets - mean - (inputs - centre) @ slope, diagonal),
            "mean": mean,
            "belief": _whitener(targets, diagonal),
        }
        self.start = {name: part.astype(trees.real_dtype()) for name, part in start.items()}
        self.start["root"] = np.linalg.inv(self.start["posterior"])
        self.train_state = TrainState.of(self._initial_network(generator))

    @classmethod
    def build(cls, part: Criterion, traits: Any) -> Self:
        classes = part.num_classes(traits.belief.template())
        designs = traits.problem.space.decode(traits.coded)
        return cls(part, traits.pilot.summaries, traits.pilot_targets(part), classes, designs)

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "lower bound" if self.criterion.is_in_nats else "estimate"

    @property
    def _correlated(self) -> bool:
        return self.criterion.needs_covariance and 1 < len(self.warp.scale) <= _MOST_CORRELATED

    def _initial_network(self, generator: np.random.Generator) -> dict[str, Array]:
        count, dimension = self.num_components, len(self.warp.scale)
        inputs = len(self.data_warp.scale) + self.design_views.width
        head = np.zeros((count, 1 + dimension * (2 + dimension * self._correlated)))
        head[:, 1 : 1 + dimension] = 0.1 * generator.normal(size=(count, dimension))
        return {
            "first": layer(generator, inputs, _WIDTH),
            "first_bias": 0.5 * generator.normal(size=_WIDTH),
            "reading": generator.normal(size=(2, _NUM_POOLED)) * [[2.0], [1.5]],
            "pooled": np.zeros((_NUM_POOLED, _WIDTH)),
            "second": layer(generator, _WIDTH, _WIDTH),
            "second_bias": np.zeros(_WIDTH),
            "out": np.zeros((_WIDTH, head.size)),
            "skip": np.zeros((inputs, dimension)),
            "head": head,
        }

    def for_report(self) -> Self:
        if not self.measures_information:
            return self
        return self._replace(num_inner=self.criterion.option("num_inner", _NUM_CONTRASTS))

    def for_spreads(self) -> Self | None:
        if not (isinstance(self.criterion, Information) and self.criterion.is_about_everything):
            return None
        return self._replace(criterion=Spreads(None, "auto", {}), num_inner=0)

    def richer(self) -> Self | None:
        """It is the same network, which the check then trains for longer."""
        return self if self.measures_information else None

    def doubt(self, degeneracy: float, bound_gap: float, value: float) -> str | None:
        if degeneracy <= _SATURATED or not self.criterion.option("num_inner"):
            return None
        return (
            "it understates the gain, because the inner sample is too small: each "
            f"simulated outcome is compared with only {self.num_inner:,} draws of the "
            "belief. Raise num_inner."
        )

    def simulations(self, batch_size: int) -> int:
        return batch_size if self.criterion.simulates_target else 0

    def stored(self) -> Any:
        return jax.tree.leaves(self.train_state)

    def restored(self, stored: Any) -> Self:
        return self._replace(train_state=refilled(self.train_state, stored))

    def trained(
        self,
        key: keys.Key,
        model: Model,
        belief: Belief,
        designs: PyTree,
        ledger: Ledger,
        schedule: Training,
    ) -> Self:
        step = self.draws_per_step + self.simulations(self.draws_per_step)
        train_state = training.trained(
            self._replace(num_inner=0), key, model, belief, designs, ledger, schedule, step
        ).train_state
        return self._replace(train_state=train_state)

    def _log_density(self, head: Array, white: Array) -> Array:
        """`head` is (component, parameter, replicate) and `white` is (target, replicate)."""
        dimension = len(white)
        offsets = white[None] - head[:, 1 : 1 + dimension]
        log_scales = _log_scales(head, dimension)
        mixed = offsets
        if self._correlated:
            shears = head[:, 1 + 2 * dimension :].reshape(len(head), dimension, dimension, -1)
            below = np.tri(dimension, k=-1, dtype=white.dtype)[None, :, :, None]
            mixed = offsets + (shears * below * offsets[:, None]).sum(axis=2)
        logs = (log_scales - (mixed * jnp.exp(log_scales)) ** 2 / 2).sum(axis=1)
        return jax.nn.logsumexp(jax.nn.log_softmax(head[:, 0], axis=0) + logs, axis=0)

    def _posterior(self, head: Array, centre: Array) -> tuple[Gaussians, Array]:
        dimension, root = len(centre), self.start["root"]
        log_weights, shifts = jax.nn.log_softmax(head[:, 0]), head[:, 1 : 1 + dimension]
        scales = jnp.exp(-_log_scales(head, dimension))
        if not self.criterion.needs_covariance:
            sds = jnp.diagonal(root)[None]
            return Gaussians(log_weights, centre[None] + shifts * sds, None), scales * sds
        roots = jnp.eye(dimension)[None] * scales[:, None]
        if self._correlated:
            shears = jnp.tril(head[:, 1 + 2 * dimension :].reshape(-1, dimension, dimension), -1)
            for row in range(1, dimension):  # forward substitution
                roots = roots.at[:, row].add(-(shears[:, row, :, None] * roots).sum(axis=1))
        return Gaussians(log_weights, centre[None] + shifts @ root.T, None), root[None] @ roots

    def _forward(self, network: Any, inputs: Array, design: PyTree) -> tuple[Array, Array]:
        """The mixture's parameters, and the regression that they are relative to."""
        setting = self.design_views.forward(trees.flatten(jax.lax.stop_gradient(design)))
        features = jnp.concatenate([inputs, jnp.tile(setting[None], (len(inputs), 1))], axis=1)
        # An average over the readings learns at once what exchangeable ones have in common.
        pooled = jnp.tanh(inputs[:, :, None] * network["reading"][0] + network["reading"][1]).mean(
            axis=1
        )
        first = features @ network["first"] + _POOLED_GAIN * pooled @ network["pooled"]
        hidden = jax.nn.silu(first + network["first_bias"][None])
        hidden = residual(hidden, network["second"], network["second_bias"][None])
        change = (hidden @ network["out"]).T.reshape(*network["head"].shape, -1) / 4
        centres = inputs @ self.start["slope"] + self.start["intercept"][None]
        centres = centres + features @ network["skip"] @ self.start["root"].T
        # Sharing the belief's head makes the two densities equal when the data say nothing.
        return jax.lax.stop_gradient(network["head"])[:, :, None] + change, centres

    def _sum_ratios(self, inner: Any, heads: Array, centres: Array, own: Array) -> Array:
        """The contrastive sum. Each component is made an affine map first, to keep pairs cheap."""
        dimension = len(centres)
        means = heads[:, 1 : 1 + dimension] + centres[None]
        log_scales = _log_scales(heads, dimension)
        levels = jax.nn.log_softmax(heads[:, 0], axis=0) + log_scales.sum(axis=1) - own[None]
        levels += jnp.log(jnp.diagonal(self.start["posterior"])).sum()

        def ratios(indices: Array) -> Array:
            whites, log_beliefs = inner(indices)

            def add(total: Array, component: tuple[Array, ...]) -> tuple[Array, None]:
                level, mean, scale, shear = component
                offsets = [white[:, None] - centre[None] for white, centre in zip(whites, mean)]
                logs = level[None] - log_beliefs[:, None]
                for row, offset in enumerate(offsets):
                    for column in range(row * self._correlated):
                        offset = offset + shear[row * dimension + column][None] * offsets[column]
                    logs -= (offset * scale[row][None]) ** 2 / 2
                return total + contrast.ratios(logs), None

            components = (levels, means, jnp.exp(log_scales), heads[:, 1 + 2 * dimension :])
            return jax.lax.scan(add, jnp.zeros((len(indices), len(own))), components)[0]

        return contrast.sum_over_inner(ratios, self.num_inner, own)

    def _log_belief(self, network: Any, points: Array) -> Array:
        white = self.start["belief"] @ (points - self.start["mean"][None]).T
        log_jacobian = jnp.log(jnp.diagonal(self.start["belief"])).sum()
        return self._log_density(network["head"][:, :, None], white) + log_jacobian

    def _fit(self, network: Any, outcomes: Outcomes) -> _Fit:
        inputs, targets, truths = self.warped(outcomes)
        usable = trees.finite_rows((inputs, targets))
        inputs, targets = trees.select(usable, (inputs, targets), (0.0, 0.0))
        heads, centres = self._forward(network, inputs, outcomes.design)
        if self.num_classes:
            labels = truths[:, 0].astype(jnp.int32)
            after = jax.nn.log_softmax(heads[:, 0], axis=0)[labels, jnp.arange(len(labels))]
            before = jax.nn.log_softmax(network["head"][:, 0])[labels]
        else:
            whitener = self.start["posterior"]
            after = self._log_density(heads, whitener @ (targets - centres).T)
            after = after + jnp.log(jnp.diagonal(whitener)).sum()
            before = self._log_belief(network, targets)
        return _Fit(heads, centres, truths, after, before, usable)

    def loss(self, network: Any, outcomes: Outcomes) -> Array:
        fit = self._fit(network, outcomes)
        return -jnp.where(fit.usable, fit.after + fit.before, 0).mean()

    def _contrasted(self, key: keys.Key, outcomes: Outcomes, fit: _Fit) -> Scores:
        whitener, direct = self.start["posterior"], fit.after - fit.before

        def inner(indices: Array) -> tuple[Array, Array]:
            subkeys = keys.derive(key, indices)
            thetas = over_rows(outcomes.belief.draw_theta, subkeys)
            points = targets_of(self.criterion, outcomes.model, subkeys, thetas, outcomes.design)
            points = self.warp.smeared(points, keys.uniform(subkeys[0], points.shape))
            return whitener @ points.T, self._log_belief(self.train_state.network, points)

        total = self._sum_ratios(inner, fit.heads, whitener @ fit.centres.T, direct)
        bounded = contrast.bounds(total, self.num_inner)
        if self.criterion.option("num_inner"):
            return Scores(bounded.values, degeneracy=bounded.degeneracy)
        # The direct bound has no ceiling, but leans on the learned density of the belief.
        return Scores(jnp.where(jnp.mean(bounded.degeneracy) > _SATURATED, direct, bounded.values))

    def scores(self, key: keys.Key, outcomes: Outcomes) -> Scores:
        fit = self._fit(self.train_state.network, outcomes)

        def judged(head: Array, centre: Array, truth: Array) -> Array:
            return self.judge(*self._posterior(head, centre), truth, outcomes.design)

        if self.num_inner:
            scores = self._contrasted(key, outcomes, fit)
        elif self.num_classes:
            posteriors = jax.nn.log_softmax(fit.heads[:, 0], axis=0).T
            prior = jax.nn.log_softmax(self.train_state.network["head"][:, 0])
            judge = jax.vmap(self.criterion.judge_classes, (0, None, 0))
            scores = Scores(judge(posteriors, prior, fit.truths[:, 0].astype(jnp.int32)))
        elif self.measures_information:
            scores = Scores(fit.after - fit.before)
        else:
            scores = Scores(jax.vmap(judged, (2, 0, 0))(fit.heads, fit.centres, fit.truths))
        return scores._replace(values=trees.select(fit.usable, scores.values, jnp.nan))
