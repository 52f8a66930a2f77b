"""What a trace computes, in forms that can be compared."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdesign.core import tracing
from jaxdesign.core.struct import hashable

_JAX_FUNCTIONS = re.compile(r"jax\W_src\W(numpy|nn|scipy|lax\Wother)\W")


def _bytes_of(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def constants(traced: Any) -> Iterator[Any]:
    yield from getattr(traced, "consts", ())
    variables = list(traced.jaxpr.outvars)
    for equation, _ in tracing.equations(traced):
        variables += equation.invars
        for inner in tracing.nested_in(equation):
            yield from getattr(inner, "consts", ())
            variables += getattr(inner, "jaxpr", inner).outvars
    yield from (variable.val for variable in variables if isinstance(variable, Literal))


def of_numbers(traced: Any) -> bytes:
    """A digest of the literals in a closed jaxpr, and of the arrays that it closes over."""
    digest = hashlib.sha256()
    for constant in constants(traced):
        digest.update(_bytes_of(constant))
    return digest.digest()


def of_program(traced: Any) -> bytes:
    """A digest of all that the compiler would be given for a traced `jax.jit`."""
    text = traced.lower().as_text()
    return hashlib.sha256(text.encode() + of_numbers(traced.jaxpr)).digest()


def _has_jax_own_rule(equation: Any) -> bool:
    """A derivative rule of JAX's own functions, such as `logaddexp`, which no user edits."""
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return _JAX_FUNCTIONS.search(str(getattr(rule, "func_src_info", ""))) is not None


def _of_parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return of_structure(value)
    if isinstance(value, tuple | list):
        return (type(value), *map(_of_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return (value.shape, value.dtype, _bytes_of(value))
    return repr(value) if isinstance(value, float) else hashable(value)


def of_structure(traced: Any) -> list[Any]:
    """All of a trace but its numbers. Two are equal only if they surely compute the same.

    A Python function in a trace, such as a derivative rule, is equal only to itself.
    """
    jaxpr, names = getattr(traced, "jaxpr", traced), dict[Any, int]()

    def named(variables: Iterable[Any]) -> list[Any]:
        return [
            (None if isinstance(x, Literal) else names.setdefault(x, len(names)), x.aval)
            for x in variables
        ]

    found: list[Any] = [named(jaxpr.constvars), named(jaxpr.invars)]
    for equation in jaxpr.eqns:
        given = dict(equation.params)
        if _has_jax_own_rule(equation):
            given["jvp_jaxpr_fun"] = given["jvp_jaxpr_fun"].debug_info.func_src_info
        parameters = {name: _of_parameter(value) for name, value in given.items()}
        found.append((equation.primitive, parameters, named([*equation.invars, *equation.outvars])))
    return [*found, named(jaxpr.outvars)]
