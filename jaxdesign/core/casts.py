"""NumPy arrays that were edited in place after JAX had cast them.

JAX remembers its cast of a float64 array by the array's identity, while any trace holds the
result. A new trace then gets the old numbers, until JAX's caches are cleared.
"""

import collections
import functools
import gc
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import fingerprint, tracing

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_MOST_VISITED = 20_000  # objects, nearest first


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _arrays_in(traced: Any) -> list[np.ndarray]:
    return list(filter(_is_array, fingerprint.constants(traced)))


def _is_installed(path: str | None) -> bool:
    return path is None or path.startswith(_LIBRARIES)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _parts(value: Any) -> list[Any]:
    """What an object refers to, without the globals of libraries."""
    if isinstance(value, types.FunctionType):
        code, known = value.__code__, value.__globals__
        names = [] if _is_installed(code.co_filename) else _names(code)
        own = [value.__closure__, value.__defaults__, value.__kwdefaults__]
        return [*own, *(known.get(name) for name in names)]
    if isinstance(value, types.ModuleType):
        return [] if _is_installed(getattr(value, "__file__", None)) else [vars(value)]
    if isinstance(value, type):
        module = sys.modules.get(value.__module__)
        is_own = value.__module__ == "__main__" or (module and _parts(module))
        return [*vars(value).values(), *value.__bases__] if is_own else []
    return gc.get_referents(value)


def _reachable_arrays(function: Any) -> Iterator[np.ndarray]:
    waiting, seen = collections.deque([function]), dict[int, Any]()
    while waiting and len(seen) < _MOST_VISITED:
        value = waiting.popleft()
        if id(value) in seen or type(value) in (str, int, float):
            continue
        seen[id(value)] = value
        if _is_array(value):
            yield value
        else:
            waiting.extend(_parts(value))


def is_stale(traced: Any, function: Any) -> bool:
    """Whether the trace has a cast of one of the function's arrays, and its numbers are old."""
    # JAX refers weakly both to a cast that it remembers and to that cast's source.
    casts = [x for x in _arrays_in(traced) if weakref.getweakrefcount(x)]
    for source in _reachable_arrays(function) if casts else ():
        if weakref.getweakrefcount(source) and any(x.shape == source.shape for x in casts):
            for cast in _arrays_in(jax.make_jaxpr(functools.partial(jnp.equal, source, 0))()):
                is_used = any(cast is other for other in casts)
                if is_used and not np.array_equal(cast, source.astype(cast.dtype), equal_nan=True):
                    return True
    return False


def detach(traced: Any) -> None:
    """Give a trace copies of its arrays, which no edit changes and which keep no cast alive."""
    inner = (part for eqn, _ in tracing.equations(traced) for part in tracing.nested_in(eqn))
    for part in (traced, *inner):
        if constants := getattr(part, "consts", None):
            constants[:] = [x.copy() if _is_array(x) else x for x in constants]


def forget() -> None:
    jax.clear_caches()
    gc.collect()
