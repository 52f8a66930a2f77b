"""Square roots of the information matrix for many designs and thetas, on the host."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, keys, memory, trees
from jaxdesign.core.compilation import piece
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.importance.standardisation import Standardisation
from jaxdesign.estimators.information.matrices import STENCIL_STEP, Matrix, scales_of
from jaxdesign.models.model import Model
from jaxdesign.models.profile import profile_of
from jaxdesign.models.programs import in_blocks

_FIXED_STEP = 0.1  # of a stencil's step, for a parameter that has only a size
_NEGLIGIBLE = 1e-6  # of a matrix's trace
_BLOCK_ELEMENTS, _MOST_ROWS = 2**18, 256  # in one call: enough to hide its overhead, but not more


def _offsets(size: int) -> np.ndarray:
    return STENCIL_STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])


def standard_stencils(coordinates: Standardisation, rows: np.ndarray) -> np.ndarray:
    """Flat thetas with axes (theta, point): the centre, then a step up and down each axis."""
    steps = 2 * STENCIL_STEP * np.eye(coordinates.dimension)
    points = coordinates.inside(coordinates.encode(rows), steps)[:, None] + _offsets(len(steps))
    return coordinates.decode(points, coordinates.entries.labels(rows)[:, None])


def scaled_stencils(rows: np.ndarray, count: int) -> np.ndarray:
    """The same in theta's own axes, for a criterion that leaves out the prior."""
    scales = scales_of(rows) * np.where(np.ptp(rows, axis=0) > 0, 1, _FIXED_STEP)
    return rows[:count, None] + _offsets(rows.shape[1]) * scales


def rank_of(roots: np.ndarray) -> int:
    """That which nearly all of these roots have, apart from rounding."""
    squares = np.linalg.svd(roots.reshape(-1, *roots.shape[-2:]), compute_uv=False) ** 2
    shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
    is_seen = (shares > _NEGLIGIBLE) & (squares > 1e-3 * min(squares.max(), 1))
    return max(int((is_seen.mean(axis=0) > 0.1).sum()), 1)


@piece()
def _roots(matrix: Matrix, model: Model, *rows: PyTree) -> Array:
    roots = jax.vmap(lambda key, *row: matrix.root_on(key, model, *row))(*rows)
    roots = jnp.nan_to_num(roots, posinf=0, neginf=0)
    if matrix.is_by_reading or matrix.is_steering or roots.shape[1] <= roots.shape[2]:
        return roots
    return jnp.linalg.qr(roots, mode="r")


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivities:
    traits: Any
    matrix: Matrix
    model: Model  # with the likelihood, wherever that came from
    stencils: np.ndarray
    simulations: int  # for one design and one theta

    def with_thetas(self, count: int) -> Self:
        return dataclasses.replace(self, stencils=self.stencils[:count])

    @property
    def size(self) -> int:
        """The number of axes."""
        return self.stencils.shape[1] // 2

    @property
    def is_noisy(self) -> bool:
        return self.matrix.is_random

    @property
    def most_entries(self) -> float:
        """Pairs of a design and a theta, in a table of the usual size."""
        defaults = profile_of(self.model, self.traits.problem.space.template()).defaults
        return defaults.table_evaluations / self.matrix.num_evaluations(self.stencils.shape[1])

    def _data(self, subkeys: keys.Key, stencils: np.ndarray, designs: PyTree) -> PyTree:
        """With axes (row, draw). A sampler is dear to compile, and the pilots have done that."""
        if not (count := self.matrix.num_data) or not self.matrix.is_steering:
            return None
        thetas = trees.unflatten(stencils[:, 0], self.model.prior.template())
        return self.traits.calls.repeats(subkeys, thetas, designs, count)

    def _at(self, pairs: np.ndarray, designs: PyTree) -> np.ndarray:
        (rows, columns), widening, matrix = pairs, hardware.steps().widening, self.matrix
        block = memory.power_of_two(_BLOCK_ELEMENTS / max(matrix.num_elements, 1), 1, _MOST_ROWS)
        block *= widening
        if self.traits.profile.external and not matrix.is_steering:  # padding would be paid for
            block = math.gcd(block, len(rows))
        stencils = self.stencils.astype(trees.real_dtype())[columns]
        inputs = keys.derive(keys.PILOT, columns), stencils, trees.take(designs, rows)
        call = functools.partial(_roots, matrix, self.model)
        return in_blocks(call, block, *inputs, self._data(*inputs))

    def at(self, designs: PyTree) -> np.ndarray:
        """With axes (design, theta, row, axis). A failure gets the floor of a matrix: zero."""
        shape = trees.length(designs), len(self.stencils)
        pairs = np.indices(shape).reshape(2, -1)
        width = self.stencils[0].size + (self.matrix.num_data + 1) * self.traits.calls.row_size
        starts = range(0, pairs.shape[1], step := memory.rows_per_chunk(width, 2**16))
        with hardware.small_matrices():
            roots = np.concatenate([self._at(pairs[:, i : i + step], designs) for i in starts])
        return roots.reshape(*shape, *roots.shape[1:]).astype(float)
