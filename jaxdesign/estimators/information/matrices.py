"""The information matrix of one theta at one design, as rows whose outer products add up to it.

It has three sources: `mean_and_scale.py`, `score_variance.py` and, for a population,
`first_order.py`. `fisher` differentiates them in theta's own axes. A table of runs only steers a
search, so it takes differences on a stencil, which is quicker to compile and stays in the support.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import derivatives, keys, tracing, trees
from jaxdesign.core.struct import Array, PyTree, Struct
from jaxdesign.models.model import Model, is_of_rivals

STENCIL_STEP = 0.03  # of the belief's sd: well above a solver's tolerance, and within its curvature
_STEP = 0.02  # of a scale, in a central difference
ROUNDINGS = 8  # of a matrix's correlations, below which a direction counts as unseen

Vector = Callable[[Array], Array]


def real_like(theta: PyTree) -> PyTree:
    """A local design's theta may have been typed as whole numbers. A rival's index stays one."""
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, trees.real_dtype()), theta)
    return {**like, "model": tracing.shape_of(theta["model"])} if is_of_rivals(theta) else like


def scales_of(rows: np.ndarray) -> np.ndarray:
    """The spread of each entry of theta, or its size if it is fixed."""
    sizes = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.abs(rows[0]))
    return np.where(sizes > 0, sizes, 1)


def differences(values: Array) -> Array:
    """From a stencil's values with axes (..., point, entry) to slopes: (..., entry, axis)."""
    up, down = trees.namespace(values).split(values[..., 1:, :], 2, axis=-2)
    return (up - down).swapaxes(-1, -2) / (2 * STENCIL_STEP)


def compressed(roots: Array, rank: int) -> Array:
    """The leading rows of an equivalent root, by deflation. The last axes are (row, axis)."""
    xp = trees.namespace(roots)
    if roots.shape[-2] <= rank:
        return roots
    if rank == roots.shape[-1] and xp is np:
        return np.asarray(np.linalg.qr(roots, mode="r"))
    rows = []
    for _ in range(rank):
        longest = xp.einsum("...ki,...ki->...k", roots, roots).argmax(axis=-1)[..., None, None]
        weights = xp.einsum(
            "...ki,...ji->...kj", roots, xp.take_along_axis(roots, longest, axis=-2)
        )
        lengths = xp.linalg.norm(weights, axis=-2, keepdims=True)
        # A length may underflow where its entries do not.
        weights = weights / xp.maximum(lengths, np.finfo(roots.dtype).tiny ** 0.5)
        rows.append(weights.swapaxes(-1, -2) @ roots)
        roots = roots - weights * rows[-1]
    return xp.concatenate(rows, axis=-2)


class Around(NamedTuple):
    """A theta, and a way to differentiate there."""

    theta: PyTree
    # From a function of theta to its value, and its slopes along a new last axis.
    expand: Callable[[Callable[[PyTree], Array]], tuple[Array, Array]]
    data: PyTree = None  # drawn there, if the caller has a simulator compiled already


class Matrix(Struct, abc.ABC):
    """In the flat theta over its `scales`, so that no unit can overflow it."""

    _static: ClassVar[tuple[str, ...]] = ("has_derivatives", "is_steering")
    _host: ClassVar[tuple[str, ...]] = ("simulations", "num_elements")
    label = "information matrix"
    simulations = 1  # that one matrix counts as
    num_elements = 0  # of the largest array behind it
    is_random = False
    uses_likelihood = True
    is_by_reading = False  # whether each reading has rows of its own
    num_data = 0  # that it simulates for one matrix
    is_direct = True  # a root that is taken from the matrix keeps only half the digits
    is_one_sided = False  # whether a step up each axis of a stencil is enough

    def __init__(self, traits: Any, is_steering: bool = False) -> None:
        self.scales = scales_of(trees.flatten_rows(traits.thetas)).astype(trees.real_dtype())
        self.has_derivatives, self.is_steering = not is_steering, is_steering

    @abc.abstractmethod
    def rows(self, key: keys.Key, model: Model, around: Around, design: PyTree) -> Array:
        """With a column for each axis of `around`."""

    @abc.abstractmethod
    def num_evaluations(self, num_points: int) -> int:
        """Of the model for one matrix, if a derivative takes `num_points` thetas."""

    @property
    def serves_whole(self) -> bool:
        """Whether it can steer a search where the runs do not add up."""
        return not self.is_random

    def for_table(self) -> Self:
        return self

    def jacobian(self, function: Vector) -> Vector:
        """Central differences serve where forward differentiation cannot."""
        if self.has_derivatives:
            return functools.partial(derivatives.jacobian, function)

        def by_differences(point: Array) -> Array:
            moves = _STEP * jnp.concatenate([jnp.eye(len(point)), -jnp.eye(len(point))])
            up, down = jnp.split(jax.vmap(function, 0, -1)(point + moves), 2, axis=-1)
            return (up - down) / (2 * _STEP)

        return by_differences

    def moved(self, theta: PyTree, offsets: Array) -> PyTree:
        return trees.unflatten(trees.flatten(theta) + self.scales * offsets, real_like(theta))

    def root(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        zero = jnp.zeros(len(self.scales))

        def expand(function: Callable[[PyTree], Array]) -> tuple[Array, Array]:
            of_offsets = lambda offsets: function(self.moved(theta, offsets))  # noqa: E731
            return of_offsets(zero), self.jacobian(of_offsets)(zero)

        return self.rows(key, model, Around(theta, expand), design)

    def root_on(
        self, key: keys.Key, model: Model, stencil: Array, design: PyTree, data: PyTree = None
    ) -> Array:
        """In a stencil's axes. Its flat thetas are the centre, a step up each, and a step down."""
        like = model.prior.template()
        theta = trees.unflatten(stencil[0], like)
        if not self.is_steering:
            return self.root(key, model, theta, design) @ differences(stencil / self.scales)
        points = stencil[: len(stencil) // 2 + 1] if self.is_one_sided else stencil

        def expand(function: Callable[[PyTree], Array]) -> tuple[Array, Array]:
            values = jnp.moveaxis(jax.vmap(function)(trees.unflatten(points, like)), 0, -1)
            if self.is_one_sided:
                return values[..., 0], (values[..., 1:] - values[..., :1]) / STENCIL_STEP
            return values[..., 0], differences(values[..., None])[..., 0, :]

        return self.rows(key, model, Around(theta, expand, data), design)

    @property
    def resolution(self) -> float:
        """How small a direction of the root can be, against its columns, and still be seen."""
        rounding = float(ROUNDINGS * np.finfo(trees.real_dtype()).eps)
        return 4 * rounding if self.has_derivatives and self.is_direct else rounding**0.5

    def settled(self, traits: Any, model: Model | None = None) -> Self:
        """With derivatives if the model has them, and with its sizes."""
        problem = traits.problem
        model = model or problem.model
        shapes = (keys.PILOT, model, traits.belief.template(), problem.space.template())
        # Differentiating an adaptive solver several times over takes minutes to compile.
        matrix = self._replace(has_derivatives=not (traits.profile.has_loops or self.is_steering))
        try:
            traced = jax.make_jaxpr(matrix.root)(*shapes)
        except (TypeError, ValueError, NotImplementedError):  # only a reverse rule, or none
            matrix = self._replace(has_derivatives=False)
            traced = jax.make_jaxpr(matrix.root)(*shapes)
        return matrix._replace(num_elements=tracing.largest_array(traced))
