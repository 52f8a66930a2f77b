"""NumPy arrays that were edited in place after JAX had cast them.

JAX remembers its cast of a float64 array by the array's identity, while any trace holds the
result. A new trace then gets the old numbers, until JAX's caches are cleared.
"""

import gc
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import fingerprint, tracing


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def remembered_arrays() -> list[weakref.ref[Any]]:
    """All that JAX may have a cast of, as it refers to them weakly."""
    arrays = [x() for x in gc.get_objects() if type(x) is weakref.ref]
    return [weakref.ref(x) for x in arrays if isinstance(x, np.ndarray) and x.dtype.kind in "fiuc"]


def in_trace(traced: Any) -> list[np.ndarray]:
    return list(filter(_is_array, fingerprint.constants(traced)))


def is_stale(casts: list[np.ndarray], sources: list[weakref.ref[Any]]) -> bool:
    """Whether one of these casts no longer has the numbers of the array that it was made from."""
    shapes = {cast.shape for cast in casts}
    alive = (reference() for reference in sources)
    for source in (x for x in alive if x is not None and x.shape in shapes):
        for cast in in_trace(jax.make_jaxpr(lambda source=source: jnp.positive(source))()):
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
