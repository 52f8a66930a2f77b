"""Square roots of the information matrix for many designs and thetas, from the model's programs.

They only steer a search, so differences serve as derivatives.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxdesign.core import keys, memory, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.standardisation import Standardisation
from jaxdesign.estimators.information.classical import Classical
from jaxdesign.estimators.information.matrices import scales_of
from jaxdesign.likelihoods.base import Likelihood, with_emulator
from jaxdesign.likelihoods.emulator.network import Emulator, Inputs
from jaxdesign.likelihoods.emulator.training import run_rows
from jaxdesign.likelihoods.location_scale import mean_and_scale
from jaxdesign.likelihoods.noise import Noise
from jaxdesign.models.profile import profile_of
from jaxdesign.models.programs import ModelCalls, in_blocks

STEP = 0.03  # of the belief's sd: well above a solver's tolerance, and well within its curvature
_FIXED_STEP = 0.1  # of that, for a parameter that has only a size
_NUM_DATA = 16  # for each theta, when the information is a sample variance
READING_RANK = 2  # a reading tells of its mean and its spread, and of little else
_LATTICE_STRIDE = 7
_NEGLIGIBLE = 1e-6  # of a matrix's trace


def _offsets(size: int) -> np.ndarray:
    return STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])


def standard_stencils(coordinates: Standardisation, rows: np.ndarray) -> np.ndarray:
    """Flat thetas with axes (theta, point): the centre, then a step up and down each axis."""
    steps = 2 * STEP * np.eye(coordinates.dimension)
    points = coordinates.inside(coordinates.encode(rows), steps)[:, None] + _offsets(len(steps))
    return coordinates.decode(points, coordinates.entries.labels(rows)[:, None])


def scaled_stencils(rows: np.ndarray, count: int) -> np.ndarray:
    """The same in theta's own axes, for a criterion that leaves out the prior."""
    scales = scales_of(rows) * np.where(np.ptp(rows, axis=0) > 0, 1, _FIXED_STEP)
    return rows[:count, None] + _offsets(rows.shape[1]) * scales


def differences(values: np.ndarray) -> np.ndarray:
    """From values with axes (..., point, entry) to their slopes, with axes (..., entry, axis)."""
    up, down = np.split(values[..., 1:, :].astype(float), 2, axis=-2)
    return np.swapaxes(up - down, -1, -2) / (2 * STEP)


def compressed(roots: np.ndarray, rank: int) -> np.ndarray:
    """The leading rows of an equivalent root, by deflation. The last axes are (row, axis)."""
    if roots.shape[-2] <= rank:
        return roots
    if rank == roots.shape[-1]:
        return np.asarray(np.linalg.qr(roots, mode="r"))
    rows = []
    for _ in range(rank):
        longest = np.einsum("...ki,...ki->...k", roots, roots).argmax(axis=-1)[..., None, None]
        weights = roots @ np.swapaxes(np.take_along_axis(roots, longest, axis=-2), -1, -2)
        weights = weights / (np.linalg.norm(weights, axis=-2, keepdims=True) + 1e-300)
        rows.append(np.swapaxes(weights, -1, -2) @ roots)
        roots = roots - weights * rows[-1]
    return np.concatenate(rows, axis=-2)


def rank_of(roots: np.ndarray) -> int:
    """That which nearly all of these roots have, apart from rounding."""
    squares = np.linalg.svd(roots.reshape(-1, *roots.shape[-2:]), compute_uv=False) ** 2
    shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
    is_seen = (shares > _NEGLIGIBLE) & (squares > 1e-3 * min(squares.max(), 1))
    return max(int((is_seen.mean(axis=0) > 0.1).sum()), 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Roots(abc.ABC):
    traits: Any
    stencils: np.ndarray

    is_noisy = False
    is_by_reading = False  # whether each reading has rows of its own
    serves_whole = True  # whether it can steer a search where the runs do not add up

    @property
    def _num_data(self) -> int:
        """For each design and theta."""
        return 1

    def with_thetas(self, count: int) -> Self:
        return dataclasses.replace(self, stencils=self.stencils[:count])

    @property
    def size(self) -> int:
        """The number of axes."""
        return self.stencils.shape[1] // 2

    @property
    @abc.abstractmethod
    def simulations(self) -> int:
        """For one design and one theta."""

    @property
    def evaluations(self) -> float:
        """Of the model, for one design and one theta."""
        return self.simulations

    @property
    def most_evaluations(self) -> int:
        """For a whole table."""
        return self.traits.profile.defaults.table_evaluations

    @abc.abstractmethod
    def _at(self, designs: PyTree) -> np.ndarray:
        """With axes (design, theta, row, axis)."""

    def at(self, designs: PyTree) -> np.ndarray:
        """With axes (design, theta, row, axis). A failure gets the floor of a matrix: zero."""
        count, width = (
            trees.length(designs),
            len(self.stencils) * max(self.stencils.shape[1], self._num_data),
        )
        step = memory.rows_per_chunk(width * self.traits.calls.row_size, count * 2)
        with np.errstate(all="ignore"):
            parts = [
                self._at(trees.take(designs, slice(i, i + step))) for i in range(0, count, step)
            ]
        return np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)

    def _simulated(
        self, calls: ModelCalls, subkeys: keys.Key, rows: np.ndarray, designs: PyTree
    ) -> PyTree:
        """With axes (design, theta, draw). Keys and flat thetas broadcast to the last two."""
        shape = (trees.length(designs), *np.broadcast_shapes(subkeys.shape[:-1], rows.shape[:-1]))
        subkeys, rows = (
            np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])
            for x in (subkeys, rows)
        )
        each = jax.tree.map(lambda leaf: np.repeat(leaf, shape[1] * shape[2], axis=0), designs)
        data = calls.simulate(subkeys, self._thetas(rows), each)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), data)

    def _thetas(self, rows: np.ndarray) -> PyTree:
        return trees.unflatten(rows, self.traits.problem.model.prior.template())


@dataclasses.dataclass(frozen=True, eq=False)
class ReadingSlopes(Roots):
    """For independent readings whose noise only shifts and scales."""

    noise: Noise
    is_by_reading = True

    @property
    def simulations(self) -> int:
        points, num_keys = self.stencils.shape[1], len(self.noise.subkeys)
        return points + num_keys if self.noise.is_additive else points * num_keys

    def _readings(self, subkeys: keys.Key, rows: np.ndarray, designs: PyTree) -> np.ndarray:
        data = self._simulated(self.traits.calls, subkeys[None], rows, designs)
        shape = jax.tree.leaves(data)[0].shape[:3]
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), data)
        readings = self.traits.calls.summaries(flat).reshape(*shape, -1)
        return np.log(readings) if self.noise.is_logarithmic else readings

    def _at(self, designs: PyTree) -> np.ndarray:
        subkeys, degrees = self.noise.subkeys, self.noise.degrees or np.inf
        points = self.stencils[:, :1] if self.noise.is_additive else self.stencils
        rows = self._readings(
            np.tile(subkeys, (points.shape[1], 1)), np.repeat(points, len(subkeys), 1), designs
        )
        means, scales = mean_and_scale(
            rows.reshape(*rows.shape[:2], points.shape[1], len(subkeys), -1), self.noise.draws
        )
        if self.noise.is_additive:
            means = self._readings(subkeys[:1], self.stencils, designs)
        shifts = differences(means) / scales[:, :, 0, :, None] * (1 - 2 / (degrees + 3)) ** 0.5
        if self.noise.is_additive:
            return shifts
        stretches = differences(np.log(np.abs(scales))) * (2 - 6 / (degrees + 3)) ** 0.5
        return np.stack([shifts, stretches], axis=3).reshape(*shifts.shape[:2], -1, self.size)


@dataclasses.dataclass(frozen=True, eq=False)
class ScoreSpread(Roots):
    """For any likelihood: the spread of its slope over a few simulated data."""

    calls: ModelCalls
    likelihood: Likelihood
    is_noisy, serves_whole = True, False

    @property
    def _num_data(self) -> int:
        return _NUM_DATA

    @property
    def simulations(self) -> int:
        return self._num_data + (self.size + 1) * self.likelihood.simulations_per_theta

    @property
    def evaluations(self) -> float:
        return self.simulations + self.size + 1

    def _logs(self, data: PyTree, designs: PyTree) -> np.ndarray:
        """With axes (design, theta, point, data), at the centre and a step up each axis."""
        count, points = trees.length(designs), self.stencils[:, : self.size + 1]
        return self.calls.grouped(
            jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), data),
            self._thetas(np.tile(points, (count, 1, 1))),
            jax.tree.map(lambda leaf: np.repeat(leaf, len(points), axis=0), designs),
        ).reshape(count, *points.shape[:2], -1)

    def _slopes(self, data: PyTree, designs: PyTree) -> np.ndarray:
        """With axes (design, theta, data, axis)."""
        logs = self._logs(data, designs)
        return np.swapaxes(logs[:, :, 1:] - logs[:, :, :1], 2, 3).astype(float) / STEP

    def _at(self, designs: PyTree) -> np.ndarray:
        subkeys = keys.derive(
            keys.PILOT, np.arange(len(self.stencils) * _NUM_DATA).reshape(-1, _NUM_DATA)
        )
        slopes = self._slopes(
            self._simulated(self.calls, subkeys, self.stencils[:, :1], designs), designs
        )
        return (slopes - slopes.mean(axis=2, keepdims=True)) / (_NUM_DATA - 1) ** 0.5


class ScoreShift(ScoreSpread):
    """For correlated normal noise: how the slope moves with the theta that made the data."""

    is_noisy, serves_whole = False, True

    @property
    def _num_data(self) -> int:
        return self.size + 1

    def _at(self, designs: PyTree) -> np.ndarray:
        subkeys = keys.derive(keys.PILOT, np.arange(len(self.stencils))[:, None])
        slopes = self._slopes(
            self._simulated(self.calls, subkeys, self.stencils[:, : self.size + 1], designs),
            designs,
        )
        shifts = np.nan_to_num(slopes[:, :, 1:] - slopes[:, :, :1], posinf=0, neginf=0) / STEP
        sizes, axes = np.linalg.eigh((shifts + np.swapaxes(shifts, 2, 3)) / 2)
        return np.sqrt(np.maximum(sizes, 0))[..., None] * np.swapaxes(axes, 2, 3)


@dataclasses.dataclass(frozen=True, eq=False)
class ListedChances(ScoreSpread):
    """For readings with few values. Changing one at a time shows the chance of each value."""

    values: np.ndarray
    is_noisy, is_by_reading = False, True

    @property
    def _num_data(self) -> int:
        return 1 + self.calls.profile.data_size * (len(self.values) - 1)

    def _at(self, designs: PyTree) -> np.ndarray:
        subkeys = keys.derive(keys.PILOT, np.arange(len(self.stencils))[:, None])
        base = self._simulated(self.calls, subkeys, self.stencils[:, :1], designs)
        rows = trees.flatten_rows(jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), base))
        size, num_values = rows.shape[1], len(self.values)
        shifts = np.kron(np.eye(size, dtype=int), np.arange(1, num_values)[:, None])
        places = np.searchsorted(self.values, rows[:, None]) + np.pad(shifts, ((1, 0), (0, 0)))
        changed = self.values[places % num_values].reshape(
            -1, len(self.stencils), self._num_data, size
        )
        logs = self._logs(trees.unflatten(changed, trees.take(base, (0, 0, 0))), designs)
        odds = (logs[..., 1:] - logs[..., :1]).reshape(*logs.shape[:3], size, -1).astype(float)
        chances = special.softmax(np.concatenate([np.zeros_like(odds[..., :1]), odds], -1), axis=-1)
        # The information is the squared slope of twice the root of the chances.
        heights = 2 * np.sqrt(chances).reshape(*logs.shape[:3], -1)
        return np.swapaxes(heights[:, :, 1:] - heights[:, :, :1], 2, 3) / STEP


@program()
def _emulator_scores(emulator: Emulator, thetas: Array, runs: Array, shifts: Array) -> Array:
    """The slopes of the log densities of some draws, with axes (row, reading, draw, axis).

    `thetas` and `runs` are the network's inputs, with axes (row, point) and (row, run).
    """
    outputs = emulator.outputs(Inputs(jnp.swapaxes(thetas, 0, 1)[:, :, None], runs, None))
    centre = outputs._replace(raw=[x[:1] for x in outputs.raw])
    # A lattice spreads the draws evenly over the parts of the law and over their quantiles.
    order = np.arange(_NUM_DATA).reshape(-1, 1, 1, 1)
    picks, levels = (
        jnp.broadcast_to(x / _NUM_DATA, (_NUM_DATA, *centre.raw[0].shape[1:]))
        for x in (
            order * _LATTICE_STRIDE % _NUM_DATA + shifts[:, None, None],
            order + jnp.asarray(0.5),
        )
    )
    readings = emulator.drawn(centre, picks, levels)
    given = emulator.law_given(outputs._replace(raw=[x[:, None] for x in outputs.raw]), readings)
    logs = emulator.law.log_probs(given, readings)
    slopes = ((logs[1:] - logs[0]) / STEP).reshape(len(logs) - 1, _NUM_DATA, len(runs), -1)
    return slopes.transpose(2, 3, 1, 0)[:, np.argsort(emulator.arrangement.places.ravel())]


@dataclasses.dataclass(frozen=True, eq=False)
class EmulatorScores(Roots):
    """For an emulator of independent runs, which gives each reading's slope on its own."""

    emulator: Emulator
    is_by_reading = True

    @property
    def simulations(self) -> int:
        return 0

    @property
    def evaluations(self) -> float:
        return self.size + 1

    @property
    def most_evaluations(self) -> int:
        """The emulator's own, however dear the simulator that it stands for."""
        model = with_emulator(self.traits.problem.model, self.emulator)
        return profile_of(model, self.traits.problem.space.template()).defaults.table_evaluations

    def _at(self, designs: PyTree) -> np.ndarray:
        rows, columns = np.indices((trees.length(designs), len(self.stencils))).reshape(2, -1)
        size = (self.size + 1) * self.emulator.arrangement.places.size * _NUM_DATA
        shifts = (0.5 + 0.618034 * columns) % 1
        emulator, real = self.emulator, trees.real_dtype()
        thetas = emulator.theta_inputs(self.stencils[:, : self.size + 1]).astype(real)
        runs = emulator.run_inputs(run_rows(designs, emulator.arrangement.num_runs)).astype(real)
        roots = in_blocks(
            lambda *block: compressed(
                _emulator_scores(emulator, *block).astype(float), READING_RANK
            ),
            memory.rows_per_chunk(16 * size, 256),
            thetas[columns],
            runs[rows],
            shifts.astype(real),
        )
        shape = (trees.length(designs), len(self.stencils), -1, self.size)
        return roots.reshape(shape) / _NUM_DATA**0.5


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixRoots(Roots):
    """The matrix that `fisher` itself uses."""

    term: Classical

    @property
    def is_noisy(self) -> bool:  # type: ignore[override]
        return self.term.matrix.is_random

    @property
    def serves_whole(self) -> bool:  # type: ignore[override]
        return not self.is_noisy

    @property
    def simulations(self) -> int:
        return self.term.matrix.simulations

    @property
    def evaluations(self) -> float:
        return (self.size + 1) * (self.term.matrix.num_points + self.size)

    def _at(self, designs: PyTree) -> np.ndarray:
        thetas = self._thetas(self.stencils[:, 0])
        triangles = self.term.inverses(self.traits.problem.model, thetas, designs).triangle
        return (
            np.asarray(triangles, float)
            / np.asarray(self.term.matrix.scales)
            @ differences(self.stencils)
        )
