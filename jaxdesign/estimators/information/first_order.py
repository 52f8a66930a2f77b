"""A population's information, with each subject linearised at the typical one.

That is the first-order matrix of Mentré et al. (1997).
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, normals, trees
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.information.matrices import ROUNDINGS, Around, Matrix
from jaxdesign.estimators.information.mean_and_scale import normal_rows
from jaxdesign.models.model import Model


def count_subject_normals(traits: Any) -> int | None:
    """None unless a subject's readings are real, and all its randomness is normal."""
    subjects, design = traits.problem.model.subjects, traits.problem.space.template()
    if subjects is None or traits.profile.is_discrete or traits.profile.external:
        return None
    row = jax.eval_shape(lambda design: trees.take(subjects.rows(design), 0), design)
    return normals.count_normals(subjects.draw_subject, traits.belief.template(), row) or None


def _root_of(matrix: Array) -> Array:
    """Differences can leave a singular matrix slightly indefinite. Its root is then zero."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix), jnp.finfo(matrix.dtype).tiny))
    ridge = ROUNDINGS * jnp.finfo(matrix.dtype).eps * jnp.eye(len(sizes))
    upper = jnp.linalg.cholesky(matrix / sizes[:, None] / sizes[None] + ridge).T
    is_indefinite = jnp.isfinite(matrix).all() & ~jnp.isfinite(upper).all()
    return jnp.where(is_indefinite | (jnp.diagonal(matrix) <= 0), 0, upper * sizes)


class FirstOrder(Matrix):
    """It is block-diagonal, as in PopED and PFIM.

    A parameter that moves the typical subject's readings counts through them alone, and any other
    through their covariance.
    """

    _static = (*Matrix._static, "num_normals")
    label = "first-order information matrix"
    uses_likelihood = is_direct = False

    def __init__(self, traits: Any, num_normals: int) -> None:
        super().__init__(traits)
        self.num_normals = num_normals

    def num_evaluations(self, num_points: int) -> int:
        return (num_points // 2 + 1) * (self.num_normals + num_points // 2)

    @classmethod
    def build(cls, traits: Any) -> Self:
        if (count := count_subject_normals(traits)) is None:
            raise ValueError(
                "The first-order information matrix needs real readings, with effects and noise "
                "that are smooth functions of normal draws. Use information_gain() for this model."
            )
        return cls(traits, count).settled(traits)

    def rows(self, key: keys.Key, model: Model, around: Around, design: PyTree) -> Array:
        subjects, zero = model.subjects, jnp.zeros(self.num_normals)
        assert subjects is not None

        def of_group(row: PyTree) -> Array:
            def linearised(theta: PyTree) -> Array:
                """A column for the mean, and one for the slope in each normal."""

                def readings(noise: Array) -> Array:
                    found = normals.with_normals(subjects.draw_subject, noise, theta, row)
                    return trees.flatten(found)

                return jnp.column_stack([readings(zero), self.jacobian(readings)(zero)])

            here, slopes = around.expand(linearised)
            shifts, stretches = normal_rows(here[:, 1:], slopes[:, 0], slopes[:, 1:])
            stretches = jnp.where((slopes[:, 0] == 0).all(axis=0), stretches, 0)
            return shifts.T @ shifts + stretches.T @ stretches

        matrices = jax.vmap(of_group)(subjects.rows(design))
        return _root_of(jnp.tensordot(jnp.array(subjects.sizes, matrices.dtype), matrices, 1))
