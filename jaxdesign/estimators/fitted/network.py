"""The posterior network: from a design and its data to a mixture density (Bishop 1994).

It is three corrections in a row, each of which works in the units that the last one leaves.

1. A ridge regression of the target on all the inputs.
2. A normal factor for each run, whose precision depends on that run's settings and the last one's.
   That is the form of a linear model with Markov noise, so few simulations can teach it.
3. A mixture from a trunk, which sees all the inputs side by side, and a mean over the runs (Zaheer
   et al. 2017). It learns the rest, such as that an outbreak which dies out teaches nothing.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import trees
from jaxdesign.core.gaussians import Gaussians, invert_lower
from jaxdesign.core.networks import layer, residual
from jaxdesign.core.struct import Array, Struct
from jaxdesign.estimators.fitted.encoding import Encoder, Encoders, Examples, Inputs, Regression

WIDTH, _RUN_WIDTH = 64, 24
_MOST_CORRELATED = 10  # beyond this many targets, only the regression sees their correlations
_MOST_REGRESSED = 2**14  # rows


class Heads(NamedTuple):
    """A mixture for each row. Rows lie along the last axis, where the CPU vectorises."""

    factors: Array  # lower triangular, or only the diagonal
    centres: Array
    numbers: Array  # (component, number, row): a log weight, means, log scales and any shears


def _solved(precisions: Array, shifts: Array) -> tuple[Array, Array]:
    """The whiteners and whitened means of normals in natural form.

    Written out, because a library's routine takes a call for each of these small matrices.
    """
    rows: list[Array] = []
    whites: list[Array] = []
    places = np.arange(len(shifts))
    for axis in reversed(places):
        pivot = jax.lax.rsqrt(jnp.maximum(precisions[axis, axis], 1))
        row, white = precisions[axis] * pivot * (places <= axis)[:, None], shifts[axis] * pivot
        precisions, shifts = precisions - row[:, None] * row, shifts - row * white
        rows, whites = [row, *rows], [white, *whites]
    return jnp.stack(rows), jnp.stack(whites)


def _times(factors: Array, columns: Array) -> Array:
    return factors * columns if factors.ndim == 2 else (factors * columns).sum(axis=1)


def _log_scales(numbers: Array, dimension: int) -> Array:
    """Bounded, so that one wild step of training cannot overflow the density."""
    return 8 * jnp.tanh(numbers[:, 1 + dimension : 1 + 2 * dimension] / 8)


class PosteriorNetwork(Struct):
    """For a label, the mixture's weights are the classes' chances."""

    _static = ("is_of_label", "is_diagonal", "has_one_design")

    is_of_label: bool
    is_diagonal: bool  # whether only each target's own spread is wanted
    has_one_design: bool  # if so, what depends on it alone is computed for one row
    encoders: Encoders
    start: Regression
    marginal: Regression  # on nothing
    units: Array  # 1 for each of the trunk's that is in use
    sees_flat: Array
    network: dict[str, Array]

    @classmethod
    def untrained(
        cls,
        examples: Examples,
        num_components: int,
        *,
        is_of_label: bool = False,
        is_diagonal: bool = False,
        has_one_design: bool = False,
    ) -> Self:
        inputs, targets = trees.take(examples, slice(_MOST_REGRESSED))
        encoders, real = Encoders.fitted(inputs), trees.real_dtype()
        flat = encoders.side_by_side(inputs).astype(float)
        blank = cls()._replace(
            is_of_label=is_of_label,
            is_diagonal=is_diagonal,
            has_one_design=has_one_design,
            encoders=encoders,
            start=Regression.fitted(flat, targets.astype(float), is_diagonal),
            marginal=Regression.fitted(0 * flat, targets.astype(float), is_diagonal),
            units=np.ones(WIDTH, real),
            sees_flat=np.ones((), real),
        )
        return blank._replace(network=blank._first_weights(num_components, inputs))

    def with_trunk(self, width: int) -> Self:
        """A small one, with no regression. Its shapes are the same, and so are its programs."""
        units = (np.arange(WIDTH) < width).astype(self.units.dtype)
        return self._replace(start=self.marginal, units=units, sees_flat=0 * self.sees_flat)

    @property
    def dimension(self) -> int:
        return len(self.start.intercept)

    @property
    def _is_correlated(self) -> bool:
        return not self.is_diagonal and 1 < self.dimension <= _MOST_CORRELATED

    def _first_weights(self, num_components: int, like: Inputs) -> dict[str, np.ndarray]:
        generator, dimension = np.random.default_rng(0), self.dimension
        (_, num_runs, num_readings), num_flat = like.readings.shape, len(self.start.slope)
        num_settings = 4 * like.settings.shape[2] + 2
        num_own, rank = num_settings + 4 * num_readings, min(num_readings, dimension)
        num_shears = dimension * (dimension - 1) // 2 * self._is_correlated
        head = np.zeros((num_components, 1 + 2 * dimension + num_shears))
        head[:, 1 : 1 + dimension] = 0.1 * generator.normal(size=(num_components, dimension))
        network = {
            "setting": layer(generator, num_settings, _RUN_WIDTH),
            "setting_bias": 0.5 * generator.normal(size=_RUN_WIDTH),
            "setting_second": layer(generator, _RUN_WIDTH, _RUN_WIDTH),
            "slopes": 0.1 * layer(generator, _RUN_WIDTH, rank * dimension) / num_runs**0.5,
            "slopes_bias": 0.3 * generator.normal(size=rank * dimension) / num_runs**0.5,
            "run": layer(generator, num_own, _RUN_WIDTH),
            "run_bias": 0.5 * generator.normal(size=_RUN_WIDTH),
            "run_second": layer(generator, _RUN_WIDTH, _RUN_WIDTH),
            "factor": layer(generator, num_own, _RUN_WIDTH),
            "evidence": np.zeros((_RUN_WIDTH, rank)),
            "evidence_skip": np.zeros((num_own, rank)),
            "flat": layer(generator, num_flat, WIDTH) / 2,
            "pooled": layer(generator, _RUN_WIDTH, WIDTH) / 2,
            "white": layer(generator, dimension, WIDTH) / 2,
            "first_bias": 0.5 * generator.normal(size=WIDTH),
            "second": layer(generator, WIDTH, WIDTH),
            "second_bias": np.zeros(WIDTH),
            "out": np.zeros((WIDTH, head.size)),
            "centre": np.zeros((WIDTH, dimension)),
            "skip": np.zeros((num_flat, dimension)),
            "head_bias": head,
        }
        return {name: part.astype(trees.real_dtype()) for name, part in network.items()}

    def _of_runs(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """Their factors' whitener and whitened mean, and the mean of their hidden units."""
        network, (count, num_runs, _) = self.network, inputs.readings.shape
        settings = inputs.settings[:1] if self.has_one_design else inputs.settings
        order = np.c_[np.arange(num_runs) == 0, np.linspace(-1, 1, num_runs)]
        order = jnp.broadcast_to(order.astype(trees.real_dtype()), (len(settings), *order.shape))
        settings = jnp.concatenate([self.encoders.settings.with_changes(settings), order], axis=2)
        readings = self.encoders.readings.with_changes(inputs.readings)
        known = jax.nn.silu(settings @ network["setting"] + network["setting_bias"])
        known = residual(known, network["setting_second"])
        slopes = known @ network["slopes"] + network["slopes_bias"]

        def of_both(name: str) -> Array:
            weights = network[name]
            return readings @ weights[: readings.shape[2]] + settings @ weights[readings.shape[2] :]

        hidden = residual(jax.nn.silu(of_both("run") + network["run_bias"]), network["run_second"])
        # A product makes a reading's weight depend on its run, as in a regression.
        hidden += known * of_both("factor")
        evidence = hidden @ network["evidence"] + of_both("evidence_skip")
        slopes = slopes.reshape(len(settings), -1, self.dimension).T
        shifts = (slopes * evidence.reshape(count, -1).T).sum(axis=1)
        # A mean of many runs varies less than one run does.
        pooled = hidden.mean(axis=1) * num_runs**0.25
        if not self._is_correlated:
            factors = jnp.sqrt(1 + (slopes**2).sum(axis=1))
            return factors, shifts / factors, pooled
        precisions = jnp.eye(self.dimension)[..., None] + (slopes[:, None] * slopes).sum(axis=2)
        return *_solved(precisions, shifts), pooled

    def heads(self, inputs: Inputs) -> Heads:
        network, start = self.network, self.start
        flat = self.sees_flat * self.encoders.side_by_side(inputs)
        factors, white, pooled = self._of_runs(inputs)
        first = flat @ network["flat"] + pooled @ network["pooled"]
        first += jnp.arcsinh(jax.lax.stop_gradient(white.T)) @ network["white"]
        hidden = self.units * jax.nn.silu(first + network["first_bias"])
        hidden = self.units * residual(hidden, network["second"], network["second_bias"])
        centres = _times(factors, start.whitener @ (flat @ start.slope + start.intercept).T)
        centres += white + (flat @ network["skip"] + hidden @ network["centre"]).T
        change = (hidden @ network["out"]).T.reshape(*network["head_bias"].shape, -1) / 4
        # Sharing the marginal's head makes the two densities equal when the data say nothing.
        numbers = jax.lax.stop_gradient(network["head_bias"])[:, :, None] + change
        factors = jnp.broadcast_to(factors, (*factors.shape[:-1], len(flat)))
        return Heads(factors, centres, numbers)

    def _log_mixture(self, numbers: Array, white: Array) -> Array:
        """Up to a constant. `white` has axes (target, row)."""
        dimension = self.dimension
        offsets, log_scales = white - numbers[:, 1 : 1 + dimension], _log_scales(numbers, dimension)
        if self._is_correlated:
            rows, place = [offsets[:, 0]], 1 + 2 * dimension
            for row in range(1, dimension):
                shift = (numbers[:, place : place + row] * offsets[:, :row]).sum(axis=1)
                rows, place = [*rows, offsets[:, row] + shift], place + row
            offsets = jnp.stack(rows, axis=1)
        logs = (log_scales - (offsets * jnp.exp(log_scales)) ** 2 / 2).sum(axis=1)
        return jax.nn.logsumexp(jax.nn.log_softmax(numbers[:, 0], axis=0) + logs, axis=0)

    def log_chances(self, heads: Heads) -> tuple[Array, Array]:
        """Of each label: with axes (row, class) after the data, and before them."""
        count = len(heads.numbers)
        # The centre is the linear score of a label, which orders the classes.
        logits = heads.numbers[:, 0] + np.linspace(-1, 1, count)[:, None] * heads.centres[0]
        before = jax.nn.log_softmax(self.network["head_bias"][:, 0])
        return jax.nn.log_softmax(logits, axis=0).T, before

    def log_posterior(self, heads: Heads, targets: Array) -> Array:
        """At each row's own target, or at one for all."""
        if self.is_of_label:
            return jnp.take_along_axis(self.log_chances(heads)[0], targets.astype(int), 1)[:, 0]
        whitener, factors = self.start.whitener, heads.factors
        white = _times(factors, whitener @ targets.T) - heads.centres
        scales = factors if factors.ndim == 2 else jnp.diagonal(factors).T
        log_scale = jnp.log(scales).sum(axis=0) + jnp.log(jnp.diagonal(whitener)).sum()
        return self._log_mixture(heads.numbers, white) + log_scale

    def log_marginal(self, targets: Array) -> Array:
        numbers, whitener = self.network["head_bias"][:, :, None], self.marginal.whitener
        if self.is_of_label:
            return jax.nn.log_softmax(numbers[:, 0, 0])[targets[:, 0].astype(int)]
        white = whitener @ (targets - self.marginal.intercept).T
        return self._log_mixture(numbers, white) + jnp.log(jnp.diagonal(whitener)).sum()

    def log_densities(self, rows: Examples) -> Array:
        """What training raises: both densities of each target."""
        after = self.log_posterior(self.heads(rows.inputs), rows.targets)
        return after + self.log_marginal(rows.targets)

    def posteriors(self, heads: Heads) -> tuple[Gaussians, Array]:
        """With a first axis for the rows. In place of whiteners come the covariances' factors.

        If the network `is_diagonal`, those are only the sds.
        """
        dimension = self.dimension
        factors, centres, numbers = (jnp.moveaxis(part, -1, 0) for part in heads)
        log_weights = jax.nn.log_softmax(numbers[..., 0])
        means = centres[:, None] + numbers[..., 1 : 1 + dimension]
        scales = jnp.exp(-jnp.moveaxis(_log_scales(heads.numbers, dimension), 2, 0))
        if self.is_diagonal:
            sds = (jnp.diagonal(self.start.root) / factors)[:, None]
            return Gaussians(log_weights, means * sds, None), scales * sds
        roots, place = jnp.eye(dimension) * scales[..., None], 1 + 2 * dimension
        for row in range(1, dimension * self._is_correlated):  # forward substitution
            shift = (numbers[..., place : place + row, None] * roots[..., :row, :]).sum(axis=-2)
            roots, place = roots.at[..., row, :].add(-shift), place + row
        if self._is_correlated:
            root = self.start.root @ invert_lower(factors)
        else:
            root = self.start.root / factors[:, None]
        means = means @ jnp.swapaxes(root, 1, 2)
        return Gaussians(log_weights, means, None), root[:, None] @ roots

    def stored(self) -> list[Any]:
        fixed = self.encoders, self.start, self.marginal, self.units, self.sees_flat
        return [self.is_of_label, self.is_diagonal, self.network, jax.tree.leaves(fixed)]

    @classmethod
    def restored(cls, stored: list[Any]) -> Self:
        """It raises ValueError if the arrays are another network's."""
        is_of_label, is_diagonal, network, leaves = stored
        regression = Regression(0, 0, 0, 0)
        like = Encoders._make([Encoder.blank()] * 4), regression, regression, 0, 0
        fixed = jax.tree.unflatten(jax.tree.structure(like), leaves)
        return cls()._replace(
            is_of_label=bool(is_of_label),
            is_diagonal=bool(is_diagonal),
            has_one_design=False,
            network=network,
            **dict(zip(("encoders", "start", "marginal", "units", "sees_flat"), fixed)),
        )
