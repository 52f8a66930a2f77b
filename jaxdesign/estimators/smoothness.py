"""Whether a kind of gradient is right for a problem.

With its key fixed, a replicate is a function of the design. Along a random segment the change in
that function is compared with the integral of its derivative, and the segment is halved towards
the larger mismatch. Where the function is smooth the mismatch vanishes; at a jump it stays.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.errors import DesignError
from jaxdesign.core.struct import PyTree
from jaxdesign.estimators.terms import Gradient
from jaxdesign.models import checks
from jaxdesign.problem import Problem
from jaxdesign.spaces import points
from jaxdesign.utilities.base import AboutTheta, Criterion

_HALVINGS = 13
_NUM_SEGMENTS = 256
SIMULATIONS = _NUM_SEGMENTS * (_HALVINGS + 2)
_LENGTH = 0.5  # of the way to another design
_NEAR = 0.1  # of the way to another theta: the likelihood ratios that matter are of near ones
_MOST_FAILURES = 0.05
_ROUNDING = 2e-5  # of a value
_VISIBLE = 1e-2  # of the change along a segment; an adaptive solver's steps make smaller jumps


def _outputs(
    problem: Problem, key: keys.Key, design: PyTree, start: PyTree, gradient: Gradient
) -> Array:
    """One number for each way in which the design enters the utility."""
    model, parts = problem.model, [part for _, part in problem.utility.summands()]
    theta, other = (problem.belief.draw_theta(keys.derive(key, index)) for index in range(2))
    data = model.draw_data(keys.derive(key, 2), theta, design if gradient == "pathwise" else start)
    vectors = [
        part.exercise(model, data, theta, design)
        for part in parts
        if not isinstance(part, AboutTheta)
    ]
    judges_posterior = any(isinstance(part, Criterion) for part in parts)
    if gradient == "score":
        vectors.append(model.log_prob(data, theta, design))
    elif judges_posterior and model.log_likelihood is not None:
        # Censored data move continuously, but their likelihood ratio jumps.
        pair = jax.tree.map(lambda x, y: jnp.stack([x, checks.blend(x, y, _NEAR)]), theta, other)
        vectors += [data, jnp.diff(jax.vmap(model.log_prob, (None, 0, None))(data, pair, design))]
    else:
        vectors.append(model.summarise(data) if judges_posterior else data)
    flat = [trees.flatten(vector) for vector in vectors]
    return jnp.stack([vector @ (0.5 + keys.uniform(key, vector.shape)) for vector in flat])


@program("gradient", effort="none")
def _mismatches(
    problem: Problem, starts: Array, ends: Array, *, gradient: Gradient
) -> tuple[Array, Array]:
    """For each segment and halving, the mismatch, change and value; and the output followed."""

    def follow(index: Array, start: Array, end: Array) -> tuple[Array, Array]:
        def along(place: Array) -> tuple[Array, Array]:
            designs = (
                problem.space.decode(start + place * (end - start)),
                problem.space.decode(start),
            )
            outputs = _outputs(problem, keys.derive(keys.PILOT, index), *designs, gradient)
            return outputs[index % len(outputs)], index % len(outputs)

        def mismatch(left: Array, right: Array) -> Array:
            return jnp.abs(right[1] - left[1] - (right[0] - left[0]) * (left[2] + right[2]) / 2)

        def halve(
            ends: tuple[Array, Array], step: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            left, right = ends
            place = jnp.where(step < 2, step, (left[0] + right[0]) / 2).astype(left.dtype)
            (value, which), slope = jax.value_and_grad(along, has_aux=True)(place)
            middle = jnp.stack([place, value, slope])
            keep_left = (step == 1) | (step > 1) & (
                mismatch(left, middle) > mismatch(middle, right)
            )
            left, right = trees.select(keep_left, (left, middle), (middle, right))
            figures = jnp.stack([mismatch(left, right), jnp.abs(right[1] - left[1]), value])
            return (left, right), (figures, which)

        figures, which = jax.lax.scan(
            halve, (jnp.zeros(3), jnp.zeros(3)), jnp.arange(_HALVINGS + 2)
        )[1]
        return figures, which[0]

    return jax.vmap(follow)(jnp.arange(len(starts)), starts, ends)


def _fault(trace: np.ndarray) -> str | None:
    gaps, changes, values = np.moveaxis(trace, -1, 0)
    noise, spans = _ROUNDING * np.abs(values).max(axis=1), np.ptp(values, axis=1)
    visible = _VISIBLE * np.maximum(spans, np.quantile(spans, 0.75)) + noise
    if ((gaps[:, -1] > visible) & (gaps[:, -1] > 0.6 * gaps[:, -3])).any():
        return "the data or the utility jump as the design changes"
    is_wrong = (gaps > 0.3 * changes + noise[:, None])[:, [7, 9]].all(axis=1)
    return "the model's derivatives do not match its changes" if is_wrong.mean() > 0.25 else None


def obstacle(problem: Problem, coded: np.ndarray, gradient: Gradient) -> str | None:
    """Why this kind of gradient would be wrong, or None if it is right. `coded` are feasible."""
    space, starts = problem.space, coded[np.arange(_NUM_SEGMENTS) % len(coded)]
    others = np.roll(starts, 1, axis=0)
    ends = starts + _LENGTH * points.reach(space, starts, starts) * space.continuous * (
        others - starts
    )
    try:
        real = trees.real_dtype()
        trace, which = _mismatches(
            problem, starts.astype(real), ends.astype(real), gradient=gradient
        )
    except (ValueError, TypeError, DesignError):
        return "JAX cannot differentiate the model"
    if np.isinf(trace[..., 2]).any():  # no derivative shows a step down to a likelihood of zero
        return "the likelihood's support moves with theta or the design"
    worked = np.isfinite(trace).all(axis=(1, 2))
    if worked.mean() < 1 - _MOST_FAILURES:
        return "some draws or their derivatives are not finite"
    faults = (_fault(trace[worked & (which == output)]) for output in np.unique(which[worked]))
    return next(filter(None, faults), None)


def is_differentiable(problem: Problem, gradient: Gradient) -> bool:
    """Whether JAX can take this gradient of the model at all. Nothing is compiled."""
    model, space = problem.model, problem.space

    def output(point: Array, theta: PyTree, fixed: PyTree) -> Array:
        design = space.decode(point)
        data = model.draw_data(keys.PILOT, theta, design) if gradient == "pathwise" else fixed
        if model.log_likelihood is None:
            return model.summarise(data).sum()
        return model.log_prob(data, theta, design)

    theta, point = model.prior.template(), np.zeros(space.dimension, trees.real_dtype())
    try:
        jax.eval_shape(jax.grad(output), point, theta, model.data_template(theta, space.template()))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
