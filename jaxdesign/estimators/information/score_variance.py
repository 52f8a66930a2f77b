"""The information under any likelihood: the variance of the score.

It is a mean over simulated data, or an exact sum where each reading has few values. It is also the
mean curvature of the log likelihood, which for many models does not depend on the data at all.
"""

from collections.abc import Callable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.information.matrices import Around, Matrix, compressed, root_of
from jaxdesign.likelihoods.emulator.network import Emulator
from jaxdesign.models.model import Model

READING_RANK = 2  # a reading tells of its mean and its spread, and of little else
_STEERING_DRAWS = 16
_LATTICE_STRIDE = 7
_MOST_VALUES, _MOST_CHANGES = 8, 128  # of a reading; and over all the readings, as each is a datum
_PILOT_THETAS, _PILOT_DRAWS = 4, 2048
_UNLISTED = 1e-5  # nats, by which listed values may miss the likelihood
_AGREES = 5  # standard errors between two estimates of one matrix
_WANTED_ERROR = 0.03  # of an entry, for one theta; a bias in the criterion is about its square

# What the mean is over: draws' scores or curvatures, each reading's values, or an emulator's law.
Rule = Literal["scores", "curvatures", "values", "lattice"]


def _few_values(traits: Any) -> np.ndarray | None:
    """Those that a reading can take, if they can be listed."""
    if traits.problem.model.summary is not None or traits.profile.external:
        return None
    values = np.unique(traits.pilot.summaries)
    is_few = len(values) <= min(_MOST_VALUES, _MOST_CHANGES / traits.profile.data_size + 1)
    is_usable = is_few and len(values) > 1 and np.isfinite(values).all()
    return values.astype(trees.real_dtype()) if is_usable else None


def _log_likelihoods(model: Model, data: PyTree, design: PyTree) -> Callable[[PyTree], Array]:
    """Of each row of data. With those along the last axis, the CPU vectorises over them."""
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)
    return lambda theta: jax.vmap(model.log_prob, (-1, None, None))(columns, theta, design)


class ScoreVariance(Matrix):
    _static = (*Matrix._static, "rule", "num_draws")
    is_one_sided = True

    def __init__(self, traits: Any, is_steering: bool = False) -> None:
        super().__init__(traits, is_steering)
        self.rule: Rule = "scores"
        self.num_draws = _STEERING_DRAWS if is_steering else _PILOT_DRAWS
        self.values: Array | None = None
        self.emulator: Emulator | None = None

    @classmethod
    def steering(cls, traits: Any, emulator: Emulator | None) -> Self:
        matrix = cls(traits, is_steering=True)
        if emulator is not None:
            return matrix._replace(rule="lattice", emulator=emulator)
        return matrix._with_values(traits)

    def _with_values(self, traits: Any) -> Self:
        if (values := _few_values(traits)) is None:
            return self
        count = 1 + traits.profile.data_size * (len(values) - 1)
        return self._replace(rule="values", values=values, num_draws=count)

    @classmethod
    def build(cls, traits: Any) -> Self:
        """With the quietest rule that a pilot finds to agree with the scores."""
        base, space = cls(traits).settled(traits), traits.problem.space
        listed = base._with_values(traits) if traits.profile.is_discrete else base
        thetas = trees.take(traits.thetas, slice(_PILOT_THETAS))
        designs = space.decode(traits.coded[np.arange(_PILOT_THETAS) % len(traits.coded)])
        traits.ledger.spend(_PILOT_THETAS * _PILOT_DRAWS)
        squares, curvatures, misfits = _pilot(listed, traits.problem.model, thetas, designs)
        mean, root = squares.mean(axis=1), _PILOT_DRAWS**0.5
        # Rare outcomes may be absent from the pilot, so errors are judged against the largest.
        allowed = _AGREES * squares.std(axis=1) / root + 0.01 * np.abs(mean).max(axis=0)
        gaps = np.abs(curvatures.mean(axis=1) - mean)
        does_agree = (gaps <= allowed + _AGREES * curvatures.std(axis=1) / root).all()
        is_quieter = does_agree and curvatures.std(axis=1).sum() <= squares.std(axis=1).sum()
        draws = curvatures if is_quieter else squares
        spread = draws.std(axis=1).sum(axis=0) / np.abs(draws.mean(axis=1)).sum(axis=0)
        if not is_quieter:  # a square may be steady where the products of two scores are not
            spread = np.fmax(spread, 1)
        needed = (np.nan_to_num(spread).max() / _WANTED_ERROR) ** 2
        count = int(np.clip(needed, 1, traits.profile.defaults.matrix_draws))
        if count > 1 and misfits is not None and misfits.max() < _UNLISTED:
            return listed.settled(traits)
        rule = "curvatures" if is_quieter else "scores"
        return base._replace(rule=rule, num_draws=count).settled(traits)

    def by_scores(self, traits: Any) -> Self:
        """Noisier than the curvature, but with a root of its own."""
        return self._replace(rule="scores", num_draws=_PILOT_DRAWS).settled(traits)

    def settled(self, traits: Any, model: Model | None = None) -> Self:
        paid = self.num_draws if traits.profile.external else 1
        return super().settled(traits, model)._replace(simulations=paid)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.rule in ("scores", "curvatures") and self.num_draws > 1

    @property
    def is_by_reading(self) -> bool:  # type: ignore[override]
        return self.rule in ("values", "lattice")

    @property
    def is_direct(self) -> bool:  # type: ignore[override]
        return self.rule != "curvatures"

    @property
    def serves_whole(self) -> bool:
        """Only a pilot of `fisher`'s has shown that listed readings are independent."""
        return super().serves_whole and not (self.rule == "values" and self.is_steering)

    def num_evaluations(self, num_points: int) -> int:
        size = num_points // 2
        if not self.is_steering:
            return (size + 1) * (self.num_draws + size)
        return size + 1 + (0 if self.rule == "lattice" else self.num_draws)

    @property
    def num_data(self) -> int:  # type: ignore[override]
        return {"lattice": 0, "values": 1}.get(self.rule, self.num_draws)

    def _data(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> PyTree:
        subkeys = keys.derive(key, jnp.arange(self.num_data))
        return model.draw_data_rows(subkeys, trees.repeated(theta, self.num_data), design)

    def _curvatures(self, model: Model, data: PyTree, theta: PyTree, design: PyTree) -> Array:
        logs = _log_likelihoods(model, data, design)
        slopes = self.jacobian(lambda offsets: logs(self.moved(theta, offsets)))
        return -self.jacobian(slopes)(jnp.zeros(len(self.scales)))

    def _log_chances(self, model: Model, base: PyTree, theta: PyTree, design: PyTree) -> Array:
        """With axes (reading, value). Each reading's own value comes first.

        Changing one reading at a time shows them, if the readings are independent.
        """
        values = jnp.asarray(self.values)
        size, count = trees.size(base), len(values)
        shifts = np.kron(np.eye(size, dtype=np.int32), np.arange(1, count, dtype=np.int32)[:, None])
        places = (trees.flatten(base)[:, None] > values).sum(axis=1)
        changed = trees.unflatten(values[(places + np.pad(shifts, ((1, 0), (0, 0)))) % count], base)
        logs = _log_likelihoods(model, changed, design)(theta)
        odds = jnp.pad((logs[1:] - logs[0]).reshape(size, -1), ((0, 0), (1, 0)))
        return jax.nn.log_softmax(jnp.where(odds == -jnp.inf, -1e4, odds))

    def _summed(self, model: Model, base: PyTree, around: Around, design: PyTree) -> Array:
        def root_chances(theta: PyTree) -> Array:
            return jnp.exp(self._log_chances(model, base, theta, design) / 2).ravel()

        return 2 * around.expand(root_chances)[1]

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
        if self.rule == "values":
            return self._summed(model, trees.take(data, 0), around, design)
        if self.rule == "curvatures":
            return root_of(self._curvatures(model, data, around.theta, design).mean(axis=0))
        _, scores = around.expand(_log_likelihoods(model, data, design))
        if not self.is_steering:
            return scores / self.num_draws**0.5
        # A one-sided difference gives the scores a mean.
        return (scores - scores.mean(axis=0)) / (self.num_draws - 1) ** 0.5


@program(effort="none")
def _pilot(matrix: ScoreVariance, model: Model, thetas: PyTree, designs: PyTree) -> PyTree:
    """The diagonals of many squared scores and curvatures, and the misfits of listed values."""
    sampled = matrix._replace(rule="scores", num_draws=_PILOT_DRAWS)

    def one(row: PyTree) -> PyTree:
        theta, design = row
        data = sampled._data(keys.PILOT, model, theta, design)
        logs = _log_likelihoods(model, data, design)
        scores = sampled.jacobian(lambda offsets: logs(sampled.moved(theta, offsets)))
        curvatures = jnp.diagonal(sampled._curvatures(model, data, *row), axis1=1, axis2=2)

        def misfit(base: PyTree) -> Array:
            """It is zero if the readings are independent, and the list has all their values."""
            whole = model.log_prob(base, *row)
            listed = matrix._log_chances(model, base, *row)[:, 0].sum()
            return jnp.abs(listed - whole) / (1 + jnp.abs(whole))

        some = trees.take(data, slice(_STEERING_DRAWS))
        misfits = jax.vmap(misfit)(some) if matrix.rule == "values" else None
        return scores(jnp.zeros(len(matrix.scales))) ** 2, curvatures, misfits

    return jax.lax.map(one, (thetas, designs))
