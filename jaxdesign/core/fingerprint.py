"""A digest of what a trace computes, which tells whether a function has been edited."""

import functools
import hashlib
import re
import types
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_PLAIN = (bool, int, float, complex, str, type(None))
_CALLBACK_DEPTH = 4  # enough to reach the function inside JAX's wrapper and `external`


class Fingerprint(NamedTuple):
    operations: bytes
    numbers: bytes  # literals and the arrays that the function closes over


def _bytes_of(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _host_code(value: Any, depth: int) -> Any:
    """A callback runs live, so only which function it is can go stale."""
    if isinstance(value, _PLAIN):
        return value
    if depth == 0:
        return None
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return id(value.__code__), [_host_code(cell, depth - 1) for cell in cells]
    if isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    else:
        parts = [part for part in getattr(value, "__dict__", {}).values() if callable(part)]
    return [_host_code(part, depth - 1) for part in parts]


class _Reader:
    def __init__(self) -> None:
        self.operations, self.numbers = hashlib.sha256(), hashlib.sha256()
        self.seen: dict[int, int] = {}
        self.arrays: list[Any] = []

    def number(self, value: Any) -> None:
        self.arrays.append(value)
        self.numbers.update(_bytes_of(value))

    def write(self, *parts: Any) -> None:
        self.operations.update(_ADDRESS.sub("", repr(parts)).encode())

    def parameter(self, value: Any) -> None:
        if isinstance(value, tuple | list):
            for part in value:
                self.parameter(part)
        elif hasattr(value, "eqns"):
            self.trace(value)
        elif isinstance(value, np.ndarray | jax.Array):
            self.number(value)
        elif not callable(value) and not hasattr(value, "call_wrapped"):
            self.write(value)

    def trace(self, traced: Any) -> None:
        if id(traced) in self.seen:
            self.write(self.seen[id(traced)])
            return
        self.seen[id(traced)] = len(self.seen)
        for constant in getattr(traced, "consts", ()):
            self.number(constant)
        jaxpr = getattr(traced, "jaxpr", traced)
        places: dict[Any, int] = {}

        def read(variables: Any) -> None:
            for variable in variables:
                if isinstance(variable, Literal):
                    self.number(variable.val)
                else:
                    self.write(places.setdefault(variable, len(places)), variable.aval)

        read([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.write(equation.primitive.name)
            read([*equation.invars, *equation.outvars])
            for name, value in sorted(equation.params.items()):
                if name == "callback":
                    self.write(_host_code(value, _CALLBACK_DEPTH))
                else:
                    self.parameter(value)
        read(jaxpr.outvars)


def fingerprint(traced: Any) -> Fingerprint:
    """Of a closed jaxpr, with all those nested in it."""
    reader = _Reader()
    reader.trace(traced)
    return Fingerprint(reader.operations.digest(), reader.numbers.digest())


def forget_casts(traced: Any) -> bool:
    """Make JAX cast again the NumPy arrays in a trace, and say whether there were any.

    JAX remembers each cast by the array's identity for as long as any trace holds the result, so it
    misses an edit in place. It has no call to clear that, but forgets if told the result died.
    """
    reader = _Reader()
    reader.trace(traced)
    casts = [x for x in reader.arrays if type(x).__name__ == "TypedNdArray" and x.ndim]
    for cast in casts:
        for reference in weakref.getweakrefs(cast):
            if type(reference.__callback__).__module__ == "nanobind":
                reference.__callback__(reference)
    return bool(casts)
