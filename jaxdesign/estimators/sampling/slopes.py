"""The gradient in the design of a weighted sum of log likelihoods."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, trees
from jaxdesign.core.batching import over_rows
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array, PyTree
from jaxdesign.estimators.terms import Gradient, shielded
from jaxdesign.models.model import Model
from jaxdesign.spaces.base import Space


@program("gradient", "may_fail")
def design_slope(
    model: Model,
    space: Space,
    unit: Array,
    replicates: tuple[keys.Key, PyTree, PyTree],
    picks: PyTree,
    coefficients: Array,
    *,
    gradient: Gradient,
    may_fail: bool,
) -> Array:
    """`replicates` are keys, thetas and data. The coefficients have axes (replicate, pick)."""
    subkeys, thetas, fixed = replicates

    def each(function: Any, design: PyTree, *rows: PyTree) -> PyTree:
        if may_fail:
            return over_rows(
                function, *shielded((*rows, trees.repeated(design, trees.length(rows))))
            )
        return over_rows(lambda *row: function(*row, design), *rows)

    def height(unit: Array) -> Array:
        design = space.decode(unit)
        data = each(model.draw_data, design, subkeys, thetas) if gradient == "pathwise" else fixed
        data = jax.tree.map(lambda leaf: jnp.repeat(leaf, coefficients.shape[1], axis=0), data)
        logs = each(model.log_prob, design, data, picks)
        return coefficients.ravel() @ jnp.where(jnp.isfinite(logs), logs, 0) / len(coefficients)

    return jax.grad(height)(unit)


@program()
def table_slope(
    model: Model, space: Space, unit: Array, data: PyTree, thetas: PyTree, coefficients: Array
) -> Array:
    """For fixed data, and thetas that they all share. The coefficients have axes (data, theta)."""

    def height(unit: Array) -> Array:
        logs = model.log_prob_table(data, thetas, space.decode(unit))
        return (coefficients.T * jnp.where(jnp.isfinite(logs), logs, 0)).sum() / len(coefficients)

    return jax.grad(height)(unit)
