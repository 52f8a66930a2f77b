"""A random function as a plain function of the standard normals that it draws.

That form can be linearised in its noise, and averaged by quadrature in place of simulation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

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


def _run(traced: Any, inputs: Sequence[Any], take: Callable[[Any], Array]) -> list[Any]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        if equation.primitive.name != "jit":
            given = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
            outputs = jax.core.eval_jaxpr(tracing.alone(jaxpr, equation, given), [], *read(given))
        elif _is_normal(equation):
            outputs = [take(equation.outvars[0].aval)]
        else:
            outputs = _run(equation.params["jaxpr"], read(equation.invars), take)
        known.update(zip(equation.outvars, outputs))
    return read(jaxpr.outvars)


def _replayed(
    function: Drawing, key: keys.Key, arguments: Any, take: Callable[[Any], Array]
) -> PyTree:
    traced, like = jax.make_jaxpr(lambda key: function(key, *arguments), return_shape=True)(key)
    return jax.tree.unflatten(jax.tree.structure(like), _run(traced, [key], take))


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
