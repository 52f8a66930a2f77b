"""The information matrix of one theta at one design, for a likelihood and for a population."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import gaussians, keys, normals, tracing, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.models.model import Model, is_of_rivals

_STEP = 0.02  # of a scale, in a central difference: well above a solver's tolerance
_PILOT_THETAS, _PILOT_DRAWS = 4, 2048
_AGREES = 5  # standard errors between two estimates of one matrix
_WANTED_ERROR = 0.03  # of an entry, for one theta; a bias in the criterion is about its square
_MOST_DRAWS = 2048
_MOST_NORMALS = 256
_RIDGE = 1e-6  # of each variance, so that repeated or censored readings can be solved for

_AMPLIFIED = 8.0  # sds of noise, at which a score stands well clear of the mean's rounding
_ROUNDINGS = 8  # of a matrix's correlations, below which a direction counts as unseen

Vector = Callable[[Array], Array]


def _root_of(matrix: Array) -> Array:
    """Differences can leave a singular matrix slightly indefinite. Its root is then zero."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix), jnp.finfo(matrix.dtype).tiny))
    ridge = _ROUNDINGS * jnp.finfo(matrix.dtype).eps * jnp.eye(len(sizes))
    upper = jnp.linalg.cholesky(matrix / sizes[:, None] / sizes[None] + ridge).T
    is_indefinite = jnp.isfinite(matrix).all() & ~jnp.isfinite(upper).all()
    return jnp.where(is_indefinite | (jnp.diagonal(matrix) <= 0), 0, upper * sizes)


def real_like(theta: PyTree) -> PyTree:
    """A local design's theta may have been typed as whole numbers. A rival's index stays one."""
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, trees.real_dtype()), theta)
    return {**like, "model": tracing.shape_of(theta["model"])} if is_of_rivals(theta) else like


def scales_of(rows: np.ndarray) -> np.ndarray:
    """The spread of each entry of theta, or its size if it is fixed."""
    sizes = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.abs(rows[0]))
    return np.where(sizes > 0, sizes, 1)


class Matrix(Struct, abc.ABC):
    """In the flat theta over its `scales`, so that no unit can overflow it.

    Central differences serve where forward differentiation cannot.
    """

    _static: ClassVar[tuple[str, ...]] = ("has_derivatives",)
    _host = ("simulations", "num_elements")
    label: str
    simulations = 1  # that one matrix counts as
    num_elements = 0  # of the largest array behind it
    is_random = uses_likelihood = False

    def __init__(self, traits: Any) -> None:
        self.scales = scales_of(trees.flatten_rows(traits.thetas)).astype(trees.real_dtype())
        self.has_derivatives = True

    def jacobian(self, function: Vector) -> Vector:
        if self.has_derivatives:
            return jax.jacfwd(function)

        def differences(point: Array) -> Array:
            moves = _STEP * jnp.concatenate([jnp.eye(len(point)), -jnp.eye(len(point))])
            up, down = jnp.split(jax.vmap(function, 0, -1)(point + moves), 2, axis=-1)
            return (up - down) / (2 * _STEP)

        return differences

    def moved(self, theta: PyTree, offsets: Array) -> PyTree:
        return trees.unflatten(trees.flatten(theta) + self.scales * offsets, real_like(theta))

    @property
    def resolution(self) -> float:
        """How small a direction of the root can be, against its columns, and still be seen."""
        return float(_ROUNDINGS * np.finfo(trees.real_dtype()).eps) ** 0.5

    @property
    @abc.abstractmethod
    def num_points(self) -> int:
        """The data sets, or directions of the noise, at which it differentiates the model."""

    @abc.abstractmethod
    def root(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        """Rows whose outer products add up to the matrix, for one theta."""

    def _settled(self, traits: Any) -> Self:
        """With derivatives if the model has them, and with its sizes."""
        problem = traits.problem
        shapes = (keys.PILOT, problem.model, traits.belief.template(), problem.space.template())
        # Differentiating an adaptive solver several times over takes minutes to compile.
        matrix = self._replace(has_derivatives=not traits.profile.has_loops)
        try:
            traced = jax.make_jaxpr(matrix.root)(*shapes)
        except (TypeError, ValueError, NotImplementedError):  # only a reverse rule, or none
            matrix = self._replace(has_derivatives=False)
            traced = jax.make_jaxpr(matrix.root)(*shapes)
        return matrix._replace(
            simulations=self.num_points if traits.profile.external else 1,
            num_elements=tracing.largest_array(traced),
        )


class Expected(Matrix):
    """The mean over the data of the likelihood's curvature, or of its squared slope.

    The curvature is quadratic in normal noise, so a few points give its mean exactly. For many
    other models it does not depend on the data. A pilot checks each short cut against the slopes.
    """

    _static = (*Matrix._static, "uses_curvature", "num_normals", "num_draws", "is_linear")
    label = "information matrix"
    uses_likelihood = True

    def __init__(self, traits: Any) -> None:
        super().__init__(traits)
        self.uses_curvature, self.num_normals, self.num_draws = True, 0, 1
        self.is_linear = False  # whether the slope is linear in normal noise

    @property
    def resolution(self) -> float:
        # A root that is found directly keeps twice the digits of one taken from the matrix.
        if self.has_derivatives and (self.is_linear or not self.uses_curvature):
            return 4 * super().resolution ** 2
        return super().resolution

    @property
    def num_points(self) -> int:
        return (self.num_normals * (1 if self.is_linear else 2)) or self.num_draws

    def by_slopes(self, traits: Any) -> Self:
        """Noisier than the curvature, but with a root of its own."""
        return self._replace(uses_curvature=False, num_normals=0, num_draws=_MOST_DRAWS)._settled(
            traits
        )

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.num_draws > 1

    @classmethod
    def build(cls, traits: Any) -> Self:
        model, space, base = traits.problem.model, traits.problem.space, cls(traits)
        count = normals.count_normals(model.draw_data, traits.belief.template(), space.template())
        noise = (
            traits.noise if count == traits.profile.data_size and model.summary is None else None
        )
        if noise and noise.is_additive and noise.degrees is None and not noise.is_logarithmic:
            return base._replace(is_linear=True, num_normals=count)._settled(traits)
        base = base._settled(traits)
        thetas = trees.take(traits.thetas, slice(_PILOT_THETAS))
        designs = space.decode(traits.units[np.arange(_PILOT_THETAS) % len(traits.units)])
        exact = base._replace(num_normals=count if count and count <= _MOST_NORMALS else 0)
        # A black box is called again for the curvatures.
        traits.ledger.spend(_PILOT_THETAS * (_PILOT_DRAWS * (1 + traits.profile.external) + 1))
        slopes, bends, quadrature = _pilot(base, exact, model, thetas, designs)
        mean, error = slopes.mean(axis=1), slopes.std(axis=1) / _PILOT_DRAWS**0.5
        # Rare outcomes may be absent from the pilot, so errors are judged against the largest.
        allowed = _AGREES * error + 0.01 * np.abs(mean).max(axis=0)
        if exact.num_normals and (np.abs(quadrature - mean) <= allowed).all():
            return exact._settled(traits)
        is_same = (
            np.abs(bends.mean(axis=1) - mean)
            <= allowed + _AGREES * bends.std(axis=1) / _PILOT_DRAWS**0.5
        )
        is_quieter = bends.std(axis=1).sum() <= slopes.std(axis=1).sum()
        uses_curvature = bool(is_same.all() and is_quieter)
        draws = bends if uses_curvature else slopes
        spread = np.nan_to_num(
            draws.std(axis=1).sum(axis=0) / np.abs(draws.mean(axis=1)).sum(axis=0)
        )
        most = traits.profile.defaults.matrix_draws
        needed = np.clip((spread.max() / _WANTED_ERROR) ** 2, 1, most)
        chosen = base._replace(uses_curvature=uses_curvature, num_draws=int(needed))
        return chosen._settled(traits)

    def _data(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> PyTree:
        if not self.num_normals:
            return model.draw_data_rows(
                keys.derive(key, jnp.arange(self.num_draws)),
                trees.repeated(theta, self.num_draws),
                design,
            )
        axes = jnp.eye(self.num_normals)
        points = (
            _AMPLIFIED * axes if self.is_linear else len(axes) ** 0.5 * jnp.vstack([axes, -axes])
        )
        return jax.vmap(lambda noise: normals.with_normals(model.draw_data, noise, theta, design))(
            points
        )

    def derivatives(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        """Slopes or curvatures, with a leading axis for the data that are averaged over."""
        data = self._data(key, model, theta, design)

        def logs(offsets: Array) -> Array:
            return jax.vmap(model.log_prob, (0, None, None))(
                data, self.moved(theta, offsets), design
            )

        slopes, zero = self.jacobian(logs), jnp.zeros(len(self.scales))
        return (
            -self.jacobian(slopes)(zero)
            if self.uses_curvature and not self.is_linear
            else slopes(zero)
        )

    def root(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        found = self.derivatives(key, model, theta, design)
        if self.is_linear:
            return found / _AMPLIFIED
        return _root_of(found.mean(axis=0)) if self.uses_curvature else found / len(found) ** 0.5


@program(effort="none")
def _pilot(
    base: Expected, exact: Expected, model: Model, thetas: PyTree, designs: PyTree
) -> tuple[Array, ...]:
    """Diagonals: of squared slopes and curvatures for many draws, and of the quadrature."""

    def one(row: PyTree) -> tuple[Array, ...]:
        many = base._replace(num_draws=_PILOT_DRAWS)
        slopes = many._replace(uses_curvature=False).derivatives(keys.PILOT, model, *row)
        bends, quadrature = (
            jnp.diagonal(matrix.derivatives(keys.PILOT, model, *row), axis1=1, axis2=2)
            for matrix in (many, exact)
        )
        return slopes**2, bends, quadrature.mean(axis=0)

    return jax.lax.map(one, (thetas, designs))


def count_subject_normals(traits: Any) -> int | None:
    """None unless a subject's readings are real, and all its randomness is normal."""
    subjects, design = traits.problem.model.subjects, traits.problem.space.template()
    if subjects is None or traits.profile.is_discrete or traits.profile.external:
        return None
    row = jax.eval_shape(lambda design: trees.take(subjects.rows(design), 0), design)
    return normals.count_normals(subjects.draw_subject, traits.belief.template(), row) or None


class FirstOrder(Matrix):
    """A population's, with each subject linearised at the typical one (Mentré et al. 1997).

    It is block-diagonal, as in PopED and PFIM: a parameter that moves the typical subject's
    readings counts through them alone, and any other through their covariance.
    """

    _static = (*Matrix._static, "num_normals")
    label = "first-order information matrix"

    def __init__(self, traits: Any, num_normals: int) -> None:
        super().__init__(traits)
        self.num_normals = num_normals

    @property
    def num_points(self) -> int:
        return self.num_normals

    @classmethod
    def build(cls, traits: Any) -> Self:
        if (count := count_subject_normals(traits)) is None:
            raise ValueError(
                "The first-order information matrix needs real readings, with effects and noise "
                "that are smooth functions of normal draws. Use information_gain() for this model."
            )
        return cls(traits, count)._settled(traits)

    def root(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        subjects, zero = model.subjects, jnp.zeros(self.num_normals)
        assert subjects is not None

        def of_group(row: PyTree) -> Array:
            def linearised(offsets: Array) -> Array:
                """A column for the mean, and one for the slope in each normal."""

                def readings(noise: Array) -> Array:
                    own = self.moved(theta, offsets)
                    return trees.flatten(
                        normals.with_normals(subjects.draw_subject, noise, own, row)
                    )

                return jnp.column_stack([readings(zero), self.jacobian(readings)(zero)])

            here = jnp.zeros(len(self.scales))
            loadings, changes = (
                linearised(here)[:, 1:],
                self.jacobian(linearised)(here),
            )
            variances = (loadings**2).sum(axis=1)
            ridge = jnp.where(variances > 0, _RIDGE * variances, 1)
            whitener = gaussians.invert_lower(
                jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(ridge))
            )
            shifts = whitener @ changes[:, 0]
            halves = jnp.einsum("ab,bkp,ck->acp", whitener, changes[:, 1:], whitener @ loadings)
            bends = jnp.where(
                (changes[:, 0] == 0).all(axis=0), halves + jnp.swapaxes(halves, 0, 1), 0
            )
            return shifts.T @ shifts + jnp.einsum("acp,acq->pq", bends, bends) / 2

        matrices = jax.vmap(of_group)(subjects.rows(design))
        return _root_of(jnp.tensordot(jnp.array(subjects.sizes, matrices.dtype), matrices, 1))
