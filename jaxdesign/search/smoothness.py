"""Whether pathwise gradients are right for a problem.

With its key fixed, a replicate is a function of the design. Along a random segment the change in
that function is compared with the integral of its derivative, and the segment is halved towards
the larger mismatch. Where the function is smooth the mismatch vanishes; at a jump it stays.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import keys, trees
from jaxdesign.core.compilation import program
from jaxdesign.core.struct import Array
from jaxdesign.estimators.contrast import Nested
from jaxdesign.estimators.estimator import Estimator
from jaxdesign.estimators.terms import Direct, simulate_trial
from jaxdesign.spaces.base import Space

_HALVINGS = 13
NUM_SEGMENTS = 256
SIMULATIONS = NUM_SEGMENTS * (_HALVINGS + 2)


def _outputs(estimator: Estimator, space: Space, key: keys.Key, unit: Array) -> Array:
    """One number for the data, and one for each term that the user's own code enters."""
    design = space.decode(unit)
    trial = simulate_trial(
        estimator.model, estimator.belief, design, keys.derive(key, jnp.arange(2))
    )

    def blend(vector: Array) -> Array:
        return (vector * (0.5 + keys.uniform(key, vector.shape))).sum()

    outputs = [blend(trees.flatten(trees.take(trial.data, 0)))]
    for term in estimator.terms:
        if isinstance(term, Direct):
            outputs.append(term.scores(key, trial).values[0])
        elif isinstance(term, Nested):
            data, other = trees.take(trial.data, 0), trees.take(trial.thetas, 1)
            # A likelihood with a hard edge makes the sum over inner draws jump.
            outputs.append(
                jnp.where(estimator.model.log_prob(data, other, design) == -jnp.inf, jnp.nan, 0.0)
            )
        else:
            outputs.append(blend(trial.summaries()[0]) + blend(trial.targets(term.criterion)[0]))  # type: ignore[attr-defined]
    return jnp.stack(outputs)


@program()
def _mismatches(
    estimator: Estimator, space: Space, starts: Array, ends: Array
) -> tuple[Array, ...]:
    def follow(key: keys.Key, start: Array, end: Array, which: Array) -> tuple[Array, ...]:
        def at(place: Array) -> Array:
            def along(place: Array) -> Array:
                return _outputs(estimator, space, key, start + place * (end - start))[which]

            return jnp.stack([place, *jax.value_and_grad(along)(place)])

        def mismatch(left: Array, right: Array) -> Array:
            return jnp.abs(right[1] - left[1] - (right[0] - left[0]) * (left[2] + right[2]) / 2)

        def halve(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
            left, right = carry
            middle = at(jnp.where(index < 2, index, (left[0] + right[0]) / 2).astype(left.dtype))
            keep_left = (index == 1) | (index > 1) & (
                mismatch(left, middle) > mismatch(middle, right)
            )
            left, right = trees.select(keep_left, (left, middle), (middle, right))
            return (left, right), jnp.stack(
                [mismatch(left, right), jnp.abs(right[1] - left[1]), middle[1]]
            )

        return jax.lax.scan(halve, (jnp.zeros(3), jnp.zeros(3)), jnp.arange(_HALVINGS + 2))[1]

    subkeys = keys.derive(keys.PILOT, jnp.arange(len(starts)))
    return jax.vmap(follow)(
        subkeys, starts, ends, jnp.arange(len(starts)) % (len(estimator.terms) + 1)
    )


def obstacle(estimator: Estimator, space: Space, units: np.ndarray) -> str | None:
    """Why pathwise gradients would be wrong, or None if they are right. `units` are feasible."""
    if not all(term.smooth for term in estimator.terms):
        return "this utility has no useful derivative"
    starts = units[np.arange(NUM_SEGMENTS) % len(units)]
    ends = np.where(space.continuous, np.roll(starts, 1, axis=0), starts)
    try:
        trace = _mismatches(
            estimator, space, *(x.astype(trees.real_dtype()) for x in (starts, ends))
        )
    except (ValueError, TypeError, NotImplementedError):
        return "JAX cannot differentiate the simulator"
    if not np.isfinite(trace).all():
        return "some draws or their derivatives are not finite"
    for which in range(len(estimator.terms) + 1):
        gaps, changes, values = np.moveaxis(trace[which :: len(estimator.terms) + 1], -1, 0)
        noise = 2e-5 * np.abs(values).max(axis=1)
        visible = 2e-3 * np.median(changes[:, 1]) + noise
        if ((gaps[:, -1] > visible) & (gaps[:, -1] > 0.6 * gaps[:, -3])).any():
            return "the data or the utility jump as the design changes"
        if (
            (gaps[:, 7] > 0.3 * changes[:, 7] + noise) & (gaps[:, 9] > 0.3 * changes[:, 9] + noise)
        ).mean() > 0.25:
            return "the simulator's derivatives do not match its changes"
    return None
