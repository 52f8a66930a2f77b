"""Users' functions as pytrees, and snapshots that keep compiled programs true to them.

JAX caches by a function's identity, so it misses an edit to a global, a helper, a closure or an
object. A driver therefore calls `current` on its arguments. That traces each function again, and
gives it the snapshot of what it computes now. Programs are cached by snapshot: an edit compiles
anew, and an unchanged function does not. Calls replay the snapshot's trace, so whatever keeps a
snapshot, as campaigns and kernels do, keeps that version of the function.
"""

import collections
import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdesign.core import hardware, precision, tracing
from jaxdesign.core.fingerprint import Fingerprint, fingerprint, forget_casts
from jaxdesign.core.struct import Struct

T = TypeVar("T")

_MOST_FUNCTIONS = 512  # remembered; a forgotten one only compiles again
_MOST_SIGNATURES = 64  # checked for one function, which bounds the cost of `current`
# A new value of this context hides JAX's own traces of jitted helpers and loop bodies.
_EPOCH = getattr(jax, "make_user_context", lambda: contextlib.nullcontext)()
_EPOCHS = itertools.count()


class _ByIdentity:
    """Lets an unhashable object be part of a compilation cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


class _Trace(NamedTuple):
    jaxpr: Any
    constants: list[Any]
    layout: Any  # of the output
    fingerprint: Fingerprint | None  # None if it closes over a tracer, and so cannot be kept


def _trace(signature: Any) -> _Trace:
    layout, shapes = signature

    def afresh() -> tuple[Any, Any]:
        def call(*leaves: Any) -> Any:
            held, arguments = layout.unflatten(leaves)
            return held.value(*arguments)

        with hardware.full_precision():
            return jax.make_jaxpr(call, return_shape=True)(*shapes)

    traced, output = afresh()
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        return _Trace(traced.jaxpr, traced.consts, jax.tree.structure(output), None)
    if forget_casts(traced):
        with _EPOCH(next(_EPOCHS)):
            traced, output = afresh()
    # Copies, as the user may edit an array in place.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
    return _Trace(traced.jaxpr, constants, jax.tree.structure(output), fingerprint(traced))


def _numpy_stream() -> Any:
    return repr(np.random.get_state(legacy=False))


class _Snapshot:
    """One version of a function: its trace for each shape of arguments that it has met."""

    def __init__(self) -> None:
        self.traces: dict[Any, _Trace] = {}
        self.epoch = next(_EPOCHS)

    def trace(self, signature: Any, name: str, remedy: str) -> _Trace:
        # The same shapes trace differently in the two precisions.
        slot = (signature, jax.config.read("jax_enable_x64"))
        if slot in self.traces:
            return self.traces[slot]
        with tracing.explained(name, remedy), _EPOCH(self.epoch):
            first, stream = _trace(signature), _numpy_stream()
            if first.fingerprint is None:
                return first
            second = _trace(signature).fingerprint
        if (
            second is None
            or second.numbers != first.fingerprint.numbers
            or stream != _numpy_stream()
        ):
            raise tracing.refusal(
                f"{name} gives other numbers at each call with the same key and arguments. JAX "
                "calls it once and reuses the result, so a draw from NumPy or SciPy would be "
                "frozen. Draw every random number from the key, with jax.random; pass a SciPy "
                "distribution itself as the prior; wrap a NumPy simulator in jd.external."
            )
        self.traces[slot] = first
        return first

    def is_current(self) -> bool:
        def holds(signature: Any, trace: _Trace) -> bool:
            try:
                return _trace(signature).fingerprint == trace.fingerprint
            except Exception:  # the edited function refuses these shapes
                return False

        with _EPOCH(next(_EPOCHS)):
            return len(self.traces) <= _MOST_SIGNATURES and all(
                holds(signature, trace)
                for (signature, is_double), trace in list(self.traces.items())
                if is_double == jax.config.read("jax_enable_x64")
            )


_SNAPSHOTS: collections.OrderedDict[Any, _Snapshot] = collections.OrderedDict()


class Held(Struct):
    """A user's object (function, Equinox module, distribution) with its arrays as leaves."""

    _static = ("layout", "others", "name", "remedy", "snapshot")
    _host = ("original",)
    original: Any = None

    def __init__(self, value: Any, name: str = "The function", remedy: str = "") -> None:
        leaves, self.layout = jax.tree.flatten(value)
        dynamic = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
        self.arrays = [leaf for leaf, moves in zip(leaves, dynamic) if moves]
        self.others = tuple(None if moves else _hashable(x) for x, moves in zip(leaves, dynamic))
        self.original, self.name, self.remedy = value, name, remedy
        self.snapshot: _Snapshot | None = None
        for array in self.arrays:
            precision.check_whole(f"An array held by {name}", array)

    @property
    def value(self) -> Any:
        arrays = iter(self.arrays)
        return jax.tree.unflatten(
            self.layout,
            (
                next(arrays) if x is None else x.value if isinstance(x, _ByIdentity) else x
                for x in self.others
            ),
        )

    def current(self) -> "Held":
        source = self.value if self.original is None else self.original
        held = Held(source, self.name, self.remedy)
        held.arrays = [x.copy() if isinstance(x, np.ndarray) else x for x in held.arrays]
        identity = (held.layout, held.others)
        held.snapshot = _SNAPSHOTS.pop(identity, None)
        if held.snapshot is None or not held.snapshot.is_current():
            held.snapshot = _Snapshot()
        _SNAPSHOTS[identity] = held.snapshot
        if len(_SNAPSHOTS) > _MOST_FUNCTIONS:
            _SNAPSHOTS.popitem(last=False)
        return held

    def __call__(self, *arguments: Any) -> Any:
        if self.snapshot is None:
            return self.value(*arguments)
        leaves, layout = jax.tree.flatten((self._replace(snapshot=None), arguments))
        signature = (layout, tuple(map(tracing.shape_of, leaves)))
        trace = self.snapshot.trace(signature, self.name, self.remedy)
        inputs = [jnp.asarray(leaf, shape.dtype) for leaf, shape in zip(leaves, signature[1])]
        outputs = jax.core.eval_jaxpr(trace.jaxpr, list(map(jnp.asarray, trace.constants)), *inputs)
        return trace.layout.unflatten(map(jnp.asarray, outputs))


def current(tree: T) -> T:
    """`tree` with each of its functions as it is now. Shared parts stay shared."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            done[id(node)] = rebuild(node)
        return done[id(node)]

    def rebuild(node: Any) -> Any:
        if isinstance(node, Held):
            return node.current()
        if isinstance(node, Struct):
            return node._replace(**{name: visit(part) for name, part in node._children().items()})
        is_part = lambda part: isinstance(part, Struct)  # noqa: E731
        return jax.tree.map(lambda x: visit(x) if is_part(x) else x, node, is_leaf=is_part)

    return visit(tree)


def hold_function(name: str, function: Callable[..., Any], form: str, remedy: str = "") -> Held:
    """`form` is the call's arguments and result, as in "(design) -> bool"."""
    if isinstance(function, Held):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}.")
    return Held(function, name + form.partition(" ->")[0], remedy)


def hold_optional(
    name: str, function: Callable[..., Any] | None, form: str, remedy: str = ""
) -> Held | None:
    return None if function is None else hold_function(name, function, form, remedy)
