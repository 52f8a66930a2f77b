"""Forward derivatives that stay finite where a function passes through an infinity.

At a dose of zero, `exp(slope * log(dose))` is zero for every slope, but its derivative is computed
as zero times infinity. Here a factor of zero in the chain rule wins over any other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal

from jaxdesign.core import tracing
from jaxdesign.core.struct import Array

_WITH_BODIES = ("scan", "cond")


def _with_strong_zeros(body: ClosedJaxpr) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda *inputs: tracing.interpreted(body, inputs, _apply))(*body.in_avals)


def _apply(jaxpr: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        return tracing.interpreted(equation.params["jaxpr"], inputs, _apply)
    if name in _WITH_BODIES:
        params = {
            key: jax.tree.map(_with_strong_zeros, value) if key in ("jaxpr", "branches") else value
            for key, value in equation.params.items()
        }
        equation = equation.replace(params=params)
    outputs = tracing.evaluated(jaxpr, equation, inputs)
    if name not in ("mul", "div") or any(isinstance(x, Literal) for x in equation.invars):
        return outputs
    first, second = inputs
    vanishes = (first == 0) | (second == 0 if name == "mul" else jnp.isinf(second))
    # Only a NaN is replaced, as a product that is zero may still change with the design.
    return [jnp.where(vanishes & jnp.isnan(outputs[0]), 0, outputs[0])]


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """As `jax.jacfwd(function)(point)`, for a vector."""
    linear = jax.make_jaxpr(jax.linearize(function, point)[1])(point)
    along = functools.partial(tracing.interpreted, linear, apply=_apply)
    return jax.vmap(along, out_axes=-1)([jnp.eye(len(point), dtype=point.dtype)])[0]
