"""The information under any likelihood: the variance of the score.

It is a sum over each reading's values where those are few enough to list, and otherwise a mean over
simulated data.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.information.matrices import Around, Matrix, compressed
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.models.model import Model

READING_RANK = 2  # a reading tells of its mean and its spread, and of little else
_FEW_DRAWS = 16  # enough to steer a search, or to show where a count lies
_LATTICE_STRIDE = 7
_MOST_VALUES = 8  # that are listed for a reading
# Each pair is for a value, and for a table that only steers.
_NUM_COUNTS = ((64, 512), (32,))  # that are listed for a count, and for one with a long tail
_MOST_CHANGES = (2**13, 512)  # over all the readings, as each is a datum
_REACH = (8, 4)  # sds to either side of a count's mean, and as many counts again
_PILOT_DESIGNS = 4
_UNLISTED = {"values": 1e-5, "counts": 1e-3}  # the share that a list may miss

# What the mean is over: simulated data; every value of each reading, or evenly spaced ones around a
# count's mean; or an emulator's quantiles.
Rule = Literal["scores", "values", "counts", "lattice"]


def _log_likelihoods(model: Model, data: PyTree, design: PyTree) -> Callable[[PyTree], Array]:
    """Of each row of data. With those along the last axis, the CPU vectorises over them."""
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)
    return lambda theta: jax.vmap(model.log_prob, (-1, None, None))(columns, theta, design)


class ScoreVariance(Matrix):
    _static = (*Matrix._static, "rule", "num_draws", "is_one_sided")

    def __init__(self, traits: Any, is_steering: bool = False) -> None:
        super().__init__(traits, is_steering)
        self.rule: Rule = "scores"
        self.is_one_sided = True
        self.num_draws = _FEW_DRAWS if is_steering else traits.profile.defaults.matrix_draws
        self.values: Array = None  # those of a reading; a count's start at its least
        self.emulator: Emulator | None = None

    @classmethod
    def steering(cls, traits: Any, emulator: Emulator | None) -> Self:
        matrix = cls(traits, is_steering=True)
        if emulator is not None:
            return matrix._replace(rule="lattice", emulator=emulator)
        lists = matrix._listings(traits)
        return next(
            (x for x in lists if x.rule == "values" or x._lists_every_value(traits)), matrix
        )

    @classmethod
    def build(cls, traits: Any) -> Self:
        matrix = cls(traits)
        is_whole = (x for x in matrix._listings(traits) if x._lists_every_value(traits))
        return next(is_whole, matrix).settled(traits)

    def _listings(self, traits: Any) -> Iterator[Self]:
        """Those that a pilot's data suggest, shortest first."""
        if traits.problem.model.summary is not None or traits.profile.external:
            return
        seen = np.unique(traits.pilot.summaries[np.isfinite(traits.pilot.summaries)])
        lists = [("values", seen)] if 1 < len(seen) <= _MOST_VALUES else []
        if not (seen % 1).any():
            lengths = _NUM_COUNTS[self.is_steering]
            lists += [("counts", min(seen[0], 0) + np.arange(count)) for count in lengths]
        for rule, values in lists:
            changes = traits.profile.data_size * (len(values) - 1)
            if changes <= _MOST_CHANGES[self.is_steering]:
                values = values.astype(trees.real_dtype())
                yield self._replace(rule=rule, values=values, num_draws=1 + changes)

    def _lists_every_value(self, traits: Any) -> bool:
        """Tried where the pilot's data were largest, which is where a list is likeliest to fail."""
        sizes = np.nan_to_num(np.abs(traits.pilot.summaries).max(axis=2), posinf=0)
        groups = np.argsort(-sizes.max(axis=1))[np.arange(_FEW_DRAWS) % _PILOT_DESIGNS]
        thetas = trees.take(traits.thetas, groups * sizes.shape[1] + sizes[groups].argmax(axis=1))
        designs = trees.take(traits.pilot.designs, groups)
        traits.ledger.spend(len(groups) * self.num_data)
        subkeys = keys.derive(keys.PILOT, np.arange(len(groups)))
        data = traits.calls.repeats(subkeys, thetas, designs, self.num_data)
        misses = _misses(self, traits.problem.model, data, thetas, designs)
        return bool((misses < _UNLISTED[self.rule]).all())

    def settled(self, traits: Any, model: Model | None = None) -> Self:
        paid = self.num_draws if traits.profile.external else 1
        return super().settled(traits, model)._replace(simulations=paid)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.rule == "scores"

    @property
    def is_by_reading(self) -> bool:  # type: ignore[override]
        return self.rule != "scores"

    @property
    def serves_whole(self) -> bool:
        """Only a pilot of `fisher`'s has shown that listed readings are independent."""
        return super().serves_whole and not (self.rule == "values" and self.is_steering)

    def num_evaluations(self, num_points: int) -> int:
        size = num_points // 2
        if not self.is_steering:
            return (size + 1) * self.num_draws
        return size + 1 + (0 if self.rule == "lattice" else self.num_draws)

    @property
    def num_data(self) -> int:  # type: ignore[override]
        return {"lattice": 0, "values": 1, "counts": _FEW_DRAWS}.get(self.rule, self.num_draws)

    def _data(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> PyTree:
        subkeys = keys.derive(key, jnp.arange(self.num_data))
        return model.draw_data_rows(subkeys, trees.repeated(theta, self.num_data), design)

    def _alternatives(self, rows: Array) -> Array:
        """With axes (reading, value), given flat data. The first datum's own value comes first."""
        own, values = rows[0, :, None], jnp.asarray(self.values)
        turns = np.arange(len(values))
        if self.rule == "values":
            return values[((own > values).sum(axis=1, keepdims=True) + turns) % len(values)]
        # Chances that change smoothly sum as well over every few counts as over all of them.
        mean = rows.mean(axis=0)[:, None]
        reach = _REACH[self.is_steering] * (rows.std(axis=0)[:, None] + 1)
        low = jnp.maximum(mean - jnp.maximum(reach, len(values) / 2), values[0])
        stride = jnp.ceil((mean + reach - low) / len(values))
        below = (own - low) // stride
        return own + stride * ((below + turns) % len(values) - below)

    def _log_odds(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        """Of each alternative. One change at a time shows them, if the readings are independent."""
        values = jax.lax.stop_gradient(self._alternatives(trees.flatten_rows(data)))
        is_changed = jnp.repeat(jnp.eye(len(values), dtype=bool), values.shape[1] - 1, axis=0)
        changed = jnp.where(is_changed, values[:, 1:].reshape(-1, 1), values[:, 0])
        every = trees.unflatten(jnp.vstack([values[:, 0], changed]), trees.take(data, 0))
        logs = _log_likelihoods(model, every, design)(theta)
        odds = jnp.pad((logs[1:] - logs[0]).reshape(len(values), -1), ((0, 0), (1, 0)))
        is_impossible = jnp.isfinite(logs[0]) & ~(odds > -jnp.inf)
        return jnp.where(is_impossible, -1e4, odds)

    def _summed(self, model: Model, data: PyTree, around: Around, design: PyTree) -> Array:
        odds, slopes = around.expand(
            lambda theta: self._log_odds(model, data, theta, design).ravel()
        )
        logs = jax.nn.log_softmax(odds.reshape(-1, len(self.values), 1), axis=1)
        slopes = slopes.reshape(*logs.shape[:2], -1)
        scores = slopes - (jnp.exp(logs) * slopes).sum(axis=1, keepdims=True)
        return (jnp.exp(logs / 2) * scores).reshape(len(odds), -1)

    def _on_lattice(self, key: keys.Key, around: Around, design: PyTree) -> Array:
        """An emulator of independent runs gives each reading's score on its own."""
        emulator, count = self.emulator, self.num_draws
        assert emulator is not None

        def outputs(theta: PyTree) -> Any:
            """With a first axis for the draws."""
            found = emulator.outputs(emulator.inputs(theta, design))
            return found._replace(raw=[part[None] for part in found.raw])

        centre = outputs(around.theta)
        # A lattice spreads the draws evenly over the parts of the law and over their quantiles.
        order = jnp.arange(count)[:, None, None] + jnp.zeros_like(centre.raw[0])
        picks = order * _LATTICE_STRIDE % count + keys.uniform(key)
        readings = emulator.drawn(centre, picks / count, (order + 0.5) / count)

        def logs(theta: PyTree) -> Array:
            return emulator.law.log_probs(emulator.law_given(outputs(theta), readings), readings)

        scores = around.expand(logs)[1]
        by_reading = jnp.swapaxes(scores.reshape(count, -1, scores.shape[-1]), 0, 1)
        found = compressed(jnp.nan_to_num(by_reading, posinf=0, neginf=0), READING_RANK)
        found = found[np.argsort(emulator.arrangement.places.ravel())] / count**0.5
        return found.reshape(-1, scores.shape[-1])

    def rows(self, key: keys.Key, model: Model, around: Around, design: PyTree) -> Array:
        if self.rule == "lattice":
            return self._on_lattice(key, around, design)
        if (data := around.data) is None:
            data = self._data(key, model, around.theta, design)
        if self.rule != "scores":
            return self._summed(model, data, around, design)
        _, scores = around.expand(_log_likelihoods(model, data, design))
        if not self.is_steering:
            return scores / self.num_draws**0.5
        # A one-sided difference gives the scores a mean.
        return (scores - scores.mean(axis=0)) / (self.num_draws - 1) ** 0.5


def _unlisted_variance(counts: Array, chances: Array) -> Array:
    """The share of each count's variance that lies above its list, if its tail is geometric."""
    squares = chances * (counts - (chances * counts).sum(axis=1, keepdims=True)) ** 2
    shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-30)
    before, last = jnp.take_along_axis(shares, jnp.argsort(counts)[:, -2:], axis=1).T
    return last**2 / jnp.maximum(before - last, 1e-30)


@program(effort="none")
def _misses(matrix: ScoreVariance, model: Model, *rows: PyTree) -> Array:
    """They are zero if the readings are independent, and the lists have all their values."""

    def one(row: PyTree) -> Array:
        data, theta, design = row
        logs = jax.nn.log_softmax(matrix._log_odds(model, data, theta, design))
        whole = model.log_prob(trees.take(data, 0), theta, design)
        listed, tail = logs[:, 0], 0.0
        if matrix.rule == "counts":
            counts = matrix._alternatives(trees.flatten_rows(data))
            strides = jnp.ptp(counts, axis=1) / (counts.shape[1] - 1)
            listed -= jnp.log(strides)  # each count stands for those up to the next
            # A long tail may hold little of the chance, and much of the information.
            tail = _unlisted_variance(counts, jnp.exp(logs)).mean()
        return jnp.abs(listed.sum() - whole) / (1 + jnp.abs(whole)) + tail

    return jax.lax.map(one, rows)
