"""What a trace computes, in forms that can be compared."""

import hashlib
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdesign.core import tracing


def _bytes_of(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _constants(traced: Any) -> Iterator[Any]:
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
    for constant in _constants(traced):
        digest.update(_bytes_of(constant))
    return digest.digest()


def of_program(traced: Any) -> bytes:
    """A digest of all that the compiler would be given for a traced `jax.jit`."""
    text = traced.lower().as_text()
    return hashlib.sha256(text.encode() + of_numbers(traced.jaxpr)).digest()


def has_python_rules(traced: Any) -> bool:
    """Whether it holds callbacks or derivative rules, which its lowered form does not show."""
    return bool(tracing.callbacks(traced)) or tracing.uses(traced, ("custom_",))


def forget_casts(traced: Any) -> bool:
    """Make JAX cast again the NumPy arrays in a trace, and say whether there were any.

    JAX remembers each cast by the array's identity for as long as any trace holds the result, so it
    misses an edit in place. It has no call to clear that, but forgets if told the result died.
    """
    casts = [x for x in _constants(traced) if type(x).__name__ == "TypedNdArray" and x.ndim]
    for cast in casts:
        for reference in weakref.getweakrefs(cast):
            if type(reference.__callback__).__module__ == "nanobind":
                reference.__callback__(reference)
    return bool(casts)
