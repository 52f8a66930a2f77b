"""The information matrix of one theta at one design, for a likelihood and for a population."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, normals, tracing, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.ledger import Cost
from jaxdesign.core.struct import PyTree, Struct
from jaxdesign.estimators.terms import copies
from jaxdesign.models.model import Model

_STEP = 0.02  # of a scale, in a central difference: well above a solver's tolerance
_PILOT_THETAS, _PILOT_DRAWS = 4, 2048
_AGREES = 5  # standard errors between two estimates of one matrix
_WANTED_ERROR = 0.03  # of an entry, for one theta; a bias in the criterion is about its square
_MOST_DRAWS = 2048
_MOST_NORMALS = 256
_RIDGE = 1e-6  # of each variance, so that repeated or censored readings can be solved for

Vector = Callable[[Array], Array]


def real_like(theta: PyTree) -> PyTree:
    """A local design's theta may have been typed as whole numbers."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, trees.real_dtype()), theta)


class Matrix(Struct, abc.ABC):
    """In the flat theta. Central differences serve where forward differentiation cannot."""

    _static: ClassVar[tuple[str, ...]] = ("has_derivatives",)
    _host = ("cost",)
    label: str
    cost = Cost()  # of one matrix
    is_random = uses_likelihood = False

    def __init__(self, traits: Any) -> None:
        rows = trees.flatten_rows(traits.thetas)
        sizes = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.abs(rows[0]))
        self.scales = np.where(sizes > 0, sizes, 1).astype(trees.real_dtype())
        self.has_derivatives = True

    def jacobian(self, function: Vector, scales: Any) -> Vector:
        if self.has_derivatives:
            return jax.jacfwd(function)

        def differences(point: Array) -> Array:
            steps = _STEP * scales * jnp.ones(len(point))
            moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
            up, down = jnp.split(jax.vmap(function, 0, -1)(point + moves), 2, axis=-1)
            return (up - down) / (2 * steps)

        return differences

    @abc.abstractmethod
    def at(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        """For one theta."""

    def _settled(self, traits: Any) -> Self:
        """With derivatives if the model has them, and its cost from its trace."""
        problem = traits.problem
        shapes = (keys.PILOT, problem.model, traits.belief.template(), problem.space.template())
        # Differentiating an adaptive solver several times over takes minutes to compile.
        matrix = self._replace(has_derivatives=not traits.profile.has_loops)
        try:
            operations = tracing.operations(matrix.at, *shapes)
        except (TypeError, ValueError, NotImplementedError):  # only a reverse rule, or none
            matrix = self._replace(has_derivatives=False)
            operations = tracing.operations(matrix.at, *shapes)
        return matrix._replace(cost=Cost(1, 2000 + 0.5 * tracing.cost(operations)))


class Expected(Matrix):
    """The mean over the data of the likelihood's curvature, or of its squared slope.

    The curvature is quadratic in normal noise, so a few points give its mean exactly. For many
    other models it does not depend on the data. A pilot checks each short cut against the slopes.
    """

    _static = (*Matrix._static, "uses_curvature", "num_normals", "num_draws")
    label = "information matrix"
    uses_likelihood = True

    def __init__(self, traits: Any) -> None:
        super().__init__(traits)
        self.uses_curvature, self.num_normals, self.num_draws = True, 0, 1

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.num_draws > 1

    @classmethod
    def build(cls, traits: Any) -> Self:
        model, space, base = (
            traits.problem.model,
            traits.problem.space,
            cls(traits)._settled(traits),
        )
        thetas = trees.take(traits.thetas, slice(_PILOT_THETAS))
        designs = space.decode(traits.units[np.arange(_PILOT_THETAS) % len(traits.units)])
        count = normals.count_normals(model.draw_data, traits.belief.template(), space.template())
        exact = base._replace(num_normals=count if count and count <= _MOST_NORMALS else 0)
        slopes, bends, quadrature = _pilot(base, exact, model, thetas, designs)
        traits.ledger.spend(_PILOT_THETAS * _PILOT_DRAWS)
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
        needed = np.clip((spread.max() / _WANTED_ERROR) ** 2, 1, _MOST_DRAWS)
        chosen = base._replace(uses_curvature=uses_curvature, num_draws=int(needed))
        return chosen._settled(traits)

    def _data(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> PyTree:
        if not self.num_normals:
            return model.draw_data_rows(
                keys.derive(key, jnp.arange(self.num_draws)),
                copies(theta, self.num_draws),
                design,
            )
        axes = self.num_normals**0.5 * jnp.eye(self.num_normals)
        return jax.vmap(lambda noise: normals.with_normals(model.draw_data, noise, theta, design))(
            jnp.concatenate([axes, -axes])
        )

    def terms(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        """With a leading axis for the data that are averaged over."""
        data, like = self._data(key, model, theta, design), real_like(theta)

        def logs(flat: Array) -> Array:
            return jax.vmap(model.log_prob, (0, None, None))(
                data, trees.unflatten(flat, like), design
            )

        slopes = self.jacobian(logs, self.scales)
        if self.uses_curvature:
            return -self.jacobian(slopes, self.scales)(trees.flatten(theta))
        rows = slopes(trees.flatten(theta))
        return rows[:, :, None] * rows[:, None]

    def at(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        return self.terms(key, model, theta, design).mean(axis=0)


@program(is_brief=True)
def _pilot(
    base: Expected, exact: Expected, model: Model, thetas: PyTree, designs: PyTree
) -> tuple[Array, ...]:
    """Diagonals: of squared slopes and curvatures for many draws, and of the quadrature."""

    def one(row: PyTree) -> tuple[Array, ...]:
        many = base._replace(num_draws=_PILOT_DRAWS)
        return tuple(
            jnp.diagonal(matrices, axis1=-2, axis2=-1) * base.scales**2
            for matrices in (
                many._replace(uses_curvature=False).terms(keys.PILOT, model, *row),
                many.terms(keys.PILOT, model, *row),
                exact.at(keys.PILOT, model, *row),
            )
        )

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

    @classmethod
    def build(cls, traits: Any) -> Self:
        if (count := count_subject_normals(traits)) is None:
            raise ValueError(
                "The first-order information matrix needs real readings, with effects and noise "
                "that are smooth functions of normal draws. Use information_gain() for this model."
            )
        return cls(traits, count)._settled(traits)

    def at(self, key: keys.Key, model: Model, theta: PyTree, design: PyTree) -> Array:
        subjects, like, zero = model.subjects, real_like(theta), jnp.zeros(self.num_normals)
        assert subjects is not None

        def of_group(row: PyTree) -> Array:
            def linearised(flat: Array) -> Array:
                """A column for the mean, and one for the slope in each normal."""

                def readings(noise: Array) -> Array:
                    own = trees.unflatten(flat, like)
                    return trees.flatten(
                        normals.with_normals(subjects.draw_subject, noise, own, row)
                    )

                return jnp.column_stack([readings(zero), self.jacobian(readings, 1.0)(zero)])

            flat = trees.flatten(theta)
            loadings, changes = (
                linearised(flat)[:, 1:],
                self.jacobian(linearised, self.scales)(flat),
            )
            variances = (loadings**2).sum(axis=1)
            ridge = jnp.where(variances > 0, _RIDGE * variances, 1)
            root = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(ridge))
            whitener = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
            shifts = whitener @ changes[:, 0]
            halves = jnp.einsum("ab,bkp,ck->acp", whitener, changes[:, 1:], whitener @ loadings)
            bends = jnp.where(
                (changes[:, 0] == 0).all(axis=0), halves + jnp.swapaxes(halves, 0, 1), 0
            )
            return shifts.T @ shifts + jnp.einsum("acp,acq->pq", bends, bends) / 2

        matrices = jax.vmap(of_group)(subjects.rows(design))
        return jnp.tensordot(jnp.array(subjects.sizes, matrices.dtype), matrices, 1)
