"""A random function as a plain function of the standard normals that it draws.

That form can be linearised in its noise, and averaged by quadrature in place of simulation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdesign.core import keys, tracing
from jaxdesign.core.struct import Array, PyTree

Drawing = Callable[..., PyTree]  # whose first argument is a key


@functools.lru_cache(maxsize=64)
def _normal_sampler(shape: tuple[int, ...], dtype: Any) -> str:
    traced = jax.make_jaxpr(lambda key: jax.random.normal(keys.typed(key), shape, dtype))(
        keys.PILOT
    )
    return str(traced.eqns[-1].params["jaxpr"])


def _is_normal(equation: Any) -> bool:
    """Whether a call's body is that of `jax.random.normal`. Its name alone could be a user's."""
    if len(equation.invars) != 1 or len(equation.outvars) != 1:
        return False
    given, made = equation.invars[0].aval, equation.outvars[0].aval
    return (
        jnp.issubdtype(given.dtype, jax.dtypes.prng_key)
        and jnp.issubdtype(made.dtype, jnp.floating)
        and str(equation.params["jaxpr"]) == _normal_sampler(made.shape, made.dtype)
    )


def _replayed(
    function: Drawing, key: keys.Key, arguments: Any, take: Callable[[Any], Array]
) -> PyTree:
    def apply(jaxpr: Any, equation: Any, inputs: list[Any]) -> list[Any]:
        if equation.primitive.name != "jit":
            return tracing.evaluated(jaxpr, equation, inputs)
        if _is_normal(equation):
            return [take(equation.outvars[0].aval)]
        return tracing.interpreted(equation.params["jaxpr"], inputs, apply)

    traced, like = jax.make_jaxpr(lambda key: function(key, *arguments), return_shape=True)(key)
    return jax.tree.unflatten(jax.tree.structure(like), tracing.interpreted(traced, [key], apply))


def with_normals(function: Drawing, normals: Array, *arguments: Any) -> PyTree:
    """`function(key, *arguments)`, with its normal draws read in turn from one vector."""
    used = 0

    def take(like: Any) -> Array:
        nonlocal used
        start, used = used, used + math.prod(like.shape)
        return normals[start:used].reshape(like.shape).astype(like.dtype)

    return _replayed(function, keys.PILOT, arguments, take)


def count_normals(function: Drawing, *arguments: Any) -> int | None:
    """How many normals `function(key, *arguments)` draws; None if it draws anything else."""
    sizes = []

    def take(like: Any) -> Array:
        sizes.append(math.prod(like.shape))
        return jnp.zeros(like.shape, like.dtype)

    def noiseless(key: keys.Key, *arguments: Any) -> PyTree:
        return _replayed(function, key, arguments, take)

    return None if tracing.depends_on_argument(noiseless, keys.PILOT, *arguments) else sum(sizes)
