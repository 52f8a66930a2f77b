"""A variational posterior learned from simulations (Barber and Agakov 2003; Foster et al. 2019).

A small network maps data and design to a normal mixture. It starts as the linear regression of
the target on the data, so it only has to learn what is not linear. Its ratio to a learned density
of the belief serves as the critic of a contrastive bound (van den Oord et al. 2018), which holds
however poor the fit. Every draw is fresh, so nothing is ever scored on what it was trained on.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.gaussians import Gaussians
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.core.warps import Warp
from jaxdesign.estimators import contrast
from jaxdesign.estimators.fitted import Fitted
from jaxdesign.estimators.terms import Scores, Trial, targets_of
from jaxdesign.utilities.base import Criterion
from jaxdesign.utilities.information import Information
from jaxdesign.utilities.moments import Precision

_WIDTH = 64
_MOST_CORRELATED = 10  # beyond this many targets, components differ only in their diagonals


def _whitener(residuals: np.ndarray, diagonal: bool) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(residuals.T)) + 1e-7 * np.eye(residuals.shape[1])
    return np.linalg.inv(
        np.linalg.cholesky(np.diag(np.diag(covariance)) if diagonal else covariance)
    )


def _log_scales(head: Array, dimension: int) -> Array:
    """Bounded, so that one wild step of training cannot overflow the density."""
    return 8 * jnp.tanh(head[:, 1 + dimension : 1 + 2 * dimension] / 8)


class Learned(Fitted):
    _static = (*Fitted._static, "differentiable")
    label = "learned variational posterior"

    def __init__(
        self,
        criterion: Criterion,
        data_warp: Warp,
        warp: Warp,
        num_classes: int,
        design_warp: Warp,
        pilot: tuple[np.ndarray, np.ndarray],
    ) -> None:
        super().__init__(criterion, data_warp, warp, num_classes)
        self.design_warp, self.num_components = design_warp, num_classes or 4
        self.num_inner, self.differentiable = np.int32(0), False
        inputs, targets = pilot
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
        self.networks = None

    @property
    def kind(self) -> str:  # type: ignore[override]
        bounded = self.num_classes or isinstance(self.criterion, Information)
        return "lower bound" if bounded else "estimate"

    @property
    def _correlated(self) -> bool:
        return self.criterion.needs_covariance and 1 < len(self.warp.scale) <= _MOST_CORRELATED

    def initial_network(self, generator: np.random.Generator) -> dict[str, Array]:
        count, dimension = self.num_components, len(self.warp.scale)
        inputs = len(self.data_warp.scale) + len(self.design_warp.scale)
        head = np.zeros((count, 1 + dimension * (2 + dimension * self._correlated)))
        head[:, 1 : 1 + dimension] = 0.1 * generator.normal(size=(count, dimension))
        network = {
            "first": generator.normal(size=(inputs, _WIDTH)) / inputs**0.5,
            "first_bias": 0.5 * generator.normal(size=_WIDTH),
            "second": generator.normal(size=(_WIDTH, _WIDTH)) / _WIDTH**0.5,
            "second_bias": np.zeros(_WIDTH),
            "out": np.zeros((_WIDTH, head.size)),
            "skip": np.zeros((inputs, dimension)),
            "head": head,
        }
        return {name: part.astype(trees.real_dtype()) for name, part in network.items()}

    def for_ascent(self) -> Self:
        return self._replace(differentiable=True)

    def simulations(self, batch_size: int) -> int:
        return batch_size * self.criterion.simulates_target

    def nanoseconds(self, batch_size: int) -> float:
        inputs, dimension = len(self.data_warp.scale), len(self.warp.scale)
        network = 1200 + 10 * inputs + 30 * dimension * min(dimension, _MOST_CORRELATED)
        contrasts = int(self.num_inner) * 6 * dimension
        points = isinstance(self.criterion, Precision) * self.num_components * len(self._nodes)
        return batch_size * (network + contrasts + points * dimension * (3 + dimension))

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
        setting = self.design_warp.forward(trees.flatten(jax.lax.stop_gradient(design)))
        features = jnp.concatenate([inputs, jnp.tile(setting[None], (len(inputs), 1))], axis=1)
        hidden = jax.nn.silu(features @ network["first"] + network["first_bias"][None])
        hidden = hidden + jax.nn.silu(hidden @ network["second"] + network["second_bias"][None])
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

        return contrast.sum_ratios(ratios, self.num_inner, own)

    def scores(self, key: keys.Key, trial: Trial) -> Scores:
        network = jax.tree.map(lambda leaf: leaf[0], self.networks)
        inputs, targets, truths = self.warped(trial)
        usable = trees.finite_rows((inputs, targets))
        inputs, targets = trees.select(usable, (inputs, targets), (0.0, 0.0))
        heads, centres = self._forward(network, inputs, trial.design)
        start, blank = self.start, network["head"][:, :, None]

        def log_belief(points: Array) -> Array:
            white = start["belief"] @ (points - start["mean"][None]).T
            return self._log_density(blank, white) + jnp.log(jnp.diagonal(start["belief"])).sum()

        def log_posterior(points: Array) -> Array:
            white = start["posterior"] @ (points - centres).T
            return self._log_density(heads, white) + jnp.log(jnp.diagonal(start["posterior"])).sum()

        if self.num_classes:
            labels = truths[:, 0].astype(jnp.int32)
            after = jax.nn.log_softmax(heads[:, 0], axis=0)[labels, jnp.arange(len(labels))]
            before = jax.nn.log_softmax(blank[:, 0, 0])[labels]
        else:
            after, before = log_posterior(targets), log_belief(targets)
        scores = Scores(after - before)
        if isinstance(self.criterion, Information) and not self.differentiable:

            def inner(indices: Array) -> tuple[Array, Array]:
                subkeys = keys.derive(key, indices)
                thetas = over_rows(trial.belief.draw_theta, subkeys)
                points = targets_of(self.criterion, trial.model, subkeys, thetas, trial.design)
                points = self.warp.smeared(points, keys.uniform(subkeys[0], points.shape))
                return start["posterior"] @ points.T, log_belief(points)

            total = self._sum_ratios(inner, heads, start["posterior"] @ centres.T, after - before)
            bounded = contrast.bounds(total, self.num_inner)
            exact = self.num_inner > 0  # a search skips the contrast: it needs only differences
            scores = Scores(
                jnp.where(exact, bounded.values, scores.values), 0.0, exact * bounded.collapse
            )
        elif not (self.num_classes or isinstance(self.criterion, Information)):

            def one(head: Array, centre: Array, truth: Array) -> Array:
                return self.judge(*self._posterior(head, centre), truth, trial.design)

            scores = Scores(jax.vmap(one, (2, 0, 0))(heads, centres, truths))
        return scores._replace(
            values=jnp.where(usable, scores.values, jnp.nan),
            loss=jnp.where(usable, -after - before, 0),
        )
