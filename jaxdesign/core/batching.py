"""`jax.vmap` with the batch along the last axis, which is the only one that the CPU vectorises.

A simulator written for one draw works on short vectors. Under `vmap` they become the trailing
axis, and XLA then computes an element at a time. `over_rows` gives the same values by running the
function's trace with the batch last. Whatever it has no rule for is left to `vmap`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdesign.core import threefry, tracing
from jaxdesign.core.struct import Array, PyTree

_ENABLED = contextvars.ContextVar("batch last", default=False)
_LEAST_ROWS, _LEAST_STORED = 16, 1024
# These carry Python rules for their derivatives, which were written for `vmap`'s order of axes.
_OWN_RULES = ("custom_vjp", "custom_lin", "custom_vmap")
_ELEMENTWISE = frozenset(
    {
        "abs", "add", "and", "convert_element_type", "cos", "div", "eq", "erf", "erf_inv", "exp",
        "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic",
        "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt",
        "select_n", "shift_left", "shift_right_logical", "sign", "sin", "sqrt", "square", "sub",
        "tanh", "xor",
    }
)  # fmt: skip
_RANDOM: dict[str, Callable[..., Array]] = {
    "random_bits": threefry.bits,
    "random_split": threefry.split,
    "random_fold_in": threefry.fold_in,
}


class _Value(NamedTuple):
    array: Array
    is_batched: bool


@contextlib.contextmanager
def batch_last(enabled: bool) -> Iterator[None]:
    """Enable it only for programs whose compiler options keep optimisation barriers."""
    token = _ENABLED.set(enabled)
    try:
        yield
    finally:
        _ENABLED.reset(token)


def computed_once(tree: PyTree) -> PyTree:
    """The same arrays, which XLA then stores and does not fuse into each of their uses."""
    # A barrier in a loop over very little data aborts the CPU's compiler.
    is_large = sum(leaf.size for leaf in jax.tree.leaves(tree)) >= _LEAST_STORED
    return jax.lax.optimization_barrier(tree) if is_large else tree


def _lifted(value: _Value, variable: Any, shape: tuple[int, ...], count: int) -> Array:
    array = value.array
    if not value.is_batched:
        array = jnp.asarray(array, variable.aval.dtype)[..., None]
    return jax.lax.broadcast_in_dim(
        array, (*shape, count), range(len(shape) + 1 - array.ndim, len(shape) + 1)
    )


def _is_key(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)


def _apply(jaxpr: Any, equation: Any, inputs: list[_Value], count: int) -> list[_Value]:
    name, params, sources = equation.primitive.name, equation.params, equation.invars
    is_batched = any(value.is_batched for value in inputs)
    if is_batched and name == "jit":
        outputs = _run(params["jaxpr"], inputs, count)
        if any(map(_is_key, sources)):  # a sampler, too dear to repeat for each use of its draws
            return [
                _Value(jax.lax.optimization_barrier(array), True) if moves else _Value(array, False)
                for array, moves in outputs
            ]
        return outputs
    if is_batched and name in _ELEMENTWISE and not any(map(_is_key, sources)):
        shape = equation.outvars[0].aval.shape
        arrays = (_lifted(*pair, shape, count) for pair in zip(inputs, sources))
        return [_Value(equation.primitive.bind(*arrays, **params), True)]
    if is_batched and name == "reduce_sum" and jnp.issubdtype(sources[0].aval.dtype, jnp.floating):
        # XLA would fuse the terms into a loop along the short axis, where nothing vectorises.
        terms, axes = inputs[0].array, list(params["axes"])
        ones = jnp.ones([terms.shape[axis] for axis in axes], terms.dtype)
        return [_Value(jnp.tensordot(ones, terms, (list(range(len(axes))), axes)), True)]
    if is_batched and name in _RANDOM and threefry.is_standard(sources[0].aval.dtype):
        shape = max((source.aval.shape for source in sources), key=len)
        given = {option: value for option, value in params.items() if value is not None}
        is_plain = given.keys() <= {"shape", "bit_width"}
        if is_plain and all(source.aval.shape in ((), shape) for source in sources):
            arrays = (_lifted(*pair, shape, count) for pair in zip(inputs, sources))
            return [_Value(_RANDOM[name](*arrays, **given), True)]
    return _by_vmap(jaxpr, equation, inputs)


def _by_vmap(jaxpr: Any, equation: Any, inputs: list[_Value]) -> list[_Value]:
    arrays, flags = [x.array for x in inputs], [x.is_batched for x in inputs]
    evaluate = functools.partial(tracing.evaluated, jaxpr, equation)
    if any(flags):
        evaluate = jax.vmap(evaluate, ([-1 if flag else None for flag in flags],), -1)
    return [_Value(output, any(flags)) for output in evaluate(arrays)]


def _run(traced: Any, inputs: list[_Value], count: int) -> list[_Value]:
    apply = functools.partial(_apply, count=count)
    return tracing.interpreted(traced, inputs, apply, lambda constant: _Value(constant, False))


def over_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """The same as `jax.vmap(function)(*rows)`."""
    leaves = jax.tree.leaves(rows)
    count = len(leaves[0])
    if not _ENABLED.get() or count < _LEAST_ROWS:
        return jax.vmap(function)(*rows)
    one_row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    with batch_last(False):
        traced, like = jax.make_jaxpr(lambda *row: function(*row), return_shape=True)(*one_row)
    if traced.effects or tracing.uses(traced, _OWN_RULES):
        return jax.vmap(function)(*rows)
    outputs = _run(traced, [_Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in leaves], count)
    arrays = (
        jnp.moveaxis(_lifted(value, variable, variable.aval.shape, count), -1, 0)
        for value, variable in zip(outputs, traced.jaxpr.outvars)
    )
    return jax.tree.unflatten(jax.tree.structure(like), arrays)
